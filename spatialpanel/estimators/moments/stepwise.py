"""Generalised spatial 2SLS: residuals, then the errors' parameters, then 2SLS on whitened data."""

from __future__ import annotations

from functools import partial

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.moments.checks import instrument_tests, remarks
from spatialpanel.estimators.moments.components import Components
from spatialpanel.estimators.moments.iv import Regression
from spatialpanel.estimators.moments.regress import Data, generalised
from spatialpanel.estimators.moments.report import Found
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.moments.strata import entangles
from spatialpanel.estimators.moments.transform import Transform
from spatialpanel.estimators.robust.meat import meat
from spatialpanel.estimators.robust.settings import Dependence
from spatialpanel.estimators.sample import stack


def stepwise(
    data: Data,
    components: Components | None,
    estimator: str,
    dependence: Dependence | None,
) -> Found:
    rows = data.rows
    model, panel = rows.model, rows.model.design.panel
    transform = Transform(rows) if components is None else components.transform
    fit = generalised(data, transform, estimator)
    free = panel.n_units if estimator == "between" else panel.n_rows - rows.absorbed.rank
    if free <= len(fit.regressors):
        raise ModelError(
            f"The between estimator has {len(fit.regressors)} coefficients but only {free} units. "
            "Use fewer terms, or another estimator."
        )
    scale = _scale(rows, fit, components, free)
    dummies = rows.dummies.shape[1]
    delta, gain = fit.coefficients[dummies:], fit.gain[len(fit.gain) - len(rows.order) :]
    u = rows.residuals(delta)
    if dummies:
        u -= rows.dummies @ fit.coefficients[:dummies]
    if rows.absorbed:
        u = _without_effects(transform, fit, u)
    if dependence is None:
        covariance = _classical(fit, gain, scale, components)
    else:
        errors = transform.whiten(u) if estimator == "between" else fit.residuals
        covariance = _sandwich(rows, fit.expand(gain.T), errors, components, dependence)
    names = rows.names[rows.exogenous.shape[1] :]
    variance = None if dependence is None else partial(meat, model, dependence)
    tests = instrument_tests(fit, names, free, variance)
    notes = remarks(tests, len(names) + (len(fit.instruments) > len(fit.regressors)))
    name = "classical" if dependence is None else dependence.name
    title = _title(rows, estimator)
    if components is None:
        return Found(title, delta, covariance, name, scale, u, tests, notes)
    ratios = zip(model.errors.parameters, components.ratios, strict=False)
    return Found(
        title,
        np.concatenate([delta, components.theta]),
        covariance,
        name,
        components.sigma2,
        u,
        tests,
        notes,
        at_edge=("rho",) if components.minimum.at_edge else (),
        negative={parameter.name: float(ratio) for parameter, ratio in ratios if ratio < 0},
        converged=components.converged,
        entangled=dependence is not None
        and rows.M is not None
        and entangles(rows, next(iter(components.steps))),
    )


def _without_effects(transform: Transform, fit: Regression, u: Floats) -> Floats:
    """u less the absorbed effects, estimated by GLS: F⁻¹PFu, which is not always demeaning."""
    rows = transform.rows
    rows.projector(rows.absorbed)(u[:, None])
    if rows.M is None or (rows.regular and rows.absorbed.roles == {"unit"}):
        return u
    if not rows.regular or rows.M.row_sum is None or rows.model.errors.spec.spatial != "sar":
        return transform.unfilter(fit.residuals)
    # P takes only the period means off Fu, and F⁻¹ divides a constant by 1 − ρc for M1 = c1.
    M, rho = rows.matrix(rows.M), transform.rho
    periods = u.reshape(-1, M.shape[0])
    means = periods @ M.sum(axis=0) / M.shape[0]
    periods += rho * means[:, None] / (1 - rho * rows.M.row_sum)
    return periods.ravel()


def _title(rows: Rows, estimator: str) -> str:
    instrumented = bool(rows.endogenous.size)
    if estimator == "between":
        name = "Between 2SLS" if instrumented else "Between"
    elif instrumented:
        name = estimator.upper() if rows.model.design.random else "2SLS"
    else:
        return "GM" if rows.model.errors.parameters else "Least-squares"
    return name if rows.M is None else f"GM {name}"


def _scale(rows: Rows, fit: Regression, components: Components | None, free: int) -> float:
    """The σ² of the classical covariance: as in splm, the moments' or the last regression's."""
    model = rows.model
    if components and rows.M is not None and (model.design.random or rows.endogenous.size):
        return components.sigma2
    count = free - len(fit.regressors)
    if model.fixed and not model.restricted:
        count = model.design.panel.n_rows - len(rows.order)
    return fit.squares(fit.combination) / count


def _classical(
    fit: Regression, gain: Floats, scale: float, components: Components | None
) -> Floats:
    """δ̂ − δ is linear in η, and θ̂ − θ is linear plus quadratic; the two parts are uncorrelated."""
    own = scale * gain @ gain.T
    if components is None:
        return own
    linear = components.linear()
    across = np.sqrt(scale * components.sigma2) * gain @ fit.project(linear)
    theta = components.variance() + components.sigma2 * linear.T @ linear
    return np.block([[own, across], [across.T, theta]])


def _sandwich(
    rows: Rows,
    influence: Floats,
    errors: Floats,
    components: Components | None,
    dependence: Dependence,
) -> Floats:
    if components is None:
        return meat(rows.model, dependence, influence * errors[:, None])
    scores = stack([influence, components.linear()]) * errors[:, None]
    if not rows.model.design.random:
        errors = next(iter(components.steps)).project(errors)
    root = components.transform.root

    def quadratic(j: int, values: Floats) -> Floats:
        return 2 * root(components.quadratic(j, root(values)))

    forms = [partial(quadratic, j) for j in range(len(components.theta))]
    for j, form in enumerate(forms, start=influence.shape[1]):
        terms = errors * form(errors) / 2
        scores[:, j] += terms - terms.mean()
    return meat(rows.model, dependence, scores, errors, forms)
