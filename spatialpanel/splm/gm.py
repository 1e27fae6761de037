"""``spgm``: instruments and generalised moments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spatialpanel.api import caller_variables
from spatialpanel.errors import ModelError
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.robust.settings import parse_vcov
from spatialpanel.splm.arguments import choice, flag, required
from spatialpanel.splm.problem import FIXED, RANDOM, RANDOM_KKP, Problem, Specification, build
from spatialpanel.splm.results import SplmResults, call_text

_WEIGHTINGS = {"initial": "initial", "weights": "partial", "fullweights": "full"}
_ESTIMATORS = {"w2sls": "within", "b2sls": "between", "g2sls": "g2sls", "ec2sls": "ec2sls"}


def spgm(
    formula: str,
    data: Any = None,
    index: Any = None,
    listw: Any = None,
    listw2: Any = None,
    Durbin: bool | str = False,
    model: str = "within",
    lag: bool = False,
    spatial_error: bool = True,
    moments: str = "initial",
    endog: str | None = None,
    instruments: str | None = None,
    lag_instruments: bool = False,
    verbose: bool = False,
    method: str | None = None,
    control: Any = None,
    optim_method: str = "nlminb",
    pars: Any = None,
    *,
    context: Mapping[str, Any] | None = None,
) -> SplmResults:
    """Fit a spatial panel by two-stage least squares and generalised moments.

    Parameters
    ----------
    Durbin
        True lags every regressor, and ``"~ x1 + x2"`` those named. The lags are called ``lag_x1``.
    model
        ``"within"`` or ``"random"``.
    moments
        ``"initial"``, ``"weights"`` or ``"fullweights"``, for random effects with spatial errors.
    endog, instruments
        Further endogenous regressors and their instruments, each as ``"~ a + b"``.
    lag_instruments
        Also use the instruments' first two spatial lags.
    method
        Without spatial errors: ``"w2sls"``, ``"b2sls"``, ``"g2sls"`` or ``"ec2sls"``. As in R it
        overrides ``model``, and by default is ``"w2sls"`` within and ``"ec2sls"`` otherwise.

    The other arguments are `spml`'s. ``verbose``, ``control``, ``optim_method`` and ``pars`` have
    no effect.
    """
    variables = caller_variables() if context is None else context
    problem = Problem(formula, data, index, listw, variables, Durbin, endog, instruments)
    return fit_spgm(problem, model, lag, spatial_error, moments, method, listw2, lag_instruments)


def fit_spgm(
    problem: Problem,
    model: str,
    lag: bool,
    spatial_error: bool,
    moments: str,
    method: str | None = None,
    listw2: Any = None,
    lag_instruments: bool = False,
) -> SplmResults:
    model = choice("model", model, ("within", "random"))
    moments = choice("moments", moments, list(_WEIGHTINGS))
    lag, error = flag("lag", lag), flag("spatial_error", spatial_error)
    lag_instruments = flag("lag_instruments", lag_instruments)
    if method is not None:
        method = choice("method", method, list(_ESTIMATORS))
    if method is None or error:
        method = "w2sls" if model == "within" else "ec2sls"
    if lag or error or lag_instruments:
        required("listw", problem.listw)
    if not (lag or error) and problem.endog is None:
        raise ModelError("Nothing is endogenous. Pass lag=True, spatial_error=True or endog.")
    if listw2 is not None and not (lag and error):
        raise ModelError("listw2 is for a model with both lag=True and spatial_error=True.")
    within = method == "w2sls"
    effects = FIXED["individual"] if within else RANDOM_KKP if error else RANDOM
    absorb = {"w2sls": "within", "b2sls": "between"}.get(method, "")
    spec = Specification(effects, lag, "sar" if error else None, listw2, absorb=absorb)
    estimator = GM(
        _ESTIMATORS[method],
        weighting=_WEIGHTINGS[moments] if error and not within else "initial",
        lag_instruments=lag_instruments,
        count_effects=False,
    )
    built, names = build(problem, spec)
    settings = {"model": "within" if within else "random", "lag": lag, "spatial_error": error}
    settings |= {"moments": moments} if error else {"method": method}
    given = {"Durbin": problem.durbin, "endog": problem.endog, "instruments": problem.instruments}
    settings |= {k: v for k, v in {**given, "lag_instruments": lag_instruments}.items() if v}
    kind = ("SARAR" if lag else "error") if error else method
    title = f"Spatial {'fixed' if within else 'random'} effects {kind} model (GM estimation)"
    call = call_text("spgm", built.design.formula, settings)
    return SplmResults(estimator.estimate(built, parse_vcov("classical")), title, call, names)
