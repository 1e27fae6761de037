"""Quasi-ML conditional on the first observations: where every correction starts."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.dynamic.chart import Chart, Tie, invert
from spatialpanel.estimators.dynamic.surface import Surface
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.information import information
from spatialpanel.estimators.likelihood import Solution, maximise
from spatialpanel.estimators.ml import report
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.panel.codes import nested

_MAX_STEPS = 100


def find_peak(model: Model, tie: Tie | None) -> Surface:
    """The likelihood, with its peak under the restriction if there is one."""
    surface = Surface(maximise(model))
    if tie is None:
        return surface
    chart = Chart(surface.free, tie)
    values, converged = chart.complete(surface.start), False
    height = surface.height(values)
    for _ in range(_MAX_STEPS):
        slope = surface.slope(values)
        curvature = slope.information - chart.bend(slope.score)
        newton = chart.is_peak(values, curvature)
        if not newton:
            curvature = np.diag(np.abs(slope.information.diagonal()))
        step = chart.inverse(values, curvature) @ slope.score
        for _ in range(40):
            trial = chart.complete(values + step)
            if not surface.outside(trial) and surface.height(trial) >= height - 1e-9:
                break
            step /= 2
        else:
            break
        values, height = trial, surface.height(trial)
        if converged := bool(newton and step @ slope.score < 1e-8):
            break
    converged &= surface.peak.converged
    return Surface(replace(surface.solution(values), llf=height, converged=converged, rivals=()))


def links_periods(model: Model, vcov: Vcov) -> bool:
    """Whether a robust covariance allows any dependence between a unit's periods."""
    unit = model.design.panel.unit
    return any(nested(unit, codes) for codes in vcov.dependence(model).clusters)


class SeparableEstimate(Estimate):
    """An estimate in which η = −τδ is no parameter of its own."""

    @property
    def n_parameters(self) -> int:
        return super().n_parameters - 1


def tied(estimate: Estimate) -> Estimate:
    notes = (*estimate.notes, "The restriction eta = -tau * lambda is imposed.")
    return replace(SeparableEstimate(**vars(estimate)), notes=notes)


class Inference:
    """The static model's inference at one point, and what a lagged response changes in it."""

    def __init__(self, surface: Surface, solution: Solution, vcov: Vcov, tie: Tie | None) -> None:
        self.surface, self.solution, self.vcov, self.tie = surface, solution, vcov, tie
        self.static = report(solution, vcov)
        self.classical = self.static.covariance
        if type(vcov) is not Vcov:
            self.classical = information(solution.model, solution).covariance()
        self.chart = Chart(surface.free & np.isfinite(self.classical.diagonal()), tie)

    @cached_property
    def expected(self) -> Floats:
        """The information, as if the regressors were fixed."""
        known = np.isfinite(self.classical.diagonal())
        out = np.zeros_like(self.classical)
        out[np.ix_(known, known)] = invert(self.classical[np.ix_(known, known)])
        return out

    @cached_property
    def information(self) -> Floats:
        """With AR(1) errors the score of ψ holds u_{t−1}, as lag(y) does. The static model's
        information misses that large cross term, so the observed one takes its place."""
        if self.solution.model.errors.spec.serial:
            return self.surface.slope(self.static.values).information
        return self.expected

    @property
    def _as_static(self) -> bool:
        return bool(self.chart.free.all()) and not self.solution.model.errors.spec.serial

    def step(self, score: Floats) -> Floats:
        """The estimates after one scoring step."""
        values = self.static.values
        gain = self.classical if self._as_static else self.chart.inverse(values, self.information)
        return self.chart.complete(values + gain @ score)

    def estimate(self) -> Estimate:
        if self._as_static:
            return self.static
        return self.sandwich(self.information, self.meat(self.information))

    def meat(self, normal: Floats) -> Floats:
        """The scores' variance by ``vcov``, given the one under normal errors."""
        known = np.where(np.isfinite(self.static.covariance), self.static.covariance, 0.0)
        chosen = self.expected @ known @ self.expected
        if type(self.vcov) is Vcov:
            return normal
        return normal + chosen - self.expected if self.vcov.model_based else chosen

    def sandwich(self, jacobian: Floats, meat: Floats) -> Estimate:
        bread = self.chart.inverse(self.static.values, jacobian)
        covariance = bread @ meat @ bread.T
        held = np.flatnonzero(~self.chart.move)
        covariance[held, held] = self.static.covariance[held, held]
        name = self.static.covariance_name
        if self.solution.model.errors.spec.serial:
            name = name.replace("expected", "observed")
        return replace(
            self.static, covariance=(covariance + covariance.T) / 2, covariance_name=name
        )

    def moved(self, values: Floats, method: str, note: str) -> Estimate:
        """Corrected ``values``, with this point's covariance, which is theirs to first order."""
        estimate, solution = self.estimate(), self.surface.solution(values)
        return replace(
            estimate,
            method=method,
            values=values,
            sigma2=solution.sigma2,
            residuals=solution.residuals,
            notes=(*estimate.notes, note),
        )
