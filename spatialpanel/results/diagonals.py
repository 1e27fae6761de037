"""The diagonal of a matrix that is known only through products.

diag UV′ = Σ_z (Uz)∘(Vz) over probes z with Σzz′ = I. Small problems use the columns of the
identity. Large ones use signed colourings (see ``estimators.probes``), with as many colours as
it takes to reproduce a sample of entries that are computed exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import InferenceWarning, warn
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import colour_graph

Map = Callable[[Floats], Floats]

#: The largest relative error among the sampled entries; a standard error has half of it.
TOLERANCE = 4e-3
#: The numbers in all probes up to which they are exact, and in the probes held at one time.
_EXACT, _BATCH = 10_000_000, 4_000_000
_COLOURS = (8, 16, 32, 64, 128, 256, 512, 1024)


@dataclass(frozen=True)
class Operator:
    """A linear map on the columns of a matrix, and its transpose."""

    forward: Map
    backward: Map

    @classmethod
    def of(cls, matrix: Sparse) -> Operator:
        return cls(matrix.dot, matrix.T.dot)

    @classmethod
    def symmetric(cls, function: Map) -> Operator:
        return cls(function, function)

    @property
    def T(self) -> Operator:
        return Operator(self.backward, self.forward)

    def __call__(self, values: Floats) -> Floats:
        return self.forward(values)

    def __matmul__(self, other: Operator) -> Operator:
        return Operator(lambda v: self(other(v)), lambda v: other.backward(self.backward(v)))

    def __add__(self, other: Operator) -> Operator:
        return Operator(lambda v: self(v) + other(v), lambda v: self.T(v) + other.T(v))

    def __sub__(self, other: Operator) -> Operator:
        return Operator(lambda v: self(v) - other(v), lambda v: self.T(v) - other.T(v))


IDENTITY = Operator.symmetric(lambda values: values)


@dataclass(frozen=True, eq=False)
class Cells:
    """Where each entry of a probe lies: at which node of a graph, and in which layer."""

    node: Integers
    layer: Integers
    graph: Callable[[], Sparse | None]  #: called only if colours are needed

    @classmethod
    def rows(cls, model: Model) -> Cells:
        panel = model.design.panel
        return cls(panel.unit, panel.period, lambda: model.unit_graph)

    @classmethod
    def levels(cls, model: Model, count: int, are_units: bool) -> Cells:
        graph = (lambda: model.unit_graph) if are_units else (lambda: None)
        return cls(np.arange(count), np.zeros(count, dtype=np.int64), graph)

    def colourings(self) -> Iterator[Integers]:
        """From few colours to many."""
        graph, layers = self.graph(), int(self.layer.max()) + 1
        nodes = int(self.node.max()) + 1 if graph is None else graph.shape[0]
        spread = cache(lambda count: colour_graph(graph, nodes, count))
        phases = {1, min(layers, 4), min(layers, 16), layers}
        for _, count, phase in sorted((c * p, c, p) for c in _COLOURS for p in phases):
            inside = spread(count)[self.node % nodes]
            colours = np.where(self.node < nodes, inside, self.node % count) * phase
            colours += self.layer % phase
            yield (np.cumsum(np.bincount(colours) > 0) - 1)[colours]


def choose_probes(
    U: Operator, V: Operator, size: int, cells: Cells, length: int, seed: int, floor: float = 0.0
) -> Sparse:
    """Probes for the ``size`` entries of diag UV′, when a product passes through ``length`` rows.

    Errors are relative to each entry, or to ``floor`` if that is larger.
    """
    order = len(cells.node)
    if order * length <= _EXACT or order <= 32:
        return sparse.eye_array(order, format="csc")
    generator = np.random.default_rng(seed)
    sample = generator.choice(size, min(size, int(np.clip(_EXACT // order, 8, 32))), replace=False)
    picks = sparse.csc_array(indicators(sample, size).T)
    left, right = (np.hstack([M.T(z) for z in batches(picks, length)]) for M in (U, V))
    exact = np.einsum("ij,ij->j", left, right)
    scale = np.maximum(np.abs(exact), max(floor, 1e-6 * np.abs(exact).max(), 1e-300))
    signs = generator.choice([-1.0, 1.0], order)
    for colours in cells.colourings():
        probes = indicators(colours, int(colours.max()) + 1, signs)
        error = np.abs(np.einsum("ij,ij->j", probes.T @ left, probes.T @ right) - exact) / scale
        if error.max() <= TOLERANCE:
            break
    else:
        warn(
            "Dependence reaches so far that the values for single rows or units are approximate, "
            f"with errors of about {error.max():.1%}.",
            InferenceWarning,
        )
    return sparse.csc_array(probes)


def probed_diagonal(U: Operator, V: Operator, probes: Sparse, length: int) -> Floats:
    total = np.zeros(())
    for z in batches(probes, length):
        left = U(z)
        total = total + np.einsum("ij,ij->i", left, left if V is U else V(z))
    return total


def product_diagonal(
    U: Operator, V: Operator, size: int, cells: Cells, length: int, seed: int, floor: float = 0.0
) -> Floats:
    """diag UV′; the arguments are those of `choose_probes`."""
    return probed_diagonal(U, V, choose_probes(U, V, size, cells, length, seed, floor), length)


def batches(probes: Sparse, length: int) -> Iterator[Floats]:
    width = max(1, _BATCH // length)
    for start in range(0, probes.shape[1], width):
        yield probes[:, start : start + width].toarray(order="F")
