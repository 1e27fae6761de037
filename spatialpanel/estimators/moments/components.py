"""The first two steps: consistent residuals, and from them ρ and the variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.moments import strata
from spatialpanel.estimators.moments.conditions import (
    Condition,
    Conditions,
    inverse_root,
    robust_variance,
    spatial_forms,
)
from spatialpanel.estimators.moments.forms import Form
from spatialpanel.estimators.moments.iv import Regression
from spatialpanel.estimators.moments.minimise import Minimum, minimise
from spatialpanel.estimators.moments.regress import check_identified, regress, unit_means
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.moments.strata import Stratum, apply
from spatialpanel.estimators.moments.transform import Transform
from spatialpanel.estimators.sample import stack
from spatialpanel.formula.design import FixedEffect

_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class FirstStep:
    """The regression whose residuals serve one stratum."""

    regression: Regression
    residuals: Floats
    inflation: float = 1.0  #: makes up for the degrees of freedom that the regression used


@dataclass(frozen=True, eq=False)
class Components:
    """Estimates of the errors' parameters, and how they respond to the data."""

    conditions: Conditions
    steps: dict[Stratum, FirstStep]
    expansions: dict[Stratum, Floats]  #: the projected columns a and b of e = a − ρb
    minimum: Minimum
    converged: bool = True

    @property
    def sigma2(self) -> float:
        return float(self.minimum.variances[0])

    @property
    def ratios(self) -> Floats:
        """The effects' variances over σ², as the moments give them: possibly negative."""
        return self.minimum.variances[1:] / self.sigma2

    @cached_property
    def transform(self) -> Transform:
        phi = tuple(np.maximum(self.ratios, 0.0))
        return Transform(self.conditions.rows, self.minimum.rho, phi)

    @property
    def theta(self) -> Floats:
        spatial = self.conditions.rows.M is not None
        return np.array([*self.transform.phi, *([self.minimum.rho] if spatial else [])])

    @cached_property
    def gain(self) -> Floats:
        """θ̂ − θ = ``gain`` · moments, to first order."""
        gain, count = self.minimum.gain, len(self.ratios)
        ratios = (gain[1 : count + 1] - np.outer(self.transform.phi, gain[0])) / self.sigma2
        return np.vstack([ratios, gain[count + 1 :]])

    def errors(self, stratum: Stratum) -> Floats:
        """Pe at the estimates."""
        expansion = self.expansions[stratum]
        return expansion @ np.array([1.0, -self.minimum.rho][: expansion.shape[1]])

    def variance(self) -> Floats:
        """The covariance of the quadratic part of θ̂ − θ, under normality."""
        variances = self.sigma2 * np.array([1.0, *self.transform.phi])
        return self.gain @ self.conditions.variance(self.minimum.rho, variances) @ self.gain.T

    def quadratic(self, j: int, values: Floats) -> Floats:
        """F values, where e′Fe is the quadratic part of θ̂_j − θ_j.

        Without random effects ``values`` must be projected already. F is then left unprojected,
        so that it links no row to the same unit's other rows, as kernels over rows assume.
        """
        if not len(self.ratios):
            return apply(next(iter(self._forms.values()))[j], values)
        return reduce(add, (self._part(j, s, s.project(values)) for s in self.steps))

    def _part(self, j: int, stratum: Stratum, projected: Floats) -> Floats:
        return stratum.project(apply(self._forms[stratum][j], projected))

    @cached_property
    def _forms(self) -> dict[Stratum, list[Form]]:
        """For each stratum and each of θ, the A of its moments, added up with their gains."""

        def combined(stratum: Stratum, gains: Floats) -> Form:
            pairs = zip(gains, self.conditions.members, strict=True)
            return reduce(add, (float(g * c.scale) * c.A for g, c in pairs if c.stratum is stratum))

        return {stratum: [combined(stratum, row) for row in self.gain] for stratum in self.steps}

    def linear(self) -> Floats:
        """The a with a′η the part of θ̂ − θ that comes from estimating δ in the first step.

        A moment's slope in δ is −2Z′F′PAPe. It has mean zero only if all of Z is exogenous
        (Kelejian and Prucha 2010).
        """
        rows, transform, filtered = self.conditions.rows, self.transform, self.conditions.filtered
        total = np.zeros((len(rows.y), len(self.gain)), order="F")
        if not rows.endogenous.size:
            return total
        for stratum, step in self.steps.items():
            e = self.errors(stratum)
            slopes = stack([self._part(j, stratum, e) for j in range(len(self.gain))])
            slopes = transform.filter(slopes, transpose=True) if filtered else slopes
            total -= 2 * step.regression.propagate(slopes)
        # Only standard errors use this, so a short series is enough.
        return transform.root(transform.unfilter(total, transpose=True, error=1e-3))


