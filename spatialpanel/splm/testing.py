"""splm's tests, in their formula and fitted-model forms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import erfc, isclose, sqrt
from typing import Any

import numpy as np

from spatialpanel import diagnostics
from spatialpanel.api import caller_variables
from spatialpanel.errors import DataError, InferenceWarning, ModelError, warn
from spatialpanel.estimators.ml import MaximumLikelihood
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import parse_vcov
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.results import Results
from spatialpanel.splm.arguments import check_dots, choice, dispatch, flag, required
from spatialpanel.splm.gm import fit_spgm
from spatialpanel.splm.listw import is_pseries
from spatialpanel.splm.ml import IDLE, fit_spml
from spatialpanel.splm.problem import FIXED, Problem, Specification, build, with_weights
from spatialpanel.splm.results import fitted

Variables = Mapping[str, Any]

_BSK = {
    "LMH": "joint",
    "LM1": "effects",
    "LM2": "error",
    "CLMlambda": "error|effects",
    "CLMmu": "effects|error",
}
_BSJK = {"C.1": "error", "C.2": "serial", "C.3": "effects", "J": "joint"}
_STATISTICS = {"rho": "rho", "cd": "cd", "sclm": "scaled-lm"}
_ALTERNATIVES = {"twosided": "two-sided", "onesided": "greater", "symmetric": "absolute"}


def bsktest(
    x: str,
    data: Any,
    index: Any = None,
    listw: Any = None,
    test: str = "LMH",
    standardize: bool = False,
    method: str = "eigen",
    *,
    context: Variables | None = None,
    **options: Any,
) -> HypothesisTest:
    """Baltagi, Song and Koh's tests for random effects and spatial errors.

    ``test`` is ``"LMH"`` (both), ``"LM1"`` (effects), ``"LM2"`` (spatial errors), ``"CLMlambda"``
    (spatial errors, allowing for effects) or ``"CLMmu"`` (the reverse). As in R, ``standardize``
    applies to LM1 and LM2 alone. ``method`` has no effect.
    """
    check_dots("bsktest", options, IDLE)
    test = choice("test", test, list(_BSK))
    standardize = flag("standardize", standardize) and test in ("LM1", "LM2")
    variables = caller_variables() if context is None else context
    res = _least_squares(Problem(x, data, index, required("listw", listw), variables))
    found = diagnostics.baltagi_song_koh(res, _BSK[test], standardize=standardize)
    if standardize and test == "LM2":
        theirs = diagnostics.baltagi_song_koh(res, "error", standardize=True, convention="splm")
        return _beside(found, theirs, "baltagi_song_koh")
    return found if test in ("LMH", "LM2") else _two_sided(found, signed=test == "LM1")


def _two_sided(found: HypothesisTest, signed: bool) -> HypothesisTest:
    """splm's report of a normal test: twice the upper tail, here at most 1, of z or of |z|."""
    z = found.statistic if signed else abs(found.statistic)
    doubled = replace(found, statistic=z, pvalue=min(1.0, erfc(z / sqrt(2.0))))
    if z == found.statistic and isclose(doubled.pvalue, found.pvalue):
        return found
    note = (
        "As in splm, the upper tail is doubled. sp.diagnostics.baltagi_song_koh gives "
        f"{found.statistic:.6g} with a p-value of {found.pvalue:.4g}."
    )
    return replace(doubled, distribution="N(0,1)", notes=(*found.notes, note))


def bsjktest(
    x: str,
    data: Any,
    index: Any = None,
    listw: Any = None,
    test: str = "C.1",
    *,
    context: Variables | None = None,
    **options: Any,
) -> HypothesisTest:
    """Baltagi, Song, Jung and Koh's tests for spatial errors, AR(1) and random effects.

    ``"C.1"``, ``"C.2"`` and ``"C.3"`` test for those three in turn, each allowing for the others,
    and ``"J"`` for all. splm's conditional statistics are not χ², so these are the valid
    ones, with splm's in the notes.
    """
    check_dots("bsjktest", options, IDLE)
    test = _BSJK[choice("test", test, list(_BSJK))]
    variables = caller_variables() if context is None else context
    res = _least_squares(Problem(x, data, index, required("listw", listw), variables))
    valid = diagnostics.baltagi_song_jung_koh(res, test)
    if test == "joint" or not res._estimate.model.design.panel.balanced:
        return valid  # splm refuses an unbalanced panel, so there is nothing to compare.
    theirs = diagnostics.baltagi_song_jung_koh(res, test, convention="splm")
    return _beside(valid, theirs, "baltagi_song_jung_koh")


