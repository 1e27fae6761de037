"""The root of the conditional scores less their exact mean: s(θ) + b(θ) = 0.

It is consistent for fixed T whatever the initial values, and needs no stationarity. Without
spatial terms it is the adjusted profile likelihood of Dhaene and Jochmans (2016); with them it
is an M-estimator of the kind of Yang (2018).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ConvergenceWarning, warn
from spatialpanel.estimators.dynamic.chart import Chart, Tie
from spatialpanel.estimators.dynamic.conditional import Inference, links_periods
from spatialpanel.estimators.dynamic.surface import Surface
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.kernels import Kernel
from spatialpanel.estimators.robust.settings import Dependence, Vcov

_MAX_STEPS, _MAX_HALVINGS = 30, 6
#: The squared length, in standard errors, of a Newton step after which the next is negligible.
_SETTLED = 1e-4

_NO_ROOT = (
    "The recentred scores have no root, as often happens in a short panel near a unit root or with "
    "AR(1) errors. The estimates are where they come closest to zero, and the standard errors do "
    "not apply. Try method='gmm'."
)


class Bias(Protocol):
    """b, its derivative, the scores' variance beyond minus their Hessian, and where they hold."""

    def bias(self, values: Floats) -> Floats: ...

    def slope(self, values: Floats) -> Floats: ...

    def excess(self, values: Floats) -> Floats: ...

    def covers(self, values: Floats) -> bool: ...


@dataclass(frozen=True, eq=False)
class _Point:
    values: Floats
    score: Floats
    jacobian: Floats  #: minus the derivative of ``score``


def recentred(
    surface: Surface, responses: Bias, vcov: Vcov, tie: Tie | None, method: str, note: str
) -> Estimate:
    """The estimate, with a sandwich covariance that allows for the correction."""
    values, found = _root(surface, responses, Chart(surface.free, tie))
    centred = vcov if vcov.model_based else _Centred(vcov)
    inference = Inference(surface, surface.solution(values), centred, tie)
    information, excess = surface.slope(values).information, responses.excess(values)
    meat = inference.meat(information + excess)
    if not (vcov.model_based or links_periods(surface.model, vcov)):
        meat = meat + excess  # It arises between a unit's periods.
    estimate = inference.sandwich(information - responses.slope(values), meat)
    if not found:
        warn(_NO_ROOT, ConvergenceWarning)
    name = "classical (sandwich of the recentred scores)"
    return replace(
        estimate,
        method=method,
        covariance_name=name if type(vcov) is Vcov else estimate.covariance_name,
        converged=estimate.converged and found,
        notes=(*estimate.notes, note, *[_NO_ROOT] * (not found)),
    )


def _root(surface: Surface, responses: Bias, chart: Chart) -> tuple[Floats, bool]:
    """Newton's method from the likelihood's peak, to the first root.

    The recentred score of τ falls and then rises again. Its second root is spurious, so the
    search keeps to where the score falls.
    """

    def evaluate(values: Floats) -> _Point:
        slope = surface.slope(values)
        score = slope.score + responses.bias(values)
        jacobian = slope.information - responses.slope(values) - chart.bend(score)
        return _Point(values, score, jacobian)

    start = surface.start
    metric = chart.inverse(start, surface.slope(start).information)
    weights = metric[np.ix_(chart.free, chart.free)]

    def size(point: _Point) -> float:
        score = chart.tangent(point.values).T @ point.score
        return float(score @ weights @ score)

    here = evaluate(start)
    for _ in range(_MAX_STEPS):
        falling = chart.is_peak(here.values, here.jacobian)
        step = (chart.inverse(here.values, here.jacobian) if falling else metric) @ here.score
        if falling and abs(step @ here.score) < _SETTLED:
            return chart.complete(here.values + step), True
        for halving in range(_MAX_HALVINGS):
            values = chart.complete(here.values + step / 3**halving)
            if surface.outside(values) or not responses.covers(values):
                continue
            there = evaluate(values)
            if size(there) < size(here) and (not falling or chart.is_peak(values, there.jacobian)):
                break
        else:
            break
        here, stalled = there, size(there) > 0.99 * size(here)
        if stalled:
            break
    return here.values, False


class _CentredKernel(Kernel):
    def outer(self, scores: Floats) -> Floats:
        return super().outer(scores - scores.mean(axis=0))


class _Centred(Vcov):
    """A robust covariance away from the likelihood's peak, where the scores do not sum to 0."""

    model_based = False

    def __init__(self, vcov: Vcov) -> None:
        self._vcov = vcov

    def dependence(self, model: Model) -> Dependence:
        found = self._vcov.dependence(model)
        kernels = tuple((sign, _CentredKernel(k.first, k.second)) for sign, k in found.kernels)
        return replace(found, kernels=kernels)