def estimate_components(rows: Rows, excluded: Floats, weighting: str, robust: bool) -> Components:
    layers = [strata.within(rows), *(strata.between(rows) if rows.model.design.random else [])]
    if layers[0].rank < 2:
        raise ModelError(
            "Once the effects and their spatial lags are removed, no variation is left to "
            "estimate the errors' parameters from. Use fewer effects, or method='ml'."
        )
    steps = _first_steps(rows, excluded, layers)
    members = [Condition(stratum, Form(stratum.form.size)) for stratum in layers]
    forms = [] if rows.M is None else spatial_forms(rows.matrix(rows.M), hollow=robust)
    members += [Condition(layers[0], A) for A in forms]
    filtered = robust or rows.model.errors.spec.spatial != "sma"
    conditions = Conditions(rows, tuple(members), filtered)
    found = _solve(conditions, steps, np.eye(len(members)), 0.0)
    if weighting == "initial" or not forms:
        return found
    if not robust:
        members += [Condition(stratum, A) for stratum in layers[1:2] for A in forms]
        conditions = replace(conditions, members=tuple(members))
    variance = _weighting_variance(conditions, found, weighting, robust)
    return _solve(conditions, steps, inverse_root(variance), found.minimum.rho)


def _first_steps(rows: Rows, excluded: Floats, layers: list[Stratum]) -> dict[Stratum, FirstStep]:
    """Within and between 2SLS (Mutl and Pfaffermayr 2011), or else one pooled regression."""
    model, panel = rows.model, rows.model.design.panel
    if not model.design.random:
        fit = regress(rows, excluded, rows.projector(model.fixed))
        check_identified(rows, fit)
        return {layers[0]: FirstStep(fit, rows.residuals(fit.coefficients))}
    spatial = rows.M is not None
    # The filter mixes the two strata unless the panel is regular.
    if not spatial or (rows.regular and rows.endogenous.size):
        units = [FixedEffect(e.grouping) for e in model.design.random if e.grouping.role == "unit"]
        fixed = FixedEffects((*model.fixed.effects, *units), panel, model.fixed.weights)
        inner = regress(rows, excluded, rows.projector(fixed))
        outer = regress(rows, excluded, unit_means(rows), dummies=True)
        pairs = ((inner, layers[0].rank), (outer, panel.n_units))
        if all(fit.identified and len(fit.regressors) < count for fit, count in pairs):
            # Swamy and Arora's (1972) degrees of freedom; the spatial moments take none off.
            first, second = (
                FirstStep(
                    fit, fit.residuals, 1 if spatial else count / (count - len(fit.regressors))
                )
                for fit, count in pairs
            )
            return {layers[0]: first} | dict.fromkeys(layers[1:], second)
    fit = regress(rows, excluded, lambda values: None, dummies=True)
    check_identified(rows, fit)
    return dict.fromkeys(layers, FirstStep(fit, fit.residuals))


def _solve(
    conditions: Conditions, steps: dict[Stratum, FirstStep], root: Floats, rho: float
) -> Components:
    """One minimisation; or several, where a moving average's filter has to be linearised."""
    rows = conditions.rows
    linearised = conditions.filtered and rows.model.errors.spec.spatial == "sma"
    for _ in range(_MOST_ROUNDS):
        errors = {
            stratum: stratum.project(_expansion(conditions, step.residuals, rho))
            for stratum, step in steps.items()
        }
        inflation = np.array([[steps[c.stratum].inflation] for c in conditions.members])
        minimum = minimise(rows, inflation * conditions.observed(errors), conditions.traces, root)
        converged = not linearised or abs(minimum.rho - rho) < 1e-7
        if converged:
            break
        rho = minimum.rho
    if not minimum.variances[0] > 0:
        raise ModelError("The moments give no positive error variance. Use method='ml'.")
    return Components(conditions, steps, errors, minimum, converged)


def _expansion(conditions: Conditions, u: Floats, rho: float) -> Floats:
    """The columns a and b of e = a − ρb; for a filtered moving average, near this ρ."""
    rows = conditions.rows
    if rows.M is None or not conditions.filtered:
        return u[:, None]
    if rows.model.errors.spec.spatial == "sar":
        return stack([u, rows.lag(u)])
    transform = Transform(rows, rho)
    e = transform.filter(u)
    slope = transform.filter(rows.lag(e))
    return stack([e + rho * slope, slope])


def _weighting_variance(
    conditions: Conditions, initial: Components, weighting: str, robust: bool
) -> Floats:
    """The matrix whose inverse weights the moments, at the initial estimates."""
    rho, variances = initial.minimum.rho, initial.minimum.variances
    if weighting == "full" and not robust:
        return conditions.variance(rho, variances)
    # Each stratum's first condition is its mean square.
    levels = conditions.traces @ [1.0, rho, rho**2] @ variances
    level = dict(zip(initial.steps, levels, strict=False))
    out = np.diag([2 * c.scale * level[c.stratum] ** 2 for c in conditions.members])
    if weighting == "full":
        count, errors = len(initial.steps), initial.errors(conditions.members[0].stratum)
        out[count:, count:] = robust_variance(conditions.members[count:], errors)
    return out