def _beside(valid: HypothesisTest, theirs: HypothesisTest, function: str) -> HypothesisTest:
    note = (
        f"splm gives {theirs.statistic:.6g}, which does not have this distribution; "
        f"sp.diagnostics.{function}(..., convention='splm') reproduces it."
    )
    return replace(valid, notes=(*valid.notes, note))


def slmtest(
    x: Any = None, *args: Any, context: Variables | None = None, **kwargs: Any
) -> HypothesisTest:
    """LM tests for spatial errors (``"lme"``) or a lag (``"lml"``); robust with an ``r`` before.

    ``slmtest(formula, data, listw, model="pooling", test="lme", index=None, effect="individual")``
    ``slmtest(x, listw, test="lme")``

    ``model`` is ``"pooling"`` or ``"within"``. In the second form ``x`` stands for plm's model: it
    is a pooled or fixed-effects result of ``sp.fit`` without spatial terms.
    """
    if isinstance(x, Results):
        return dispatch("slmtest", _slm_fitted, x, *args, **kwargs)
    variables = caller_variables() if context is None else context
    first = () if x is None else (x,)
    return dispatch("slmtest", _slm_formula, *first, *args, **kwargs, context=variables)


def _slm_formula(
    formula: str,
    data: Any,
    listw: Any,
    model: str = "pooling",
    test: str = "lme",
    index: Any = None,
    *,
    effect: str = "individual",
    context: Variables,
) -> HypothesisTest:
    problem = Problem(formula, data, index, required("listw", listw), context)
    return _slm(_least_squares(problem, model, effect), test)


def _slm_fitted(x: Results, listw: Any, test: str = "lme") -> HypothesisTest:
    model = x._estimate.model
    if model.lag is not None or model.errors.parameters:
        raise ModelError(
            "slmtest() takes a least-squares fit, pooled or with fixed effects. For other fits "
            "use sp.diagnostics.lm_lag and lm_error."
        )
    return _slm(_with_weights(x, listw), test)


def _slm(res: Results, test: str) -> HypothesisTest:
    test = choice("test", test, ("lme", "lml", "rlme", "rlml"))
    function = diagnostics.lm_error if test.endswith("e") else diagnostics.lm_lag
    return function(res, robust=test.startswith("r"), convention="splm")


def sphtest(x: Any, *args: Any, context: Variables | None = None, **kwargs: Any) -> HypothesisTest:
    """Hausman's test of random against fixed unit effects.

    ``sphtest(x, data, index=None, listw, spatial_model="lag", method="ML", errors="KKP")``
    ``sphtest(x, x2)``

    ``spatial_model`` is ``"lag"``, ``"error"`` or ``"sarar"``, ``method`` is ``"ML"`` or ``"GM"``,
    and ``errors`` is ``"KKP"`` or, for ML, ``"BSK"``. The second form takes two fits in any order.
    A negative statistic keeps its sign, and warns.
    """
    if isinstance(x, Results):
        return dispatch("sphtest", _sph_fitted, x, *args, **kwargs)
    variables = caller_variables() if context is None else context
    return dispatch("sphtest", _sph_formula, x, *args, **kwargs, context=variables)


def _sph_formula(
    x: str,
    data: Any,
    index: Any = None,
    listw: Any = None,
    spatial_model: str = "lag",
    method: str = "ML",
    errors: str = "KKP",
    *,
    context: Variables,
) -> HypothesisTest:
    kind = choice("spatial_model", spatial_model, ("lag", "error", "sarar"))
    errors, lag, error = choice("errors", errors, ("KKP", "BSK")), kind != "error", kind != "lag"
    problem = Problem(x, data, index, required("listw", listw), context)
    if choice("method", method, ("ML", "GM")) == "GM":
        fits = [fit_spgm(problem, m, lag, error, "fullweights") for m in ("within", "random")]
        return _sph_fitted(*fits)
    spatial_error = {"KKP": "kkp", "BSK": "b"}[errors] if error else "none"
    random = fit_spml(problem, None, "random", "individual", lag, spatial_error, {})
    return diagnostics.hausman(random, convention="splm")


def _sph_fitted(x: Results, x2: Results) -> HypothesisTest:
    return diagnostics.hausman(x, fitted("sphtest", x2), convention="splm")


