"""A GMM solution as an estimate, with notes on the instruments that it used."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import InferenceWarning, warn
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.gmm.grid import Grid
from spatialpanel.estimators.gmm.roles import Roles
from spatialpanel.estimators.gmm.settings import GMM, KINDS
from spatialpanel.estimators.gmm.specification import specification_tests
from spatialpanel.estimators.gmm.steps import Solution
from spatialpanel.estimators.model import Model
from spatialpanel.formula.rows import count_of


def report(model: Model, settings: GMM, solution: Solution, grid: Grid, rows: Floats) -> Estimate:
    """The estimate of β and λ. ``rows`` is [X, Wy, y]."""
    k, two_step = solution.problem.linear.n_slopes, solution.step is solution.second
    theta, covariance = solution.step.values[:k], solution.covariance[:k, :k]
    residuals = model.fixed.demeaned(rows @ np.append(-theta, 1.0))
    outcomes = list(specification_tests(solution, grid))
    name = f"clustered by {model.design.panel.units.name}"
    return Estimate(
        model,
        f"{'Two' if two_step else 'One'}-step {KINDS[settings.kind]} GMM",
        theta,
        (covariance + covariance.T) / 2,
        name + ", with Windmeijer's correction" * two_step,
        float(residuals @ residuals) / (len(residuals) - model.fixed.rank - k),
        residuals,
        converged=solution.step.converged,
        notes=tuple(outcome for outcome in outcomes if isinstance(outcome, str)),
        tests=tuple(outcome for outcome in outcomes if not isinstance(outcome, str)),
    )


def describe(settings: GMM, roles: Roles, solution: Solution, grid: Grid) -> Iterator[str]:
    """The count and kind of the instruments, with warnings where they are too many."""
    problem, Z = solution.problem, solution.problem.linear.instruments
    count, units = len(problem.basis), int(Z.equations.mask.any(axis=0).sum())
    dummies = f", and {Z.n_dummies:,} for the period effects or constant" if Z.n_dummies else ""
    yield f"Instruments: {count:,}{dummies}; {units:,} units, {Z.equations.mask.sum():,} equations."
    yield f"They are {'; '.join(_sources(settings, roles, Z.equations.reach))}."
    if problem.quadratic is not None:
        yield f"Quadratic moments: {len(problem.quadratic.basis())}."
    if redundant := Z.count - Z.n_dummies - count:
        yield f"Left out {count_of(redundant, 'instrument')} that the others imply."
    if settings.kind != "orthogonal" and not Z.equations.level.any():
        before = grid.earlier(1)
        linked = grid.present & grid.present[before] & (before >= 0)[:, None]
        linked[:-1] |= linked[1:]
        if alone := int((grid.present & ~linked).sum()):
            yield f"No difference uses {count_of(alone)} that lack an adjacent period."
    if trouble := _trouble(settings, solution, count, units):
        warn(trouble, InferenceWarning)
        yield trouble


def _sources(settings: GMM, roles: Roles, reach: int) -> Iterator[str]:
    first, last = settings.lags
    for past in roles.past:
        sooner = past.predetermined + 1 - reach
        end = "on" if last is None else f"to {last - sooner}"
        yield f"lags {first - sooner} {end} of {past.name}" + " (collapsed)" * settings.collapse
    if roles.exogenous:
        yield "the exogenous variables"
    if roles.order:
        yield f"their spatial lags to order {roles.order}"
    if settings.kind == "system":
        exogenous = " and the exogenous variables' levels" * settings.uncorrelated
        yield f"for the level equations, their differences{exogenous}"


def _trouble(settings: GMM, solution: Solution, count: int, units: int) -> str:
    found = []
    if count >= units:
        found.append(
            f"There are {count:,} instruments for only {units:,} units, which biases the "
            "estimates towards least squares."
        )
    if solution.efficient is None and settings.steps == 2:
        found.append("The second step's weight matrix is singular, so this is the one-step fit.")
    advice = ["Use collapse=True, fewer lags or a lower spatial_order."]
    return " ".join(found + advice) if found else ""
