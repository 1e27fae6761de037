"""Coefficients for each unit: drawn anew for each panel from a formula, and kept from a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors.unit_slopes import CCEEstimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.unitwise.columns import with_levels
from spatialpanel.estimators.unitwise.estimate import UnitEstimate
from spatialpanel.estimators.unitwise.filters import limit
from spatialpanel.simulation import fitted
from spatialpanel.simulation.bench import Bench
from spatialpanel.simulation.redesign import Columns
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.spread import Spread
from spatialpanel.simulation.truth import Scenario, Truth, exact
from spatialpanel.simulation.values import deviation, read_values

#: The half-width of a uniform distribution with variance 1.
_REACH = np.sqrt(3.0)


@dataclass(frozen=True, eq=False)
class _Random(Truth):
    """Coefficients are normal, but for those that stability bounds, which are uniform."""

    means: Floats
    deviations: Floats
    bounded: Booleans

    def draw(self, rng: np.random.Generator) -> Columns:
        model = self.equation.model
        shape = (model.design.panel.n_units, len(self.means))
        draws = np.where(
            self.bounded, rng.uniform(-_REACH, _REACH, shape), rng.standard_normal(shape)
        )
        beta, spread = _by_row(model, self.means + self.deviations * draws)
        return replace(self.equation, beta=beta, spread=spread).draw(rng)


class _Kept(Truth):
    def bootstrapped(self, fit: Estimate, wild: bool) -> Truth:
        raise ModelError(
            "The bootstrap is not available with coefficients for each unit: the uncertainty of "
            "their means lies in their spread, which the fit's standard errors already use."
        )


def from_formula(request: Request) -> Scenario:
    bench = Bench(request)
    model = bench.compile(Call.model)
    params = read_values(request.params, model.parameters)
    true, count = Estimate(model, **exact(params)), len(params) - len(model.errors.parameters)
    varying, means = model.parameters[:count], true.values[:count]
    given = read_values(request.dispersion, varying, np.zeros(count), "dispersion")
    deviations = np.array(list(given.values()))
    if (deviations < 0).any():
        raise ModelError("dispersion holds standard deviations, which cannot be negative.")
    bounded = np.array([*(c.dynamic for c in model.design.columns), True][:count], dtype=bool)
    # Stability and the burn-in are judged where the bounded coefficients are largest.
    extreme = means + bounded * np.copysign(_REACH * deviations, means)
    k, sigma = len(true.beta), deviation(request.sigma2)
    _check(model, extreme[k:])
    spread = Spread(model.lag, float(extreme[k:].sum()))
    equation = bench.equation(model, extreme[:k], spread, true.theta, sigma)
    # Impacts are linear in the other coefficients, so the means give theirs.
    known = None if deviations[bounded].any() else true
    return bench.scenario(_Random(params, equation, known, means, deviations, bounded))


def from_fit(estimate: UnitEstimate | CCEEstimate, request: Request) -> Truth:
    """Other means shift every unit's coefficient, and another ``sigma2`` scales their variances."""
    if isinstance(estimate, CCEEstimate):
        return _from_cce(estimate, request)
    model, units, unit = estimate.model, estimate.units, estimate.model.design.panel.unit
    params = read_values(request.params, estimate.parameters, estimate.values)
    true, count = Estimate(model, **exact(params)), units.values.shape[1]
    values = units.values + (true.values - estimate.values)[:count]
    _check(model, values[:, len(true.beta) :])
    sigma = deviation(request.sigma2, estimate.sigma2) * np.sqrt(units.variances / estimate.sigma2)
    levels = with_levels(model.design)[:, : units.levels.shape[1]]
    parameters = (*_by_row(model, values), true.theta, sigma[unit])
    equation = fitted.equation(
        request, model, parameters, (levels * units.levels[unit]).sum(axis=1)
    )
    linear = model.lag is None and not any(column.dynamic for column in model.design.columns)
    return _Kept(params, equation, true if linear else None)


def _from_cce(estimate: CCEEstimate, request: Request) -> Truth:
    """The units' slopes are centred on the estimates. The fitted averages stand for the factors,
    with the loadings that go with those slopes."""
    model, common = estimate.model, estimate.common
    design, panel = model.design, model.design.panel
    assert common.unit_slopes is not None
    params = read_values(request.params, model.parameters, estimate.values)
    true, slopes = Estimate(model, **exact(params)), common.unit_slopes.to_numpy()
    slopes = slopes - slopes.mean(axis=0)
    rest = design.y - np.einsum("ik,ik->i", design.X, (slopes + estimate.values)[panel.unit])
    factors, component = common.factors.to_numpy()[panel.period], np.empty(len(rest))
    for rows in np.split(np.argsort(panel.unit), np.cumsum(np.bincount(panel.unit))[:-1]):
        component[rows] = factors[rows] @ np.linalg.lstsq(factors[rows], rest[rows], rcond=None)[0]
    sigma = deviation(request.sigma2, estimate.sigma2)
    parameters = (*_by_row(model, slopes + true.values), true.theta, sigma)
    linear = not any(column.dynamic for column in design.columns)
    equation = fitted.equation(request, model, parameters, component)
    return _Kept(params, equation, true if linear else None)


def _by_row(model: Model, values: Floats) -> tuple[Floats, Spread]:
    """From units × the regressors and then λ."""
    rows = values[model.design.panel.unit]
    if model.lag is None:
        return rows, Spread(None, 0.0)
    return rows[:, :-1], Spread.by_row(model.lag, rows[:, -1])


def _check(model: Model, lams: Floats) -> None:
    if model.lag is not None and (largest := np.abs(lams).max()) >= (most := limit(model.lag)):
        raise ModelError(
            f"A unit's lambda can reach {largest:.6g} in size, and must stay below {most:.6g} for "
            "the model to be stable. Choose a smaller mean or dispersion."
        )
