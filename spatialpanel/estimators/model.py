"""A design with everything that estimators derive from it once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.identification import check_identified
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.estimators.structure import ErrorStructure
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.linalg import SpatialFilter
from spatialpanel.linalg.memory import memory_limit

LAMBDA = Parameter("lambda", "lag", "spatial lag of the response, y = lambda W y + ...")


@dataclass(frozen=True, eq=False)
class Model:
    """y = λWy + Xβ + Dα + u, with Cov u = σ²Ω(θ). Nothing is factorised until it is needed."""

    design: Design
    fixed: FixedEffects
    lag: SpatialLag | None  #: None without ``W(y)``
    errors: ErrorStructure
    correction: str
    seed: int

    @classmethod
    def build(
        cls, design: Design, error: ErrorSpec, correction: str, logdet: str, seed: int
    ) -> Model:
        _check_memory(design)
        fixed = FixedEffects(design.fixed, design.panel, design.row_weights)
        check_identified(design, error, fixed)
        main, second = design.weights.get(MAIN), design.error_weights
        lag = error_lag = unit_lag = None
        if design.spatial_lag and main is not None:
            lag = SpatialLag.build(main, logdet, seed)
        if second is not None and isinstance(error.spatial, str):
            error_lag = lag if lag and second is main else SpatialLag.build(second, logdet, seed)
        own = any(effect.spatial == "own" for effect in design.random)
        if own and second is not None and second.whole is not None:
            if error_lag is not None and design.panel.balanced:
                unit_lag = error_lag.period
            else:
                unit_lag = SpatialLag.of(SpatialFilter(second.whole, logdet, seed))
        errors = ErrorStructure(design, error, fixed, error_lag, unit_lag)
        return cls(design, fixed, lag, errors, correction, seed)

    @property
    def restricted(self) -> bool:
        """The likelihood is that of the rows with the fixed effects transformed away."""
        return self.correction == "auto" and bool(self.fixed)

    @property
    def n_effective(self) -> int:
        """The rows that the likelihood counts."""
        return self.design.panel.n_rows - (self.fixed.rank if self.restricted else 0)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The regressors, ``lambda`` and θ. A regressor named like the others gets backticks."""
        others = ((LAMBDA,) if self.lag else ()) + self.errors.parameters
        taken = {p.name for p in others}
        names = [f"`{c.name}`" if c.name in taken else c.name for c in self.design.columns]
        return (*(Parameter(name, "regressor") for name in names), *others)

    @property
    def layer_lag(self) -> SpatialLag:
        """W on the rows of one stratum."""
        assert self.lag is not None
        return self.lag.period if self.errors.separable else self.lag

    @cached_property
    def unit_graph(self) -> Sparse | None:
        """Which units are neighbours in any period, by W or by the errors' matrix."""
        from scipy import sparse

        panel, rows, columns = self.design.panel, [], []
        for lag in dict.fromkeys([self.lag, self.errors.weights, self.errors.unit_weights]):
            if lag is None:
                continue
            if lag.weights.whole is not None:
                blocks = [(lag.weights.whole, np.arange(panel.n_units))]
            else:
                firsts = np.unique(lag.weights.block_of, return_index=True)[1]
                units = [panel.unit[panel.span(t)] for t in firsts]
                blocks = list(zip(lag.weights.blocks, units, strict=True))
            for block, present in blocks:
                entries = block.tocoo()
                rows.append(present[entries.row])
                columns.append(present[entries.col])
        if not rows:
            return None
        i, j = np.concatenate(rows + columns), np.concatenate(columns + rows)
        return sparse.csr_array((np.ones(len(i), dtype=bool), (i, j)), (panel.n_units,) * 2)

    def weighted(self, values: Floats) -> Floats:
        """Each row times its observation weight."""
        weights = self.design.row_weights
        return values if weights is None else (values.T * weights).T


def _check_memory(design: Design) -> None:
    """A fit holds the regressors, the data they came from, and about ten working vectors."""
    rows, columns = design.X.shape
    needed, limit = 8 * rows * (2 * columns + 10), memory_limit()
    if needed > limit:
        raise ModelError(
            f"This fit needs about {needed / 2**30:.1f} GB for {rows:,} rows and {columns:,} "
            f"regressors, and {limit / 2**30:.1f} GB is the most available. Use fewer rows or "
            "terms; dummies in fe() take no memory."
        )
