"""``spml`` and ``spreml``: maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spatialpanel.api import caller_variables
from spatialpanel.errors import ModelError, SpatialPanelWarning, warn
from spatialpanel.estimators.likelihood import maximise
from spatialpanel.estimators.ml import report
from spatialpanel.estimators.robust.settings import parse_vcov
from spatialpanel.splm.arguments import check_dots, choice, flag, required
from spatialpanel.splm.hessian import with_observed_information
from spatialpanel.splm.problem import FIXED, RANDOM, RANDOM_KKP, Problem, Specification, build
from spatialpanel.splm.results import SplmResults, call_text

#: The effects and the error process for each value of ``errors``, in R's order.
_ERRORS = {
    "semsrre": (RANDOM, "sar+ar1"),
    "semsr": ("", "sar+ar1"),
    "srre": (RANDOM, "ar1"),
    "semre": (RANDOM, "sar"),
    "re": (RANDOM, None),
    "sr": ("", "ar1"),
    "sem": ("", "sar"),
    "ols": ("", None),
    "sem2srre": (RANDOM_KKP, "sar+ar1"),
    "sem2re": (RANDOM_KKP, "sar"),
    "semgre": ("re({unit}, spatial='own')", "sar"),
}
#: These steer R's search, its log-determinant or its printing, and not the maximum it seeks.
IDLE = (
    *("method", "control", "quiet", "pvar", "initval", "x_tol", "rel_tol", "tol_solve"),
    *("trs1", "trs2", "llprof", "legacy", "zero_policy"),
)
_NA_ACTIONS = {"na.omit": "drop", "na.exclude": "drop", "na.fail": "raise"}


def spml(
    formula: str,
    data: Any,
    index: Any = None,
    listw: Any = None,
    listw2: Any = None,
    na_action: str | None = None,
    model: str = "within",
    effect: str = "individual",
    lag: bool = False,
    spatial_error: str = "b",
    *,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> SplmResults:
    """Fit a fixed-effects, random-effects or pooled spatial panel by maximum likelihood.

    Parameters
    ----------
    formula
        ``"y ~ x1 + x2"``, as in R, with ``slag()``, ``lag()`` and ``diff()``.
    index
        The unit and time columns; by default a two-level index, else the first two columns.
    listw, listw2
        The weights, used as given; and those of the errors, if they differ.
    na_action
        ``"na.omit"`` drops incomplete rows with a warning, and ``"na.fail"`` refuses them.
    model
        ``"within"``, ``"random"`` or ``"pooling"``.
    effect
        ``"individual"``, ``"time"`` or ``"twoways"``.
    lag
        Add the spatial lag of the response, ``lambda``.
    spatial_error
        ``"b"`` (Baltagi: random effects outside the process), ``"kkp"`` (inside) or ``"none"``.
    context
        Variables that the formula may use beside the data's columns; by default, the caller's.
    options
        ``LeeYu=True`` transforms the fixed effects away. ``Hess=True`` or ``hess=True`` takes the
        covariance from the observed information. R's optimiser settings have no effect.
    """
    action = na_action.replace("_", ".") if isinstance(na_action, str) else na_action
    missing = _NA_ACTIONS[choice("na_action", action, list(_NA_ACTIONS))]
    variables = caller_variables() if context is None else context
    problem = Problem(formula, data, index, required("listw", listw), variables, missing=missing)
    return fit_spml(problem, listw2, model, effect, lag, spatial_error, options)


def fit_spml(
    problem: Problem,
    listw2: Any,
    model: str,
    effect: str,
    lag: bool,
    spatial_error: str,
    options: Mapping[str, Any],
) -> SplmResults:
    model = choice("model", model, ("within", "random", "pooling"))
    effect, lag = choice("effect", effect, list(FIXED)), flag("lag", lag)
    spatial_error = choice("spatial_error", spatial_error, ("b", "kkp", "none"))
    lee_yu, error = flag("LeeYu", options.get("LeeYu", False)), spatial_error != "none"
    settings = {"model": model, "effect": effect, "lag": lag, "spatial_error": spatial_error}
    if model == "within":
        if not lag and not error:
            raise ModelError(
                "This model has no spatial part. Pass lag=True or spatial_error='b', or use "
                "sp.fit('y ~ x | fe(unit)', ...)."
            )
        effects = FIXED[effect]
        kind = "sarar" if lag and error else "lag" if lag else "error"
        title = f"Spatial panel fixed effects {kind} model"
    else:
        if model == "random" and effect != "individual":
            raise ModelError(
                f"splm has no random effects with effect={effect!r}. sp.fit has them, as "
                "re(time) or re(unit, time) in its formula."
            )
        effects = "" if model == "pooling" else RANDOM_KKP if spatial_error == "kkp" else RANDOM
        title = ""
    spec = Specification(effects, lag, "sar" if error else None, listw2)
    spec = replace(spec, correction="auto" if lee_yu else "none")
    settings |= {"LeeYu": True} if lee_yu else {}
    return _fit("spml", problem, spec, title, settings, options)


def spreml(
    formula: str,
    data: Any,
    index: Any = None,
    w: Any = None,
    w2: Any = None,
    lag: bool = False,
    errors: str = "semsrre",
    pvar: bool = False,
    hess: bool = False,
    quiet: bool = True,
    initval: Any = "zeros",
    x_tol: float = 1.5e-18,
    rel_tol: float = 1e-15,
    *,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> SplmResults:
    """Fit a panel with random effects and spatially or serially correlated errors (Millo 2014).

    ``errors`` joins ``sem`` (spatial errors), ``sr`` (AR(1)) and ``re`` (random effects). With
    ``sem2`` the effects share the spatial process, in ``"semgre"`` they have their own, and
    ``"ols"`` has none of these. ``w`` and ``w2`` are `spml`'s ``listw`` and ``listw2``.
    ``pvar``, ``quiet``, ``initval``, ``x_tol``, ``rel_tol`` and ``method`` have no effect.
    """
    errors, lag = choice("errors", errors, list(_ERRORS)), flag("lag", lag)
    variables = caller_variables() if context is None else context
    problem = Problem(formula, data, index, required("w", w), variables)
    effects, error = _ERRORS[errors]
    spec, settings = Specification(effects, lag, error, w2), {"lag": lag, "errors": errors}
    return _fit("spreml", problem, spec, "", settings, {**options, "hess": hess})


def _fit(
    function: str,
    problem: Problem,
    spec: Specification,
    title: str,
    settings: Mapping[str, object],
    options: Mapping[str, Any],
) -> SplmResults:
    # An interval would confine the search and so may move the estimate, but None does not.
    unset = [name for name in ("interval", "interval1", "interval2") if options.get(name) is None]
    check_dots(function, options, (*IDLE, "LeeYu", "Hess", "hess", *unset))
    hessian = [flag(name, options.get(name, False)) for name in ("Hess", "hess")]
    model, names = build(problem, _second_matrix(spec, problem.listw))
    solution = maximise(model)
    estimate = report(solution, parse_vcov("classical"))
    if any(hessian):
        estimate = with_observed_information(estimate, solution)
    call = call_text(function, model.design.formula, settings)
    return SplmResults(estimate, title or _title(spec), call, names)


def _second_matrix(spec: Specification, listw: Any) -> Specification:
    """Keep the errors' own matrix only where splm uses it."""
    if spec.listw2 is None or spec.listw2 is listw:
        return replace(spec, listw2=None)
    if "sar" not in (spec.error or ""):
        reason = "the model has no spatial errors"
    elif spec.effects in FIXED.values() and not spec.lag:
        reason = "the within model without a lag takes the errors' matrix from listw, as in splm"
    else:
        return spec
    warn(f"The second weights matrix is not used: {reason}.", SpatialPanelWarning)
    return replace(spec, listw2=None)


def _title(spec: Specification) -> str:
    kinds = {"": "", RANDOM: "random effects", RANDOM_KKP: "spatial RE (KKP)"}
    parts = [
        "spatial lag" * spec.lag,
        kinds.get(spec.effects, "generalised random effects"),
        "AR(1) serial correlation" * ("ar1" in (spec.error or "")),
        "spatial error correlation" * ("sar" in (spec.error or "")),
        "iid errors" * (not spec.effects and not spec.error),
    ]
    return "ML panel with " + ", ".join(filter(None, parts))
