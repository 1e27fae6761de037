"""From a model to its moments, and from their solution to an estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    ModelError,
    warn,
)
from spatialpanel.estimators.dynamic.stability import with_stability
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.gmm.equations import Deviations, Differences, Equations
from spatialpanel.estimators.gmm.grid import Grid
from spatialpanel.estimators.gmm.instruments import Instruments, build_instruments
from spatialpanel.estimators.gmm.linear import LinearMoments
from spatialpanel.estimators.gmm.quadratic import QuadraticMoments
from spatialpanel.estimators.gmm.report import describe, report
from spatialpanel.estimators.gmm.roles import assign_roles
from spatialpanel.estimators.gmm.scope import check_scope
from spatialpanel.estimators.gmm.settings import GMM
from spatialpanel.estimators.gmm.spatial_errors import ErrorMoments
from spatialpanel.estimators.gmm.steps import Problem
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.sample import reduce_rows, stack


def fit_gmm(model: Model, settings: GMM, vcov: Vcov) -> Estimate:
    check_scope(model, settings, vcov)
    design, periods = model.design, "time" in model.fixed.roles
    grid, rows = Grid(design), _columns(model)
    roles, equations = assign_roles(grid, settings), _equations(grid, settings.kind)
    instruments = build_instruments(grid, equations, roles, settings, periods)
    dummies = _dummies(grid, instruments, periods)
    linear = LinearMoments(instruments, grid.spread(rows), dummies, np.ones(grid.shape[1]))
    problem, k = _identified(linear, model), linear.n_slopes
    if settings.quadratic and model.lag is not None:
        order = max(settings.spatial_order, 1)
        moments = QuadraticMoments.build(grid, model.lag.weights, order, linear.data, periods)
        problem = replace(problem, quadratic=moments, bounds=model.lag.bounds(wide=False))
    solution, errors = problem.solve(settings.steps), None
    if model.errors.weights is not None:
        errors = ErrorMoments(grid, model.errors.weights, linear.data, periods)
        rho, _ = errors.estimate(solution.step.values[:k])
        solution = _identified(errors.filtered(linear, rho), model).solve(settings.steps)
    estimate = report(model, settings, solution, grid, rows)
    if errors is not None:
        estimate = _with_rho(estimate, errors)
    notes = (*describe(settings, roles, solution, grid), *estimate.notes, *_cautions(estimate))
    return with_stability(replace(estimate, notes=notes))


def _columns(model: Model) -> Floats:
    """[X, Wy, y] by row, once they are known not to be collinear."""
    design = model.design
    columns, names = [design.X], [column.name for column in design.columns]
    if model.lag is not None:
        columns, names = [design.X, model.lag.lag(design.y)], [*names, f"W({design.response})"]
    reduce_rows([*columns, design.y], [*names, design.response], model.fixed)
    return stack([*columns, design.y])


def _equations(grid: Grid, kind: str) -> Equations:
    equations = Deviations(grid) if kind == "orthogonal" else Differences(grid, kind == "system")
    if equations.mask[~equations.level].any(axis=0).sum() < 2:
        raise ModelError(
            "method='gmm' needs at least two units with complete rows in two successive periods, "
            "after those that the lags use up."
        )
    return equations


def _dummies(grid: Grid, instruments: Instruments, periods: bool) -> Floats:
    """As many period effects as the equations identify; or a constant; or nothing."""
    equations, count = instruments.equations, grid.shape[0]
    if not periods:
        return np.ones((count, instruments.n_dummies))
    return np.eye(count)[:, equations.period[equations.level == equations.level.any()]]


def _identified(linear: LinearMoments, model: Model) -> Problem:
    basis, k = linear.basis(), linear.n_slopes
    advice = "Allow more lags or a higher spatial_order, or add instruments to the formula."
    if len(basis) < k:
        raise ModelError(
            f"The model is not identified: it has {k} coefficients but only {len(basis)} "
            f"independent instruments. {advice}"
        )
    G = basis @ linear.products[:, :k]
    own = np.abs(np.linalg.qr(G).R.diagonal())
    for j in np.flatnonzero(own <= 1e-10 * np.linalg.norm(G, axis=0)):
        raise ModelError(
            f"The coefficient of {model.parameters[j].name!r} is not identified: the instruments "
            f"predict nothing of it beyond the other regressors. {advice}"
        )
    return Problem(linear, basis)


def _with_rho(estimate: Estimate, errors: ErrorMoments) -> Estimate:
    """Add ρ, estimated again from the final residuals."""
    model, theta, u = estimate.model, estimate.values, estimate.residuals
    assert model.errors.weights is not None
    rho, at_end = errors.estimate(theta)
    innovations = model.fixed.demeaned(u - rho * model.errors.weights.lag(u))
    return replace(
        estimate,
        values=np.append(theta, rho),
        covariance=errors.joint_covariance(theta, rho, estimate.covariance),
        sigma2=estimate.sigma2 * float(innovations @ innovations / (u @ u)),
        boundary=("rho",) * at_end,
    )


def _cautions(estimate: Estimate) -> list[str]:
    notes, lag = [], estimate.model.lag
    if not estimate.converged:
        notes.append("The search for the minimum of the GMM criterion did not converge.")
        warn(notes[-1], ConvergenceWarning)
    if estimate.boundary:
        notes.append("rho lies at an end of its range, so its standard error does not hold.")
        warn(notes[-1], BoundaryWarning)
    if lag is not None and lag.room(estimate.lam) <= 0:
        lower, upper = lag.bounds()
        notes.append(
            f"lambda = {estimate.lam:.4g} lies outside its range ({lower:.4g}, {upper:.4g}), to "
            "which GMM does not confine it. The instruments may be weak; try quadratic=True."
        )
        warn(notes[-1], InferenceWarning)
    return notes
