"""GMM on linear and quadratic moments together (Lin and Lee 2010).

The moments are H′ε and ε′Aε for matrices A with zero diagonals, made from W and M. They hold
whatever the variances of independent errors are, and the quadratic ones identify λ even when
the regressors explain nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.algebra import independent
from spatialpanel.estimators.moments import strata
from spatialpanel.estimators.moments.checks import distance, overidentification, remarks
from spatialpanel.estimators.moments.columns import Table
from spatialpanel.estimators.moments.conditions import (
    Condition,
    inverse_root,
    normal_variance,
    robust_variance,
    spatial_forms,
)
from spatialpanel.estimators.moments.forms import Form
from spatialpanel.estimators.moments.iv import Regression
from spatialpanel.estimators.moments.minimise import INSIDE, left_inverse
from spatialpanel.estimators.moments.regress import Data, check_rank
from spatialpanel.estimators.moments.report import Found
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.moments.transform import Transform
from spatialpanel.estimators.robust.meat import meat
from spatialpanel.estimators.robust.settings import Dependence
from spatialpanel.estimators.sample import stack


@dataclass(frozen=True, eq=False)
class Problem:
    """The moments as functions of x = (d, ρ), on well-scaled columns.

    δ = ``origin`` + ``basis`` · d, where ``origin`` is the least-squares fit and ``basis`` makes
    the regressors orthogonal. It is upper triangular, so λ depends on the last of d alone.
    """

    origin: Floats
    basis: Floats
    unit: float  #: the scale of the errors, by which ``columns`` are divided
    columns: Floats  #: regressors and the residuals at ``origin``; with spatial errors, their lags
    instruments: Floats  #: orthonormal
    conditions: list[Condition]  #: with each A centred, so that tr PA = 0
    hollow: list[Condition]  #: the same before centring
    linear: Floats
    grams: Floats

    def weights(self, x: Floats) -> tuple[Floats, Floats]:
        """ε = ``columns`` · c: that c, and its derivative in x."""
        k = len(self.origin)
        c, slopes = np.append(-x[:k], 1.0), -np.eye(k + 1, k)
        if len(x) == k:
            return c, slopes
        both = np.block([[slopes, np.zeros((k + 1, 1))], [-x[k] * slopes, -c[:, None]]])
        return np.concatenate([c, -x[k] * c]), both

    def moments(self, x: Floats) -> Floats:
        c = self.weights(x)[0]
        return np.concatenate([self.linear @ c, self.grams @ c @ c])

    def slopes(self, x: Floats) -> Floats:
        c, slopes = self.weights(x)
        return np.vstack([self.linear, 2 * self.grams @ c]) @ slopes

    def errors(self, x: Floats) -> Floats:
        return self.columns @ self.weights(x)[0]


def joint(data: Data, dependence: Dependence | None) -> Found:
    rows = data.rows
    stratum = strata.within(rows)
    problem, normal = _problem(data, stratum)
    count, k = problem.instruments.shape[1], len(problem.origin)
    free = stratum.rank - k

    def classical(sigma2: float) -> Floats:
        return linalg.block_diag(sigma2 * np.eye(count), sigma2**2 * normal)

    x, _, _ = _minimise(rows, problem, inverse_root(classical(1.0)))
    e = problem.errors(x)
    variance = classical(float(e @ e) / free)
    if dependence is not None:
        scores = problem.instruments * e[:, None]
        white = scores.T @ scores * len(e) / stratum.rank
        variance = linalg.block_diag(white, robust_variance(problem.hollow, e))
    root = inverse_root(variance)
    x, at_edge, converged = _minimise(rows, problem, root)
    e, slopes = problem.errors(x), problem.slopes(x)
    sigma2 = float(e @ e / free)
    variance = classical(sigma2) if dependence is None else _meat(rows, problem, e, dependence)
    scaling = linalg.block_diag(problem.basis, np.eye(len(x) - k))
    gain = scaling @ left_inverse(root @ slopes, bool(at_edge)) @ root
    delta, extra = problem.origin + problem.basis @ x[:k], len(variance) - len(x)
    statistic = distance(problem.moments(x), slopes, variance)
    tests = overidentification(statistic, extra, robust=dependence is not None)
    return Found(
        "GMM",
        np.concatenate([delta, x[k:]]),
        gain @ variance @ gain.T,
        "classical" if dependence is None else dependence.name,
        sigma2 * problem.unit**2,
        _residuals(Transform(rows, *x[k:]), delta),
        tests,
        remarks(tests, int(extra > 0)),
        entangled=dependence is not None and strata.entangles(rows, stratum),
        at_edge=at_edge,
        converged=converged,
    )


def _conditions(rows: Rows, stratum: strata.Stratum) -> tuple[list[Condition], ...]:
    """W, W² and with spatial errors M and M′M, as they are and centred; none that repeats."""
    assert rows.model.lag is not None
    W = rows.matrix(rows.model.lag)
    forms = [*spatial_forms(W, hollow=True, square=W @ W).values()]
    if rows.M is not None:
        forms += spatial_forms(rows.matrix(rows.M), hollow=True).values()
    hollow, eye = [Condition(stratum, A) for A in forms], Form(W.shape[0])
    # Period effects correlate the units' residuals a little, which gives ε′Aε a mean.
    return hollow, [Condition(stratum, c.A - c.expected(eye) * eye) for c in hollow]


def _problem(data: Data, stratum: strata.Stratum) -> tuple[Problem, Floats]:
    """The problem, and the variance of its quadratic moments for standard errors."""

    def project(values: Floats) -> None:
        values[:] = stratum.project(values)

    rows = data.rows
    fit, k = data.within(project), len(rows.order)
    check_rank(rows, fit)
    if len(fit.regressors) < k or stratum.rank <= k:
        raise ModelError(
            f"Once the fixed effects and their spatial lags are removed, {listing(rows.names)} "
            "are collinear. Use fewer effects or regressors, or method='ml'."
        )
    r = np.linalg.qr(fit.r[:, [*fit.regressors, -1]])[1]
    origin, unit = linalg.solve_triangular(r[:k, :k], r[:k, k]), abs(r[k, k]) / stratum.rank**0.5
    basis = linalg.solve_triangular(r[:k, :k], np.diag(np.sign(r.diagonal()[:k]))) * abs(r[k, k])
    columns = stack([stack([rows.exogenous, rows.endogenous]) @ basis, rows.residuals(origin)])
    columns /= unit
    columns = stratum.project(columns if rows.M is None else stack([columns, rows.lag(columns)]))
    instruments = fit.expand(np.eye(len(fit.instruments)))
    hollow, centred = _conditions(rows, stratum)
    normal = normal_variance(centred, [Form(stratum.form.size)] * len(centred))
    spectrum, vectors = np.linalg.eigh(normal)
    floor = 1e-5 * np.sqrt(np.abs(normal.diagonal()))
    kept = independent((vectors * np.sqrt(spectrum.clip(0))).T, range(len(normal)), floor)
    hollow, centred = ([members[j] for j in kept] for members in (hollow, centred))
    grams = np.array([c.scale * columns.T @ strata.apply(c.A, columns) for c in centred])
    linear = instruments.T @ columns
    problem = Problem(origin, basis, unit, columns, instruments, centred, hollow, linear, grams)
    return problem, normal[np.ix_(kept, kept)]


def _minimise(rows: Rows, problem: Problem, root: Floats) -> tuple[Floats, list[str], bool]:
    """x, the parameters at an edge, and whether the search converged."""
    from scipy.optimize import least_squares

    k = len(problem.origin)
    lags = [lag for lag in (rows.model.lag, rows.M) if lag is not None]
    for wide in (False, True):
        ends = INSIDE * np.array([lag.bounds(wide) for lag in lags])
        ends[0] = (ends[0] - problem.origin[-1]) / problem.basis[-1, -1]
        lower, upper = np.vstack([np.tile([-np.inf, np.inf], (k - 1, 1)), ends]).T
        best = min(
            (
                least_squares(
                    lambda x: root @ problem.moments(x),
                    start,
                    lambda x: root @ problem.slopes(x),
                    (lower, upper),
                    ftol=1e-13,
                    xtol=1e-11,
                    gtol=1e-11,
                )
                for start in _starts(problem, root, ends)
            ),
            key=lambda found: found.cost,
        )
        near = np.abs(best.x[k - 1 :, None] - ends) < 1e-6 * np.diff(ends)
        if not near[:, 0].any():
            break  # only the side of the negative eigenvalues can reach further
    edge = [name for name, sides in zip(("lambda", "rho"), near, strict=False) if sides.any()]
    return best.x, edge, bool(best.success)


def _starts(problem: Problem, root: Floats, ends: Floats) -> list[Floats]:
    """The best of a grid over λ and ρ; with both, also the best with their roles swapped."""
    k, count = len(problem.origin) - 1, len(problem.linear)
    found = []
    for point in product(*(np.linspace(low, high, 15)[1:-1] for low, high in ends)):
        x = np.concatenate([np.zeros(k), point])
        if k:
            slopes, moments = problem.slopes(x)[:count, :k], problem.moments(x)[:count]
            x[:k] = -np.linalg.lstsq(slopes, moments, rcond=None)[0]
        place = (x[k:] - ends[:, 0]) / np.diff(ends)[:, 0]
        found.append((float(np.square(root @ problem.moments(x)).sum()), place[0] > place[-1], x))
    found.sort(key=lambda entry: -entry[0])
    return list({side: x for _, side, x in found}.values())


def _meat(rows: Rows, problem: Problem, errors: Floats, dependence: Dependence) -> Floats:
    forms = [partial(strata.apply, 2 * c.scale * c.A) for c in problem.conditions]
    scores = stack([problem.instruments, *(form(errors) / 2 for form in forms)]) * errors[:, None]
    return meat(rows.model, dependence, scores, errors, forms)


def _residuals(transform: Transform, delta: Floats) -> Floats:
    """u, with the fixed effects estimated by GLS."""
    rows = transform.rows
    blocks = [transform.filter(b) for b in (rows.dummies, rows.residuals(delta)[:, None])]
    table = Table.of(rows, blocks, rows.absorbed)
    fit = Regression.run(table.within(table.pick(blocks)), rows.dummies.shape[1], 0)
    return transform.unfilter(fit.residuals)
