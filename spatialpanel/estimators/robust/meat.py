"""The variance of scores that are linear and quadratic in the errors, under a kernel.

A score a′ε + ½ε′Mε is the sum over rows of a_i ε_i + ½ ε_i (Mε)_i, and the usual kernel sum of
these terms is consistent for its linear part. In the quadratic part each pair of rows is split
between two terms. The kernel sum reunites the halves only as far as K_ij says, and for
independent rows misses half the variance. The rest, ¼ Σ_gh (1 − K_gh)(ε_g′M_gh ε_h)² over pairs
of cells, is added here from probes. Unlike a martingale decomposition, this does not depend on
the order of the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import InferenceWarning, warn
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import is_exact, probe_count, signed_probes
from spatialpanel.estimators.robust.kernels import Kernel
from spatialpanel.estimators.robust.settings import Dependence
from spatialpanel.panel.codes import nested

#: A sandwich is noisy in itself, so more probes than this would be wasted.
MOST_PROBES = 64


def meat(
    model: Model,
    dependence: Dependence,
    scores: Floats,
    errors: Floats | None = None,
    quadratic: Sequence[Callable[[Floats], Floats]] = (),
) -> Floats:
    """The variance of the column sums of ``scores``, whose rows have mean zero.

    ``quadratic`` holds the symmetric M of as many last columns, as maps on matrices; their
    scores contain ½ ε_i (Mε)_i for ε = ``errors``.
    """
    total, q = np.zeros((scores.shape[1],) * 2), len(quadratic)
    for sign, kernel in dependence.kernels:
        total += sign * kernel.outer(scores)
        if q and errors is not None:
            total[-q:, -q:] += sign * _split_pairs(kernel, errors, quadratic, model.seed)
    return _semidefinite((total + total.T) / 2) * _lost_rows(model, dependence)


def _split_pairs(
    kernel: Kernel, errors: Floats, quadratic: Sequence[Callable[[Floats], Floats]], seed: int
) -> Floats:
    cells, rows = kernel.first.size * kernel.second.size, len(errors)
    exact = is_exact(cells, rows)
    colours, reach = kernel.colouring(4 * cells if exact else min(probe_count(rows), MOST_PROBES))
    spread = errors[:, None] * signed_probes(colours, seed)[kernel.cells]
    root = np.sqrt(1.0 - np.minimum(reach, 1.0))
    pairs = np.array(
        [(root * kernel.total(errors[:, None] * M(spread))).ravel() for M in quadratic]
    )
    return pairs @ pairs.T / 4


def _lost_rows(model: Model, dependence: Dependence) -> float:
    """Make up for the degrees of freedom of the fixed effects, as the classical σ² does."""
    if not model.restricted:
        return 1.0
    fixed, rows = model.fixed, model.design.panel.n_rows
    inside = tuple(
        effect
        for effect in fixed.effects
        if any(nested(effect.grouping.codes, codes) for codes in dependence.clusters)
    )
    free = fixed if len(inside) == len(fixed.effects) else FixedEffects(inside, fixed.panel)
    return (rows - free.rank) / (rows - fixed.rank)


def _semidefinite(matrix: Floats) -> Floats:
    scale = np.sqrt(np.abs(matrix.diagonal())) + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values[0] > -1e-8:
        return matrix
    warn(
        "The robust covariance was not positive semidefinite, so its negative eigenvalues were "
        "set to zero. Try another kernel or bandwidth, or fewer dimensions of clustering.",
        InferenceWarning,
    )
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * np.outer(scale, scale)
