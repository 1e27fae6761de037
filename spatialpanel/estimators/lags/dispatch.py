"""From the arguments of ``fit`` to a `Family` and its estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel.errors import ModelError
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lags.decays import find_decays
from spatialpanel.estimators.lags.engine import LagsML, check_static
from spatialpanel.estimators.lags.family import Family, Lag
from spatialpanel.estimators.lags.moments import LagsGM
from spatialpanel.estimators.lags.settings import EstimatedWeights
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.ml import MaximumLikelihood
from spatialpanel.estimators.model import LAMBDA
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.formula.design import MAIN, Deferred, Design


def fit_named_lags(call: Call, design: Design, method: Method) -> Estimate:
    """A design with ``named_lags``, and given weights."""
    if type(method) not in (MaximumLikelihood, GM):
        call.model(design)  # This refuses the named lags, with the reason.
    family = _family(call, design)
    own = LagsGM(family, method) if isinstance(method, GM) else LagsML(family)
    return own.fit(family.base, call.vcov)


def fit_estimated_weights(call: Call, method: Method) -> Estimate:
    """A call whose W is ``EstimatedWeights``."""
    settings = call.W
    if type(method) is not MaximumLikelihood or not isinstance(call.formula, str):
        raise ModelError(
            "EstimatedWeights needs one formula and method='ml'. For another method, pass a "
            "matrix from that fit's fitted_weights() as W; its errors then take it as known."
        )
    call = replace(
        call,
        W=Deferred(),
        W_error=None if call.W_error is settings else call.W_error,
        extras=(*call.extras, *(settings.coordinates or ())),
    )
    family = _family(call, call.design(), settings)
    return LagsML(family).fit(family.base, call.vcov)


def _family(call: Call, design: Design, settings: EstimatedWeights | None = None) -> Family:
    check_static(design)
    if call.logdet not in ("auto", "lu"):
        raise ModelError(
            f"logdet={call.logdet!r} is for one given W. Several spatial lags and estimated "
            "weights use an exact LU factorisation; leave logdet out."
        )
    y = design.response
    lags = [Lag(LAMBDA, MAIN, f"W({y})")] * design.spatial_lag
    for key in design.named_lags:
        meaning = f"spatial lag of the response with the weights {key}"
        lags.append(Lag(Parameter(f"lambda_{key}", "lag", meaning), key, f"W({y}, {key})"))
    decays = None if settings is None else find_decays(settings, design, call.errors)
    source = start = replace(design, spatial_lag=False, named_lags=())
    if decays is not None:
        start = decays.lay(source, np.full(len(decays.parameters), decays.links.axis.typical))
    return Family(source, call.model(start), tuple(lags), decays)
