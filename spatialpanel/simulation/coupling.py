"""Simultaneous equations, in which responses are among each other's regressors.

With the responses of a period stacked, y = By + the rest. Block (g, g) of B is λ_g W, and block
(g, h) sums the coefficients of y_h and its spatial lags in equation g, each times its matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.system.equations import System
from spatialpanel.estimators.system.scope import feedback
from spatialpanel.formula.design import MAIN

#: A coefficient in B: the equation, the response, the matrices that lag it, and the value.
Link = tuple[int, int, Sequence[str], float]


class Coupling:
    """(I − B)⁻¹."""

    def __init__(self, system: System, values: Floats) -> None:
        self._design = system.models[0].design
        self._links, self._size = _links(system, values), system.size
        self._factors: dict[tuple[int, ...], Any] = {}
        self([np.zeros(len(self._design.y))] * self._size)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": {}}

    def __call__(self, rights: Sequence[Floats]) -> Floats:
        """Equations × rows."""
        out, panel = np.array(rights), self._design.panel
        for t in range(panel.n_periods):
            own = out[:, panel.span(t)]
            key = (own.shape[1], *(int(w.block_of[t]) for w in self._design.weights.values()))
            if key not in self._factors:
                self._factors[key] = self._factor(t, own.shape[1])
            own[:] = self._factors[key].solve(own.ravel()).reshape(own.shape)
        return out

    def _factor(self, t: int, n: int) -> Any:
        A = sparse.identity(self._size * n, format="csc")
        for g, h, keys, value in self._links:
            block = value * sparse.identity(n, format="csr")
            for weights in (self._design.weights[key] for key in keys):
                block = weights.blocks[weights.block_of[t]] @ block
            A = A - sparse.kron(sparse.coo_array(([1.0], ([g], [h])), (self._size,) * 2), block)
        try:
            return splu(sparse.csc_matrix(A))
        except RuntimeError:
            raise ModelError(
                "At these parameters the equations do not determine the responses: the system is "
                "singular. Change the coefficients of the responses in each other's equations."
            ) from None


def _links(system: System, values: Floats) -> list[Link]:
    responses = [model.design.response for model in system.models]
    links: list[Link] = [
        (g, g, (MAIN,), system.unpack(values, g)[1])
        for g, model in enumerate(system.models)
        if model.lag is not None
    ]
    for g, j in feedback(system):
        column = system.models[g].design.columns[j]
        if column.base not in responses:
            raise ModelError(
                f"{column.name} is made from another equation's response. To be simulated, that "
                "must enter as it is written on the left, or as a spatial lag of it."
            )
        value = float(system.unpack(values, g)[0][j])
        links.append((g, responses.index(column.base), column.spatial, value))
    return links
