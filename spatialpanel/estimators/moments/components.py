"""The first two steps: consistent residuals, and from them ρ and the variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, iadd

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
from spatialpanel.estimators.moments.regress import Data, check_identified, check_rank
from spatialpanel.estimators.moments.strata import Stratum, apply
from spatialpanel.estimators.moments.transform import Transform
from spatialpanel.estimators.sample import stack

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
    expansions: dict[Stratum, Floats]  #: the reduced columns a and b of e = a − ρb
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
        """Pe at the estimates, as ``Stratum.reduce`` gives it."""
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

        def times(stratum: Stratum, projected: Floats) -> Floats:
            return self.conditions.combined(stratum, self.gain[j], projected)

        if not len(self.ratios):
            return times(next(iter(self.steps)), values)
        return reduce(add, (s.project(times(s, s.project(values))) for s in self.steps))

    def linear(self) -> Floats:
        """The a with a′η the part of θ̂ − θ that comes from estimating δ in the first step.

        A moment's slope in δ is −2Z′F′PAPe. It has mean zero only if all of Z is exogenous
        (Kelejian and Prucha 2010).
        """
        rows, transform = self.conditions.rows, self.transform
        if not rows.endogenous.size:
            return np.zeros((len(rows.y), len(self.gain)), order="F")
        total = reduce(iadd, (self._through(stratum) for stratum in self.steps))
        # Only standard errors use this, so a short series is enough.
        return transform.root(transform.unfilter(total, transpose=True, error=1e-3))

    def _through(self, stratum: Stratum) -> Floats:
        """The b with b′u the change in θ̂ that one stratum's first step brings about."""
        conditions, rows, e = self.conditions, self.conditions.rows, self.errors(stratum)
        fit, process = self.steps[stratum].regression, rows.model.errors.spec.spatial
        slopes = stack([conditions.combined(stratum, -2 * gains, e) for gains in self.gain])
        # A acts on each period alike, so only the projection over the units is needed again.
        slopes = stratum.restore(apply(stratum.form, slopes, overwrite=True), len(rows.y))
        if process == "sma":
            slopes = (
                self.transform.filter(slopes, transpose=True) if conditions.filtered else slopes
            )
            return fit.propagate(fit.values.cross(slopes)[fit.candidates])
        # P removes all that the first step took off Z, and its lag; so Z and MZ serve as they are.
        cross = np.vstack([block.T @ slopes for block in rows.variables[:-1]])
        if process == "sar":
            lags = rows.lagged_variables[:-1]
            cross -= self.minimum.rho * np.vstack([block.T @ slopes for block in lags])
        return fit.propagate(cross[-len(fit.candidates) :])


def estimate_components(data: Data, weighting: str, robust: bool) -> Components:
    rows = data.rows
    layers = [strata.within(rows), *(strata.between(rows) if rows.model.design.random else [])]
    if layers[0].rank < 2:
        raise ModelError(
            "Once the effects and their spatial lags are removed, no variation is left to "
            "estimate the errors' parameters from. Use fewer effects, or method='ml'."
        )
    steps = _first_steps(data, layers)
    members = [Condition(stratum, Form(stratum.form.size)) for stratum in layers]
    forms = {} if rows.M is None else spatial_forms(rows.matrix(rows.M), hollow=robust)
    members += [Condition(layers[0], A, kind) for kind, A in forms.items()]
    filtered = robust or rows.model.errors.spec.spatial != "sma"
    conditions = Conditions(rows, tuple(members), filtered, hollow=robust)
    found = _solve(conditions, steps, np.eye(len(members)), 0.0)
    if weighting == "initial" or not forms:
        return found
    if not robust:
        members += [Condition(s, A, kind) for s in layers[1:2] for kind, A in forms.items()]
        conditions = replace(conditions, members=tuple(members))
    variance = _weighting_variance(conditions, found, weighting, robust)
    return _solve(conditions, steps, inverse_root(variance), found.minimum.rho)


def _first_steps(data: Data, layers: list[Stratum]) -> dict[Stratum, FirstStep]:
    """Within and between 2SLS (Mutl and Pfaffermayr 2011), or else one pooled regression."""
    rows = data.rows
    model, panel = rows.model, rows.model.design.panel
    if not model.design.random:
        fit = data.within(model.fixed)
        check_rank(rows, fit)
        check_identified(rows, fit)
        return {layers[0]: FirstStep(fit, rows.residuals(fit.coefficients))}
    spatial = rows.M is not None
    # The filter mixes the two strata unless the panel is regular.
    if not spatial or (rows.regular and rows.endogenous.size):
        fixed = data.removed
        if model.fixed:
            fixed = FixedEffects((*model.fixed.effects, *fixed.effects), panel, fixed.weights)
        inner, outer = data.within(fixed), data.pooled(between=True)
        check_rank(rows, inner, outer)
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
    fit = data.pooled()
    check_rank(rows, fit)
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
            stratum: stratum.reduce(*_expansion(conditions, step.residuals, rho))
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


def _expansion(conditions: Conditions, u: Floats, rho: float) -> list[Floats]:
    """The columns a and b of e = a − ρb; for a filtered moving average, near this ρ."""
    rows = conditions.rows
    if rows.M is None or not conditions.filtered:
        return [u]
    if rows.model.errors.spec.spatial == "sar":
        return [u, rows.lag(u)]
    transform = Transform(rows, rho)
    e = transform.filter(u)
    slope = transform.filter(rows.lag(e))
    return [e + rho * slope, slope]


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
