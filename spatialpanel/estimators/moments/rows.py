"""A model's columns and operators, each row scaled by the root of its observation weight.

After that scaling the innovations have one variance, and nothing downstream knows of weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spatialpanel._core.demean import demean
from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.absorb import Dummies, FixedEffects
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack

#: Limits on the fixed effects that are held as dense dummy variables.
MAX_DUMMIES, MAX_DUMMY_ENTRIES = 1_000, 50_000_000
#: Up to this many units, or beyond this rate of convergence, a direct solve beats the series.
_DIRECT, _SLOW = 2_000, 0.95


class Variables(NamedTuple):
    """A model's columns, as matrices, in the order that its regressions take them."""

    dummies: Floats
    intercept: Floats  #: held apart only if it is its own lag by W, which saves forming that
    exogenous: Floats
    endogenous: Floats
    y: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    model: Model

    @cached_property
    def root(self) -> Floats | None:
        weights = self.model.design.row_weights
        return None if weights is None else np.sqrt(weights)

    def scaled(self, values: Floats, power: int = 1) -> Floats:
        return values if self.root is None else (values.T * self.root**power).T

    def scaled_sparse(self, matrix: Sparse) -> Sparse:
        return matrix if self.root is None else sparse.diags_array(self.root) @ matrix

    @cached_property
    def y(self) -> Floats:
        return self.scaled(self.model.design.y)

    @cached_property
    def order(self) -> list[int]:
        """The places in ``model.parameters`` of the exogenous, then the endogenous regressors."""
        design = self.model.design
        count = len(design.columns)
        exogenous = [j for j in range(count) if j not in design.endogenous]
        return [*exogenous, *design.endogenous, *([count] if self.model.lag else [])]

    @cached_property
    def exogenous(self) -> Floats:
        design = self.model.design
        if not design.endogenous:
            return self.scaled(design.X)
        return self.scaled(design.X[:, self.order[: len(design.columns) - len(design.endogenous)]])

    @cached_property
    def endogenous(self) -> Floats:
        """The regressors written as endogenous and, last, Wy."""
        design, lag = self.model.design, self.model.lag
        lagged = [] if lag is None else [lag.lag(design.y)]
        return self.scaled(stack([design.X[:, list(design.endogenous)], *lagged]))

    @cached_property
    def variables(self) -> Variables:
        first, lag = self.scaled(self.exogenous[:, :1], -1), self.model.lag
        stochastic = lag is not None and abs((lag.row_sum or 0.0) - 1) < 1e-14
        constant = stochastic and first.size > 0 and np.ptp(first) <= 1e-15 * abs(first[0, 0])
        intercept, others = np.hsplit(self.exogenous, [int(constant)])
        return Variables(self.dummies, intercept, others, self.endogenous, self.y[:, None])

    @cached_property
    def lagged_exogenous(self) -> Floats:
        """W times ``variables.exogenous``."""
        return self.lag(self.variables.exogenous, by=self.model.lag)

    @cached_property
    def lagged_variables(self) -> Variables:
        """M times each of ``variables``. If M is W, most of them are at hand."""
        v = self.variables
        if self.M is not self.model.lag:
            return Variables(*map(self.lag, v))
        Wy = self.lag(v.y) if self.model.design.endogenous else v.endogenous
        dummies, endogenous = self.lag(v.dummies), self.lag(v.endogenous)
        return Variables(dummies, v.intercept, self.lagged_exogenous, endogenous, Wy)

    @cached_property
    def names(self) -> list[str]:
        """The regressors, in the order of ``order``."""
        design = self.model.design
        names = [*(column.name for column in design.columns), f"W({design.response})"]
        return [names[j] for j in self.order]

    def residuals(self, coefficients: Floats) -> Floats:
        """y − Zδ, with the fixed effects left in."""
        out = self.y.copy()
        for column, coefficient in zip(
            chain(self.exogenous.T, self.endogenous.T), coefficients, strict=True
        ):
            linalg.blas.daxpy(column, out, a=-coefficient)
        return out

    @property
    def M(self) -> SpatialLag | None:
        """The errors' weights, if the errors are spatial."""
        return self.model.errors.weights

    @cached_property
    def regular(self) -> bool:
        """Whether every period looks the same, so that traces reduce to one cross-section."""
        lags = [lag for lag in (self.model.lag, self.M) if lag is not None]
        return self.model.fixed.regular and all(len(lag.filters) == 1 for lag in lags)

    def matrix(self, lag: SpatialLag) -> Sparse:
        """Scaled weights, on one period if the panel is regular and else on all rows."""
        if self.regular:
            return lag.weights.blocks[0]
        if self.root is None:
            return lag.matrix
        return sparse.csr_array(self.scaled_sparse(lag.matrix) @ sparse.diags_array(1 / self.root))

    def lag(self, values: Floats, transpose: bool = False, by: SpatialLag | None = None) -> Floats:
        """M values, or M′ values; or the same ``by`` other weights."""
        by, power = by or self.M, -1 if transpose else 1
        assert by is not None
        if not values.size:
            return values
        return self.scaled(by.lag(self.scaled(values, -power), transpose), power)

    def solve(self, rho: float, values: Floats, transpose: bool, tolerance: float) -> Floats:
        """(I − ρM)⁻¹ values; on a large map by the power series, which needs no factors."""
        assert self.M is not None
        lower, upper = self.M.bounds(wide=False)
        if self.model.design.panel.n_units <= _DIRECT or abs(rho) > _SLOW * min(-lower, upper):
            power = -1 if transpose else 1
            return self.scaled(self.M.solve(rho, self.scaled(values, -power), transpose), power)
        M = self.matrix(self.M)
        step, columns = rho * (M.T if transpose else M), values.size // len(values)

        def squares(block: Floats) -> Floats:
            return np.einsum("ij,ij->j", block, block).reshape(columns, -1).sum(axis=1)

        # With each unit's periods side by side, one pass over M serves them all.
        total = term = np.array(values.reshape(M.shape[0], -1, order="F"), order="C")
        floor = tolerance**2 * (left := squares(term))
        while (left > floor).any():
            left = squares(term := step @ term)
            total += term
        return total.reshape(values.shape, order="F")

    def projector(self, fixed: FixedEffects) -> Callable[[Floats], None]:
        """What projects a column-major matrix off these effects, in place."""
        if self.root is None:
            return fixed.demean
        root = self.root[:, None]

        def project(values: Floats) -> None:
            values /= root
            fixed.demean(values)
            values *= root

        return project

    def sizes(self, codes: Integers) -> Floats:
        """The sum of the observation weights in each group."""
        return np.bincount(codes, self.model.design.row_weights).astype(float)

    def swept(self, values: Floats, codes: Integers, gain: Floats) -> Floats:
        """(I − Z diag(gain) Z′) values for the groups' dummies Z: demeaning, in full or part."""
        out = stack([values])
        demean(out, codes, gain, None, self.root)
        return out.reshape(values.shape, order="F")

    @cached_property
    def unit_sizes(self) -> Floats:
        return self.sizes(self.model.design.panel.unit)

    @cached_property
    def _units(self) -> Sparse:
        """The units' dummies, each of length one."""
        panel = self.model.design.panel
        dummies = self.scaled_sparse(indicators(panel.unit, panel.n_units))
        return dummies @ sparse.diags_array(self.unit_sizes**-0.5)

    def between(self, values: Floats) -> Floats:
        """√T_i times the unit means of a matrix: their coordinates in an orthonormal basis."""
        if not self.model.fixed.regular:
            return self._units.T @ values
        panel = self.model.design.panel
        grid = values.T.reshape(-1, panel.n_periods, panel.n_units)
        return (np.full(panel.n_periods, panel.n_periods**-0.5) @ grid).T

    def add_between(self, values: Floats, coordinates: Floats) -> None:
        """Add to a column-major matrix the unit means that have these coordinates."""
        if not self.model.fixed.regular:
            values += self._units @ coordinates
            return
        panel = self.model.design.panel
        grid = values.T.reshape(-1, panel.n_periods, panel.n_units)
        grid += coordinates.T[:, None] * panel.n_periods**-0.5

    def closed(self, fixed: FixedEffects) -> bool:
        """Whether M maps these effects' dummies into their own span.

        Only then does demeaning remove them from spatially filtered data. It holds for unit
        effects under one M, and for period effects if the rows of M have one sum.
        """
        if self.M is None or not fixed:
            return True
        if self.regular and fixed.regular:
            return "time" not in fixed.roles or self.M.row_sum is not None
        # Any one irregular combination of the dummies is mapped into the span only if all are.
        generator, draw = np.random.default_rng(0), np.zeros(self.model.design.panel.n_rows)
        for d in fixed.dummies:
            levels = (generator.standard_normal(len(d.gain)) * np.sqrt(d.gain))[d.grouping.codes]
            draw += levels if d.slope is None else levels * d.slope
        lagged = self.M.lag(draw)
        return bool(np.abs(fixed.demeaned(lagged)).max() <= 1e-9 * np.abs(lagged).max())

    @cached_property
    def leading(self) -> FixedEffects:
        """The fixed effects of the first grouping, if demeaning can remove them; else none."""
        fixed = self.model.fixed
        effects = tuple(
            e for e in fixed.effects if e.grouping.name == fixed.dummies[0].grouping.name
        )
        first = FixedEffects(effects, fixed.panel, fixed.weights)
        if not self.model.design.random and self.closed(first):
            return first
        return FixedEffects((), fixed.panel, fixed.weights)

    @cached_property
    def absorbed(self) -> FixedEffects:
        """The fixed effects that demeaning removes from the transformed model."""
        fixed = self.model.fixed
        return fixed if not self.model.design.random and self.closed(fixed) else self.leading

    @cached_property
    def dummies(self) -> Floats:
        """The fixed effects that are not absorbed, as regressors."""
        return self.dummies_beside(self.absorbed)

    def dummies_beside(self, removed: FixedEffects) -> Floats:
        """The dense dummies of the fixed effects other than ``removed``."""
        fixed = self.model.fixed
        if len(removed.effects) == len(fixed.effects):
            return np.empty((fixed.panel.n_rows, 0))
        gone = {effect.grouping.name for effect in removed.effects}
        others = [d for d in fixed.dummies if d.grouping.name not in gone]
        _check_affordable(others, fixed.panel.n_rows)
        return self.scaled(stack([d.matrix.toarray() for d in others]))


def _check_affordable(dummies: Sequence[Dummies], rows: int) -> None:
    count = sum(len(d.squares) for d in dummies)
    if count > MAX_DUMMIES or count * rows > MAX_DUMMY_ENTRIES:
        names = listing(list(dict.fromkeys(d.grouping.name for d in dummies)))
        raise ModelError(
            f"Here method='gm' cannot remove the fixed effects for {names} by demeaning, as "
            "happens with spatial errors on an unbalanced panel or under time-varying weights, "
            f"and {count:,} dummies on {rows:,} rows are too many (the limits are {MAX_DUMMIES:,} "
            f"dummies and {MAX_DUMMY_ENTRIES:,} entries). Use method='ml'."
        )
