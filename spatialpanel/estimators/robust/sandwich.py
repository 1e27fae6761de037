"""The variance of the likelihood's scores when the errors do not have the model's covariance.

Scores are in the order of ``Information``. With Ω_j as in ``traces``, that of a covariance
parameter is ½ u′ΠΩ_jΠu/σ² less its mean, and λ's adds a term linear in u.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.estimators.information import Information
from spatialpanel.estimators.likelihood import Solution
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import is_exact, probe_count, signed_probes
from spatialpanel.estimators.probing import row_colours
from spatialpanel.estimators.robust.meat import MOST_PROBES, meat
from spatialpanel.estimators.robust.settings import Dependence
from spatialpanel.estimators.robust.whiten import Whitener
from spatialpanel.estimators.sample import stack
from spatialpanel.estimators.traces import (
    Map,
    covariance_derivatives,
)
from spatialpanel.panel.codes import nested


def instruments(solution: Solution, found: Information) -> Floats:
    """The columns a of the scores' linear parts a′Πu/σ², less their fit on the fixed effects."""
    k = len(solution.beta)
    inverse = linalg.solve_triangular(solution.triangle[:k, :k], np.eye(k)) if k else np.eye(0)
    columns = [solution.sample.combine(inverse)]
    columns += [] if found.instrument is None else [found.instrument]
    return solution.residual(stack(columns))


def solution_derivatives(solution: Solution) -> list[Map]:
    at = solution.lam, solution.theta, solution.axes, solution.covariance
    return covariance_derivatives(solution.model, *at)


def all_row_probes(solution: Solution) -> Floats:
    model = solution.model
    rows = model.design.panel.n_rows
    count = rows if is_exact(rows, rows) else min(probe_count(rows), MOST_PROBES)
    return signed_probes(row_colours(model, True, strata=False, count=count), model.seed)


def quadratic_forms(model: Model, whiten: Whitener, derivatives: list[Map]) -> list[Map]:
    """The M of each score ½ ε′Mε, for these Ω_j and then for log σ².

    Near a pole, Ω_j is large along the periods' means. Period effects take that part out of the
    score, but not out of the rows' shares in it, where it would count as variance.
    """
    panel = model.design.panel
    timed = any(
        effect.slope is None and nested(effect.grouping.codes, panel.period)
        for effect in model.fixed.effects
    )

    def centred(values: Floats) -> Floats:
        if not timed:
            return values
        means = np.add.reduceat(values, panel.starts[:-1]) / np.diff(panel.starts)[:, None]
        return np.asarray(values - means[panel.period])

    def whitened(derivative: Map, values: Floats) -> Floats:
        return whiten(centred(derivative(centred(whiten.transposed(values)))))

    return [*(partial(whitened, d) for d in derivatives), lambda values: values]


def kernel_meat(solution: Solution, found: Information, dependence: Dependence) -> Floats:
    model, sigma = solution.model, np.sqrt(solution.sigma2)
    whiten = Whitener(solution.covariance)
    errors = whiten(solution.residuals) / sigma
    scores = np.zeros((len(errors), len(found.variance)))
    linear = instruments(solution, found)
    if linear.size:
        scores[:, : linear.shape[1]] = whiten(linear) * errors[:, None] / sigma
    derivatives = solution_derivatives(solution)
    if not derivatives:
        return meat(model, dependence, scores)
    quadratic = quadratic_forms(model, whiten, derivatives)
    # The residuals are Qε for a projector Q, so ε_i (Mε)_i has the mean (MQ)_ii.
    z = all_row_probes(solution)
    projected = z
    if model.fixed:
        projected = whiten(solution.residual(solution.covariance.apply(whiten.transposed(z))))
    for j, M in enumerate(quadratic, start=len(solution.beta)):
        terms = errors * M(errors[:, None])[:, 0] - np.einsum("ij,ij->i", z, M(projected))
        scores[:, j] += terms / 2
    return meat(model, dependence, scores - scores.mean(axis=0), errors, quadratic)
