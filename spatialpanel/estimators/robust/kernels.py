"""Which rows' scores may be correlated, as a kernel K over groups of rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.algebra import indicators

#: Each falls from 1 at z = 0, and is cut off beyond z = 1.
SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "bartlett": lambda z: 1.0 - z,
    "parzen": lambda z: np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3),
    "epanechnikov": lambda z: 1.0 - z**2,
    "uniform": np.ones_like,
}


@dataclass(frozen=True, eq=False)
class Dimension:
    """Groups of rows, such as units or periods, with weights between them."""

    codes: Integers  #: each row's group
    weights: Sparse  #: groups × groups, symmetric, with ones on the diagonal
    #: Colours for the groups, given how many may be used; like colours should be far apart.
    colours: Callable[[int], Integers] | None = None

    @classmethod
    def apart(cls, codes: Integers, colours: Callable[[int], Integers] | None = None) -> Dimension:
        """Independent groups."""
        return cls(codes, sparse.eye_array(int(codes.max()) + 1, format="csr"), colours)

    @property
    def size(self) -> int:
        return self.weights.shape[0]

    def colouring(self, count: int) -> tuple[Integers, Floats]:
        """The groups' colours, and each group's largest weight on any group of each colour."""
        colours = np.arange(self.size, dtype=np.int64) % count
        if self.colours is not None and self.size > count:
            colours = self.colours(count)
        entries, reach = self.weights.tocoo(), np.zeros((self.size, int(colours.max()) + 1))
        np.maximum.at(reach, (entries.row, colours[entries.col]), entries.data)
        return colours, reach


class Kernel:
    """K = K_first ⊗ K_second, on the cells in which two dimensions cross."""

    def __init__(self, first: Dimension, second: Dimension | None = None) -> None:
        self.first = first
        self.second = second or Dimension.apart(np.zeros_like(first.codes))
        self.cells = first.codes * self.second.size + self.second.codes
        self._sum = indicators(self.cells, first.size * self.second.size).T

    def total(self, values: Floats) -> Floats:
        """Sums over the rows of each cell."""
        return self._sum @ values

    def outer(self, scores: Floats) -> Floats:
        """Σ_ij K_ij s_i s_j′ for scores with a row for each row of the panel."""
        totals = self.total(scores)
        a, b, k = self.first.size, self.second.size, scores.shape[1]
        smooth = (self.first.weights @ totals.reshape(a, b * k)).reshape(a, b, k)
        smooth = self.second.weights @ smooth.transpose(1, 0, 2).reshape(b, a * k)
        return totals.T @ smooth.reshape(b, a, k).transpose(1, 0, 2).reshape(a * b, k)

    def colouring(self, count: int) -> tuple[Integers, Floats]:
        """As for a dimension, over the cells."""
        phases = min(self.second.size, count if self.first.size == 1 else max(1, count // 4))
        across, far = self.first.colouring(max(1, count // phases))
        along, late = self.second.colouring(phases)
        return (across[:, None] * late.shape[1] + along).ravel(), np.asarray(
            np.kron(far, late), float
        )


def time_weights(clock: Integers, lags: float, shape: str) -> Sparse:
    """Weights between periods that reach zero one step after ``lags`` (Newey and West 1987)."""
    apart = np.abs(clock[:, None] - clock)
    return sparse.csr_array(np.where(apart <= lags, SHAPES[shape](apart / (lags + 1.0)), 0.0))
