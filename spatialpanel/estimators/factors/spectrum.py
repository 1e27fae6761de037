"""Traces of functions of W as short sums: tr g(W) ≈ Σ weight · g(node)."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.estimators.probes import colour_graph, signed_probes

#: Up to this many units the nodes are the eigenvalues.
_DENSE = 600
_STEPS = 40
#: Probes times units. The traces are then good to a few parts in a thousand of N.
_ENTRIES = 100_000


def spectral_rule(W: Sparse, seed: int) -> tuple[Any, Any]:
    """Nodes and weights, which may be complex."""
    n = W.shape[0]
    if n <= _DENSE:
        return np.linalg.eigvals(W.toarray()), np.ones(n)
    probes = signed_probes(colour_graph(W + W.T, n, min(64, -(-_ENTRIES // n))), seed)
    nodes, weights = zip(*(_arnoldi(W, z) for z in probes.T if z.any()), strict=True)
    return np.concatenate(nodes), np.concatenate(weights)


def _arnoldi(W: Sparse, z: Floats) -> tuple[Any, Any]:
    """The rule for z′g(W)z that is exact for polynomials of degree below ``_STEPS``."""
    basis, H = np.empty((_STEPS + 1, len(z))), np.zeros((_STEPS + 1, _STEPS))
    basis[0] = z / np.linalg.norm(z)
    for j in range(_STEPS):
        v = W @ basis[j]
        for _ in range(2):
            parts = basis[: j + 1] @ v
            v -= parts @ basis[: j + 1]
            H[: j + 1, j] += parts
        H[j + 1, j] = np.linalg.norm(v)
        if H[j + 1, j] <= 1e-10 * np.abs(H).max():
            break
        basis[j + 1] = v / H[j + 1, j]
    nodes, vectors = np.linalg.eig(H[: j + 1, : j + 1])
    return nodes, (z @ z) * vectors[0] * np.linalg.solve(vectors, np.eye(j + 1)[0])
