"""The rows on which the sampler for Student's errors works.

With c̃ = (−β, −λ, 1) and a the levels of all effects, the innovations are

    e = (Z − ρMZ) c̃ − (E − ρF) a,

where F = ME for effects outside the errors' process and 0 for those inside. Each level of a
random effect adds the row e = a, of weight 1/φ.

Drawn in turn, a and the coefficients would barely move: the intercept is known only together with
the effects' mean. So a is measured from its best linear predictor. That shift changes no density,
takes the effects' part out of Z, and leaves the two blocks nearly independent.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.algebra import Factoriser, indicators
from spatialpanel.estimators.likelihood import Solution
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack

#: The mean and s.d. of the normal prior of log(ν − 2), which puts 95% on ν from 2.4 to 60. The
#: usual gamma(2, 0.1) has so little below 5 that it pulls ν far up on a few hundred rows.
PRIOR = (1.6, 1.25)
_FIRST_NU = 8.0


@dataclass(frozen=True, eq=False)
class Rows:
    """The data's rows, and then those of the random effects' priors."""

    columns: Floats  #: the shifted regressors times ``basis``⁻¹; with ρ, then their lags
    basis: Floats  #: upper triangular, with a last column for the response
    start: Floats  #: the coefficients at which ``plain`` and ``lagged`` hold
    plain: Floats
    lagged: Floats
    #: E and F by columns, on one pattern. The random effects come first.
    pointers: Integers
    indices: Integers
    direct: Floats
    spread: Floats
    ends: Integers  #: random effect t has the columns from ``ends[t]`` to ``ends[t + 1]``
    sizes: Floats  #: the mean number of rows in a level of each
    phi: Floats
    nu: float
    learn: bool  #: ν is drawn
    prior: tuple[float, float] = PRIOR


def absorbs_filter(model: Model) -> bool:
    """Whether the unit effects α can be drawn as (I − ρM)α, which costs the errors' Jacobian
    one period and makes them independent of each other."""
    fixed = model.fixed
    return bool(model.errors.separable and fixed and fixed.dummies[0].grouping.role == "unit")


def student_rows(peak: Solution, order: Integers, start: Floats, nu: float | None) -> Rows:
    """``order`` arranges the columns of [X, Wy, y], and ``start`` is in that order."""
    model, theta, design = peak.model, peak.covariance.theta, peak.model.design
    n, M = design.panel.n_rows, model.errors.weights
    levels = np.array([len(e.grouping.levels) for e in design.random], dtype=np.int64)
    count = int(levels.sum())
    phi = np.maximum(np.array(theta.phi, dtype=float), 0.1 * levels / n)
    weights = np.concatenate([np.ones(n), np.repeat(1 / phi, levels)])
    root = np.ones(n) if design.row_weights is None else np.sqrt(design.row_weights)
    # It scales the data's rows, and adds empty ones for the priors.
    extend = sparse.diags_array(root, shape=(n + count, n), format="csr")

    lags = [] if model.lag is None else [model.lag.lag(design.y)]
    Z = model.fixed.demeaned(stack([design.X, *lags, design.y])[:, order])
    Z, lagged = extend @ Z, extend @ (0 * Z if M is None else M.lag(Z))
    E, outside = _dummies(model)
    F = extend @ (0 * E if M is None else M.matrix @ E @ sparse.diags_array(outside * 1.0))
    own = np.arange(count)
    E = extend @ E - sparse.csr_array((np.ones(count), (n + own, own)), shape=F.shape)
    predict = partial(_predictor, weights)
    if M is not None and not outside.all():  # Here the predictor can follow ρ.
        inside = E[:, np.flatnonzero(~outside)]
        Z, lagged = (part - inside @ predict(inside, part) for part in (Z, lagged))
    if E.shape[1]:
        shift = predict(E - theta.rho * F, Z - theta.rho * lagged)
        Z, lagged = Z - E @ shift, lagged - F @ shift

    basis = np.eye(len(order))
    basis[:-1, :-1] = triangle(np.asfortranarray((Z - theta.rho * lagged)[:, :-1]), weights)
    inverse, combination = np.linalg.inv(basis[:-1, :-1]), np.append(-start, 1.0)
    both = sparse.csc_array(E + 1j * F)
    if model.fixed:
        spare = _redundant(model)
        spare = spare if M is None else spare + 1j * (M.matrix @ spare)
        both = sparse.csc_array(sparse.hstack([both, extend @ spare]))
    both.eliminate_zeros()
    return Rows(
        columns=stack([part[:, :-1] @ inverse for part in (Z, lagged)[: 1 + (M is not None)]]),
        basis=basis,
        start=start,
        plain=Z @ combination,
        lagged=lagged @ combination,
        pointers=both.indptr.astype(np.int64),
        indices=both.indices.astype(np.int64),
        direct=both.data.real.copy(),
        spread=both.data.imag.copy(),
        ends=np.concatenate([[0], np.cumsum(levels)]).astype(np.int64),
        sizes=n / levels,
        phi=phi,
        nu=_FIRST_NU if nu is None else nu,
        learn=nu is None,
    )


def _dummies(model: Model) -> tuple[Sparse, np.ndarray]:
    """Those of the random and then the fixed effects, and which are outside the errors' process."""
    design = model.design
    parts = [indicators(e.grouping.codes, len(e.grouping.levels)) for e in design.random]
    outside = [np.full(len(e.grouping.levels), e.spatial == "none") for e in design.random]
    if model.fixed:
        parts.append(model.fixed.matrix)
        outside.append(np.arange(model.fixed.rank) >= design.panel.n_units * absorbs_filter(model))
    if not parts:
        return sparse.csr_array((design.panel.n_rows, 0)), np.zeros(0, dtype=bool)
    return sparse.csr_array(sparse.hstack(parts)), np.concatenate(outside)


def _redundant(model: Model) -> Sparse:
    """Further directions to move the fixed effects in, which one level at a time would take very
    long to follow. They are the levels that D's basis leaves out, in which an outlier would trap
    the chain; and a shift of every level at once, which the errors' filter all but removes."""
    fixed = model.fixed
    pairs = zip(fixed.dummies, fixed.kept, strict=True)
    parts = [d.matrix[:, np.flatnonzero(~kept & (d.squares > 0))] for d, kept in pairs]
    filtered = model.errors.weights is not None and not absorbs_filter(model)
    if filtered and any(d.slope is None for d in fixed.dummies):
        parts.append(sparse.csr_array(np.ones((fixed.panel.n_rows, 1))))
    return sparse.csr_array(sparse.hstack(parts))


def _predictor(weights: Floats, E: Sparse, values: Floats) -> Floats:
    """The weighted least-squares coefficients of ``values`` on E."""
    weighted = sparse.diags_array(weights) @ E
    return Factoriser()(sparse.csr_array(E.T @ weighted)).solve(weighted.T @ values)
