"""The library's one call."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

from spatialpanel.errors import ModelError, check_option, check_seed
from spatialpanel.estimators.bayes import Bayes
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.dynamic import DynamicML
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors import CommonFactors
from spatialpanel.estimators.gmm import GMM
from spatialpanel.estimators.lags.settings import EstimatedWeights, check_placement
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.ml import MaximumLikelihood
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.robust.settings import VcovArgument, parse_vcov
from spatialpanel.estimators.settings import ErrorArgument, ErrorSpec
from spatialpanel.estimators.system import SUR, fit_system
from spatialpanel.formula.design import Design
from spatialpanel.linalg import METHODS
from spatialpanel.results.results import Results

_METHODS: dict[str, type[Method]] = {"ml": MaximumLikelihood, "gm": GM, "gmm": GMM, "bayes": Bayes}


def fit(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Any,
    W: Any = None,
    *,
    index: Any = None,
    error: ErrorArgument = None,
    W_error: Any = None,
    method: str | Method = "ml",
    correction: str = "auto",
    vcov: VcovArgument = "classical",
    logdet: str = "auto",
    seed: int = 0,
    W_named: Mapping[str, Any] | None = None,
    weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Results:
    """Fit a spatial panel model.

    Parameters
    ----------
    formula
        ``response ~ regressors [| effects]``, such as ``"y ~ W(y) + x + W(x) | fe(unit, time)"``.
        A list of formulas, or a mapping from name to formula, is a system of equations.
    data
        A long pandas, polars or pyarrow table, in any row order. It is never changed.
    W
        ``Weights``, a labelled DataFrame, a libpysal ``W`` or ``Graph``, an array or a sparse
        matrix; or a mapping from period to any of these. It is used as given. Labelled weights
        are matched to units by label; unlabelled ones follow the sorted unit labels.
        ``EstimatedWeights(...)`` estimates how the weights fall with distance.
    index
        The unit and time columns, or one name for a cross-section. By default, the frame's
        two-level index, or the two columns in ``fe(unit, time)``.
    error
        ``"sar"``, ``"sma"``, ``"sec"``, ``DistanceDecay(...)`` or ``"ar1"``, or a spatial
        process plus AR(1), as in ``"sar+ar1"``.
    W_error
        The errors' weights, if they are not ``W``.
    method
        ``"ml"``, ``"gm"`` (instruments and moments), ``"gmm"`` (dynamic panels) or ``"bayes"``;
        or an object with settings: ``GM``, ``GMM``, ``Bayes``, ``DynamicML`` or ``CommonFactors``.
        ``SUR`` fits a system of equations. ``Regimes``, ``Expansion`` and ``RandomCoefficients``
        let the coefficients vary by group, over space and by unit.
    correction
        ``"auto"`` removes the incidental-parameter bias of fixed effects. ``"none"`` is exactly
        the fit with dummy variables.
    vcov
        ``"classical"``, ``"qml"`` (non-normal errors), ``"robust"`` (heteroskedasticity),
        ``"cluster"`` (by unit) or ``"driscoll-kraay"``; or ``Cluster(...)``,
        ``DriscollKraay(...)`` or ``SpatialHAC(...)``.
    logdet
        ``"auto"``, ``"eigen"``, ``"cholesky"``, ``"lu"``, ``"chebyshev"`` or ``"mc"``.
    seed
        For the random probes of approximate traces. The same call gives the same numbers.
    W_named
        Further matrices by name, for Durbin terms such as ``W(x, trade)`` and further spatial
        lags of the response: ``W(y, trade)`` has the coefficient ``lambda_trade``.
    weights
        Observation weights, as a column's name or a vector: a row's variance is σ² / weight.
    missing
        ``"drop"`` drops incomplete rows with a warning, and ``"raise"`` refuses them.
    context
        Variables that the formula may use beside the data's columns; by default, the caller's.
    """
    estimator = parse_method(method)
    check_option("correction", correction, ("auto", "none"))
    check_option("logdet", logdet, METHODS)
    check_seed(seed)
    call = Call(
        formula=formula,
        data=data,
        W=W,
        index=index,
        errors=ErrorSpec.parse(error),
        W_error=W_error,
        correction=correction,
        vcov=parse_vcov(vcov),
        logdet=logdet,
        seed=seed,
        W_named=W_named,
        weights=weights,
        missing=missing,
        context=caller_variables() if context is None else context,
        extras=estimator.columns,
    )
    return Results(run(call, estimator))


def run(call: Call, method: Method) -> Estimate:
    check_placement(call.W, call.W_error, call.W_named)
    if isinstance(call.W, EstimatedWeights):
        from spatialpanel.estimators.lags.dispatch import fit_estimated_weights

        return fit_estimated_weights(call, method)
    if isinstance(method, SUR) or isinstance(call.formula, list | tuple | Mapping):
        return fit_system(call, method)
    design = call.design()
    if design.named_lags:
        from spatialpanel.estimators.lags.dispatch import fit_named_lags

        return fit_named_lags(call, design, method)
    model = call.model(design)
    return specialise(method, model.design).fit(model, call.vcov)


def parse_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, EstimatedWeights):
        raise ModelError("EstimatedWeights(...) takes the place of W: fit(formula, data, it).")
    check_option("method", method, _METHODS)
    return _METHODS[method]()


def specialise(method: Method, design: Design) -> Method:
    """Plain ``"ml"`` stands for the likelihood estimator that the formula calls for."""
    if type(method) is MaximumLikelihood and design.common:
        return CommonFactors()
    if type(method) is MaximumLikelihood and any(column.dynamic for column in design.columns):
        return DynamicML()
    if design.common and not isinstance(method, CommonFactors):
        raise ModelError("csa() and factors() need method='ml' or method=CommonFactors(...).")
    return method


def caller_variables() -> Mapping[str, Any]:
    """The variables of the code that called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