def rwtest(x: Any, *args: Any, context: Variables | None = None, **kwargs: Any) -> HypothesisTest:
    """Millo's randomisation test for spatial dependence beside common factors.

    ``rwtest(x, data, w, index=None, model=None, replications=99, seed=None, order=1, mc=1,
    test="rho", alternative="twosided", effect="individual")``
    ``rwtest(x, w, replications=99, ...)``

    ``model`` is None (a regression for each unit), ``"pooling"`` or ``"within"``. In the second
    form ``x`` is a fit, or a Series indexed by unit and period. ``test`` is ``"rho"``, ``"cd"`` or
    ``"sclm"``, and ``alternative`` is ``"twosided"``, ``"onesided"`` or ``"symmetric"``. The draws
    are not R's, ``seed=None`` is 0, and ``mc`` has no effect.
    """
    if not isinstance(x, str):
        return dispatch("rwtest", _rw_values, x, *args, **kwargs)
    variables = caller_variables() if context is None else context
    return dispatch("rwtest", _rw_formula, x, *args, **kwargs, context=variables)


def _rw_formula(
    x: str,
    data: Any,
    w: Any,
    index: Any = None,
    model: str | None = None,
    replications: int = 99,
    seed: int | None = None,
    order: int = 1,
    mc: int = 1,
    test: str = "rho",
    alternative: str = "twosided",
    *,
    effect: str = "individual",
    context: Variables,
) -> HypothesisTest:
    problem, of = Problem(x, data, index, required("w", w), context), "residuals"
    res = _least_squares(problem, model, effect)
    design = res._estimate.model.design
    if model is None and np.bincount(design.panel.unit).min() <= len(design.columns):
        message = "There are too few periods for a regression in each unit, so model='within'."
        warn(message, InferenceWarning)
        res = _least_squares(problem, "within", effect)
    elif model is None:
        if not any(column.intercept for column in design.columns):
            raise ModelError("The regression in each unit has an intercept. Remove the - 1.")
        of = "unit-regressions"
    return _rw(res, of, replications, seed, order, test, alternative)


def _rw_values(
    x: Any,
    w: Any,
    replications: int = 99,
    seed: int | None = None,
    order: int = 1,
    mc: int = 1,
    test: str = "rho",
    alternative: str = "twosided",
) -> HypothesisTest:
    if isinstance(x, Results):
        res = _with_weights(x, w)
    elif is_pseries(x):
        data = x.rename_axis(["unit", "time"]).to_frame("x")
        res = _least_squares(Problem("x ~ 1", data, None, required("w", w), {}))
    else:
        raise DataError("rwtest() takes a formula, a fit, or a Series indexed by unit and period.")
    return _rw(res, "residuals", replications, seed, order, test, alternative)


def _rw(
    res: Results, of: str, draws: int, seed: int | None, order: int, test: str, alternative: str
) -> HypothesisTest:
    return diagnostics.randomized_w(
        res,
        statistic=_STATISTICS[choice("test", test, list(_STATISTICS))],
        alternative=_ALTERNATIVES[choice("alternative", alternative, list(_ALTERNATIVES))],
        order=order,
        draws=draws,
        seed=0 if seed is None else seed,
        of=of,
        convention="splm",
    )


def _least_squares(
    problem: Problem, model: str | None = None, effect: str | None = None
) -> Results:
    """plm's pooled or within fit."""
    model = choice("model", model, ("pooling", "within", "random", "between", "fd", "ht"))
    if model not in ("pooling", "within"):
        raise ModelError(
            f"model={model!r} is not supported; choose 'pooling' or 'within'. Or fit the model "
            "with sp.fit, and pass the result to a test in sp.diagnostics."
        )
    within = Specification(FIXED[choice("effect", effect, list(FIXED))], absorb="within")
    built = build(problem, within if model == "within" else Specification())[0]
    return Results(MaximumLikelihood().estimate(built, parse_vcov("classical")))


def _with_weights(res: Results, listw: Any) -> Results:
    """The same estimates, with ``listw`` as the matrix that a test looks at."""
    estimate, old = res._estimate, res._estimate.model
    design = with_weights(old.design, listw)
    if old.lag is None and not old.errors.parameters:
        model = Model.build(design, old.errors.spec, old.correction, "auto", old.seed)
    else:
        model = replace(old, design=design)
    return Results(replace(estimate, model=model))
