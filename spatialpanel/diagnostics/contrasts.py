"""Tests that contrast two estimators: Hausman's, Pace and LeSage's, and Mundlak's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.conventions import follows
from spatialpanel.diagnostics.laws import f_test
from spatialpanel.diagnostics.refit import (
    Fitted,
    Form,
    Relatives,
    estimate_of,
    grouping,
    unconverged,
    unit_means,
    with_columns,
)
from spatialpanel.errors import InferenceWarning, ModelError, warn
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.information import information
from spatialpanel.estimators.likelihood import maximise
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import estimable
from spatialpanel.formula.design import MAIN, Design, FixedEffect
from spatialpanel.inference import HypothesisTest, chi_squared_test

_EXOGENOUS = "the unit effects are uncorrelated with the regressors"
#: A gain in efficiency smaller than this share of the variance counts as none.
_NO_GAIN = 1e-8


def hausman(
    res: Fitted, other: Fitted | None = None, *, convention: str | None = None
) -> HypothesisTest:
    """Fixed against random unit effects: d′(V_fixed − V_random)⁻¹d (Mutl and Pfaffermayr 2011).

    Pass both fits in any order, or one ML fit, whose counterpart is then fitted. d holds the
    shared coefficients and λ, and both covariances take the random-effects σ². Directions in which
    their difference is not positive are left out, with a warning. ``convention="splm"`` takes the
    covariances as they are, keeps every direction, and leaves λ out of ML fits.
    """
    splm = follows(convention, "splm")
    fixed, random = _both_fits(res, splm) if other is None else _in_order(res, other)
    roles = ("regressor",) if splm and fixed.llf is not None else ("regressor", "lag")
    theirs = {p.name: j for j, p in enumerate(random.model.parameters)}
    mine = [j for j, p in enumerate(fixed.model.parameters) if p.role in roles]
    if not mine:
        raise ModelError("The Hausman test needs a regressor that varies within units.")
    shared = [theirs[fixed.model.parameters[j].name] for j in mine]
    gap = fixed.values[mine] - random.values[shared]
    wide = fixed.covariance[np.ix_(mine, mine)] * (1.0 if splm else random.sigma2 / fixed.sigma2)
    gain = wide - random.covariance[np.ix_(shared, shared)]
    notes = _unconverged(fixed, random)
    return _contrast("Hausman", _EXOGENOUS, gap, gain, wide, notes, keep_negative=splm)


def pace_lesage(res: Fitted) -> HypothesisTest:
    """Least squares against the spatial error model (Pace and LeSage 2008).

    Both estimate β if the model is right. Their difference is A′u, with covariance σ²A′ΩA, for
    A = X(X′X)⁻¹ − Ω⁻¹X(X′Ω⁻¹X)⁻¹. A fit without an error process is given an autoregressive one.
    """
    name = "Pace-LeSage Hausman"
    relatives = Relatives.of(res, name, spatial=False)
    form = relatives.form
    if form.lag or relatives.design.random or not relatives.design.columns:
        raise ModelError(f"{name} needs regressors, and a model without W(y) or random effects.")
    fit = relatives.peak(replace(form, spatial=form.spatial or "sar"))
    model, covariance = fit.model, fit.model.errors.at(fit.theta)
    X = np.linalg.qr(model.fixed.demeaned(model.design.X))[0]
    plain, efficient = (
        Z @ np.linalg.inv(X.T @ Z) for Z in (model.weighted(X), covariance.project(X))
    )
    A = plain - efficient
    gain = fit.sigma2 * A.T @ covariance.apply(A)
    null = "least squares and the spatial error model estimate the same coefficients"
    # Both covariances vanish together as rho goes to 0, so the gains are judged by the largest.
    yardstick = np.eye(len(gain)) * max(np.trace(gain), 1e-14 * fit.sigma2)
    notes = (*fit.notes, *relatives.notes)
    return _contrast(name, null, A.T @ fit.residuals, gain, yardstick, notes)


def mundlak(res: Fitted) -> HypothesisTest:
    """Test that the regressors' unit means add nothing to a random-effects model (Mundlak 1978).

    The fit's ``between()`` terms are tested with its own covariance. Without any, the means are
    added and the model is fitted by ML. The means are estimated from N units, so the Wald
    statistic is referred to F(q, N − K), where K counts the regressors that are constant in time.
    """
    name, estimate = "Mundlak", estimate_of(res)
    design, notes = estimate.model.design, tuple[str, ...]()
    tested = [j for j, c in enumerate(design.columns) if c.between and not c.intercept]
    if not tested or not Form.of(estimate.model).random:
        relatives = Relatives.of(res, name, spatial=False)
        form = relatives.form if relatives.form.random else replace(relatives.form, unit="plain")
        design = relatives.model(form).design
        if not tested:
            design = _with_means(design)
        tested = [j for j, c in enumerate(design.columns) if c.between and not c.intercept]
        if not tested:
            raise ModelError(
                f"{name}'s test needs a regressor that varies within and between units."
            )
        estimate = _fit(relatives.build(design, form))
        notes = relatives.notes
    constant = len(design.columns) - len(estimable(design.X, _unit_effects(design)))
    units, q = design.panel.n_units, len(tested)
    if units <= constant:
        raise ModelError(f"{name}'s test needs more than {constant} units for these regressors.")
    wald = float(
        (_whitened(estimate.covariance[np.ix_(tested, tested)], estimate.values[tested]) ** 2).sum()
    )
    # ML divides the unit means' sum of squares by N, where F needs N − K.
    share = (units - constant) / units if estimate.llf is not None else 1.0
    notes = (f"The Wald statistic is {wald:.6g}.", *notes, *_unconverged(estimate))
    return f_test(name, _EXOGENOUS, wald * share / q, (q, units - constant), notes)


def _unit_effects(design: Design) -> FixedEffects:
    return FixedEffects((FixedEffect(grouping(design.panel, "unit")),), design.panel)


def _with_means(design: Design) -> Design:
    varying = estimable(design.X, _unit_effects(design))
    means = unit_means(design.X[:, varying], design.panel)[design.panel.unit]
    columns = [
        replace(design.columns[j], name=f"between({design.columns[j].name})", between=True)
        for j in varying
    ]
    return with_columns(design, columns, means)


def _fit(model: Model) -> Estimate:
    """The ML estimate. Warnings about its parameters would puzzle a caller who never sees them."""
    found = maximise(model)
    values = np.concatenate([found.beta, [found.lam] * (model.lag is not None), found.theta])
    covariance = information(model, found).covariance()
    summary = found.sigma2, found.residuals, found.llf, found.converged
    return Estimate(model, "ML", values, covariance, "classical", *summary)


def _unconverged(*fits: Estimate) -> tuple[str, ...]:
    return () if all(fit.converged for fit in fits) else (unconverged(),)


def _same_weights(one: Design, two: Design) -> bool:
    """Whether the spatial and observation weights that both have act alike on the response."""
    pairs = (one.weights.get(MAIN), two.weights.get(MAIN)), (one.error_weights, two.error_weights)
    alike = all(np.allclose(a.lag(one.y), b.lag(one.y), atol=0.0) for a, b in pairs if a and b)
    return alike and np.array_equal(np.asarray(one.row_weights), np.asarray(two.row_weights))


def _both_fits(res: Fitted, splm: bool) -> tuple[Estimate, Estimate]:
    relatives = Relatives.of(res, "The Hausman test", spatial=False)
    form, estimate = relatives.form, relatives._estimate
    if estimate.llf is None:
        raise ModelError(
            f"Only an ML fit can be refitted; for {estimate.method} pass both fits, as in "
            "hausman(fixed, random)."
        )
    _check_classical(estimate)
    within = replace(form, unit="fixed", correction="none" if splm else "auto")
    forms = within, form if form.random else replace(form, unit="plain")
    fixed, random = (
        estimate if model is estimate.model else _fit(model)
        for model in map(relatives.model, forms)
    )
    return fixed, random


def _in_order(res: Fitted, other: Fitted) -> tuple[Estimate, Estimate]:
    fixed, random = sorted(map(estimate_of, (res, other)), key=lambda e: Form.of(e.model).random)
    a, b = Form.of(fixed.model), Form.of(random.model)
    if a.unit != "fixed" or not b.random:
        raise ModelError("The Hausman test needs one fit with fe(unit) and one with re(unit).")
    one, two = fixed.model.design, random.model.design
    if not (np.array_equal(one.y, two.y) and np.array_equal(one.panel.unit, two.panel.unit)):
        raise ModelError("The two fits must share their response and rows.")
    lacking = {c.name for c in one.columns} - {c.name for c in two.columns}
    extra = len(estimable(two.X, fixed.model.fixed)) != len(one.columns)
    further = {e.grouping.name for e in one.fixed if e.grouping.role == "other"}
    lacking |= further - {e.grouping.name for e in two.fixed}
    if replace(a, unit=b.unit) != b or lacking or extra or not _same_weights(one, two):
        raise ModelError(
            "The two fits must differ only in their unit effects, and in the regressors that "
            "those absorb. Give them the same regressors, lag, errors, weights and other effects."
        )
    for estimate in (fixed, random):
        _check_classical(estimate)
    return fixed, random


def _check_classical(estimate: Estimate) -> None:
    if not estimate.covariance_name.startswith("classical"):
        raise ModelError(
            "The Hausman test needs the random-effects fit to be efficient, and so "
            "vcov='classical'. For a robust test, fit with between() terms and use mundlak."
        )


def _whitened(covariance: Floats, values: Floats) -> Floats:
    """L⁻¹ values, where LL′ is the covariance."""
    try:
        return linalg.solve_triangular(np.linalg.cholesky(covariance), values, lower=True)
    except ValueError:
        raise ModelError("The covariance of the coefficients is singular or not finite.") from None


def _contrast(
    name: str,
    null: str,
    gap: Floats,
    gain: Floats,
    yardstick: Floats,
    notes: tuple[str, ...],
    keep_negative: bool = False,
) -> HypothesisTest:
    """gap′ gain⁻¹ gap over the directions where ``gain`` is positive.

    The directions are the eigenvectors of ``gain`` relative to ``yardstick``, so that they do not
    depend on the units of the regressors.
    """
    shares, directions = np.linalg.eigh(_whitened(yardstick, _whitened(yardstick, gain).T))
    squares = (directions.T @ _whitened(yardstick, gap)) ** 2
    used = (np.abs(shares) if keep_negative else shares) > _NO_GAIN
    negative, flat = int((shares < -_NO_GAIN).sum()), int((np.abs(shares) <= _NO_GAIN).sum())
    if not used.any():
        raise ModelError(
            f"{name}: the estimator that should be efficient has a smaller variance in no "
            "direction, so there is nothing to test."
        )
    if flat:
        notes += (f"The two estimators coincide in {flat} of {len(gap)} directions, left out.",)
    if negative:
        notes += (
            "The difference of the covariances is not positive definite: it is negative in "
            f"{negative} of {len(gap)} directions, "
            + ("so the statistic is not chi-squared." if keep_negative else "which are left out.")
            + " Mundlak's test does not have this problem.",
        )
        warn(notes[-1], InferenceWarning)
    statistic = float((squares[used] / shares[used]).sum())
    return chi_squared_test(name, null, statistic, int(used.sum()), notes=notes)
