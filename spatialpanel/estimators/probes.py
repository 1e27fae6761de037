"""Probe vectors z with Σ z′Mz ≈ tr M.

Each probe holds random signs on the rows of one colour, so the only error comes from entries
of M between rows of the same colour. Spatial multipliers decay along the weights' graph and
the colouring keeps such rows far apart. With a colour for every row the trace is exact.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spatialpanel._core.colour import spread_colours
from spatialpanel._typing import Floats, Integers, Sparse

#: Matrices up to this order are probed exactly.
EXACT_ORDER = 1_500
#: Beyond it, the probes together hold about this many numbers.
_ENTRIES = 2_000_000
_FEWEST = 16


def probe_count(rows: int) -> int:
    """How many probes of this length are affordable."""
    return max(_FEWEST, _ENTRIES // rows)


def is_exact(order: int, rows: int) -> bool:
    """Whether ``order`` probes, each as long as ``rows`` on its way, are affordable."""
    return (order * rows <= 4 * EXACT_ORDER**2 and order <= EXACT_ORDER) or order <= _FEWEST


def colour_graph(graph: Sparse | None, size: int, count: int) -> Integers:
    """At most ``count`` colours for the nodes, spread out over ``graph``."""
    if graph is None or size <= count:
        return np.arange(size, dtype=np.int64) % count
    graph = sparse.csr_array(graph)
    return spread_colours(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), count)


def signed_probes(colours: Integers, seed: int) -> Floats:
    """One column for each colour."""
    size = len(colours)
    probes = np.zeros((size, int(colours.max()) + 1), order="F")
    probes[np.arange(size), colours] = np.random.default_rng(seed).choice([-1.0, 1.0], size)
    return probes
