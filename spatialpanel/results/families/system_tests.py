"""The specification tests of a system, and likelihood ratios between nested systems."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np

from spatialpanel.diagnostics.battery import Diagnostics
from spatialpanel.errors import ModelError, SpatialPanelError, SpatialPanelWarning, listing
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.identification import irregular
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.system.build import by_period
from spatialpanel.estimators.system.equations import COVARIANCES, System
from spatialpanel.estimators.system.estimate import SystemEstimate
from spatialpanel.estimators.system.hypotheses import DIAGONAL_LM, Step
from spatialpanel.estimators.system.scope import same_effects
from spatialpanel.estimators.system.solve import solve
from spatialpanel.inference import HypothesisTest, chi_squared_test

_NO_LAG, _NO_ERROR = "every lambda is 0", "every rho is 0"
_NORMAL = "This test assumes homoskedastic normal innovations, whatever the fit's vcov."


def diagnostics(estimate: SystemEstimate) -> Diagnostics:
    """The tests of the covariance and of the spatial terms that the system lacks."""
    system = estimate.system
    no_lag, no_error = any(model.lag is None for model in system.models), not system.filtered
    #: The null hypothesis, whether the larger system adds λ and ρ, and which are tested.
    plan = {
        "LM lag": (_NO_LAG, True, False, ["lag"]),
        "LM error": (_NO_ERROR, False, True, ["error"]),
        "Robust LM lag": (f"{_NO_LAG}, allowing for small rhos", True, True, ["lag"]),
        "Robust LM error": (f"{_NO_ERROR}, allowing for small lambdas", True, True, ["error"]),
        "LM lag and error": ("every lambda and rho is 0", True, True, ["lag", "error"]),
    }
    plan = {n: p for n, p in plan.items() if (no_lag or not p[1]) and (no_error or not p[2])}
    if system.instrumented:
        reason = "These tests need exogenous regressors; this system has instruments."
        return Diagnostics(list(estimate.tests), dict.fromkeys([*plan, DIAGONAL_LM], reason))
    try:
        fit, notes = _by_likelihood(estimate)
    except ModelError as error:
        return Diagnostics(list(estimate.tests), dict.fromkeys(plan, str(error)))
    towards = cache(partial(Step.towards, fit.system, fit.values, fit.sigma))
    tests, skipped = [], {}
    for name, (null, lag, error_process, roles) in plan.items():
        try:
            tests.append(replace(towards(lag, error_process).test(name, null, *roles), notes=notes))
        except SpatialPanelError as error:
            skipped[name] = str(error)
    own = {test.name for test in estimate.tests}
    tests += [replace(test, notes=notes) for test in fit.tests if test.name not in own]
    return Diagnostics([*tests, *estimate.tests], skipped)


def _by_likelihood(estimate: SystemEstimate) -> tuple[SystemEstimate, tuple[str, ...]]:
    """The ML fit with the fixed effects transformed away, at which the scores have mean zero."""
    system, fit = estimate.system, estimate
    notes = [] if estimate.plan.vcov.model_based else [_NORMAL]
    if estimate.llf is None or (system.model.fixed and not system.model.restricted):
        whole, *models = (replace(m, correction="auto") for m in (system.model, *system.models))
        with warnings.catch_warnings():
            # What needs care goes into the tests' notes.
            warnings.simplefilter("ignore", SpatialPanelWarning)
            plan = replace(estimate.plan, estimator="ml", vcov=Vcov())
            fit = solve(replace(system, model=whole, models=tuple(models)), plan)
        notes.append("It is taken at the system's ML fit.")
    if fit.boundary:
        notes.append(f"It is unreliable, because {listing(fit.boundary)} is on the boundary.")
    if not fit.converged:
        notes.append("It is unreliable, because the search did not converge.")
    return fit, tuple(notes)


def lr_test(one: SystemEstimate, other: Estimate) -> HypothesisTest:
    """The other fit may be a plain panel: a system whose periods share everything."""
    if one.llf is None or other.llf is None:
        raise ModelError("A likelihood-ratio test needs two fits by maximum likelihood.")
    fits = [
        (one.n_parameters, one.llf, one.system),
        (other.n_parameters, other.llf, _system(other)),
    ]
    (fewer, low, small), (more, high, large) = sorted(fits, key=lambda fit: fit[0])
    _check_comparable(small, large)
    if obstacle := _obstacle(small, large) or "they have equally many parameters" * (fewer == more):
        raise ModelError(f"The models are not nested: {obstacle}. Compare them by aic or bic.")
    notes = []
    if high < low - 1e-5:
        notes.append("The larger model has the lower likelihood, so the test cannot reject.")
    if not all(fit.covariance_name.startswith("classical") for fit in (one, other)):
        notes.append(_NORMAL)
    name, null = "Likelihood-ratio test", "the smaller model holds"
    return chi_squared_test(name, null, 2 * (high - low), more - fewer, notes=tuple(notes))


def _system(estimate: Estimate) -> System:
    if isinstance(estimate, SystemEstimate):
        return estimate.system
    try:
        if isinstance(estimate, Extended):
            estimate.refuse("A test against a system")
        return by_period(estimate.model, ["all"] * bool(estimate.parameters), "scalar")
    except ModelError as error:
        raise ModelError(
            f"The models are not nested: one is no system of periods. {error}"
        ) from None


def _check_comparable(small: System, large: System) -> None:
    pairs = list(zip(small.models, large.models, strict=False))
    if small.size != large.size or not all(
        np.array_equal(a.design.y, b.design.y)
        and np.array_equal(a.design.panel.unit, b.design.panel.unit)
        for a, b in pairs
    ):
        raise ModelError("The two fits must share their rows, and their responses in one order.")
    if small.n != large.n or not same_effects(small.models[0].design, large.models[0].design):
        raise ModelError(
            "The two fits must have the same fixed effects and correction. To test effects, write "
            "them as C(...) regressors."
        )


def _obstacle(small: System, large: System) -> str:
    """Why ``small`` is no special case of ``large``; empty if it is one."""
    if COVARIANCES.index(small.covariance) > COVARIANCES.index(large.covariance):
        return "the smaller has the more general covariance"
    mine, theirs = _slots(small), _slots(large)
    if extra := [name for g, name in mine if (g, name) not in theirs]:
        return f"in some equation only the smaller has {listing(dict.fromkeys(extra))}"
    tied: dict[int, int | None] = {}
    for slot, j in theirs.items():
        if tied.setdefault(j, mine.get(slot)) != mine.get(slot):
            return f"the larger restricts {slot[1]!r} in a way that the smaller does not"
    for a, b in zip(small.models, large.models, strict=True):
        if not (_same(a.lag, b.lag) and _same(a.errors.weights, b.errors.weights)):
            return "they use different weights"
        known = dict(zip((c.name for c in b.design.columns), b.design.X.T, strict=True))
        for column, values in zip(a.design.columns, a.design.X.T, strict=True):
            if np.abs(values - known[column.name]).max() > 1e-10 * np.abs(values).max():
                return f"{column.name!r} has different values in the two"
    return ""


def _slots(system: System) -> dict[tuple[int, str], int]:
    """The position of each equation's coefficient of each term."""
    each = enumerate(zip(system.parts.terms, system.parts.places, strict=True))
    return {(g, p.name): int(j) for g, (own, at) in each for p, j in zip(own, at, strict=True)}


def _same(small: SpatialLag | None, large: SpatialLag | None) -> bool:
    if small is None or large is None:
        return small is None
    probe = irregular(small.size)
    return bool(np.allclose(small.lag(probe), large.lag(probe), rtol=1e-10, atol=1e-14))
