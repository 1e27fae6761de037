"""A model's columns and operators, each row scaled by the root of its observation weight.

After that scaling the innovations have one variance, and nothing downstream knows of weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._core.demean import demean
from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.absorb import Dummies, FixedEffects
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack

#: Limits on the fixed effects that are held as dense dummy variables.
MAX_DUMMIES, MAX_DUMMY_ENTRIES = 1_000, 50_000_000
#: Up to this many units, or beyond this rate of convergence, a direct solve beats the series.
_DIRECT, _SLOW = 2_000, 0.95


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
    def names(self) -> list[str]:
        """The regressors, in the order of ``order``."""
        design = self.model.design
        names = [*(column.name for column in design.columns), f"W({design.response})"]
        return [names[j] for j in self.order]

    def residuals(self, coefficients: Floats) -> Floats:
        """y − Zδ, with the fixed effects left in."""
        k = self.exogenous.shape[1]
        out = self.exogenous @ -coefficients[:k]
        out += self.y
        if self.endogenous.size:
            out -= np.dot(self.endogenous, coefficients[k:])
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

    def lag(self, values: Floats, transpose: bool = False) -> Floats:
        """M values, or M′ values."""
        assert self.M is not None
        power = -1 if transpose else 1
        return self.scaled(self.M.lag(self.scaled(values, -power), transpose), power)

    def solve(self, rho: float, values: Floats, transpose: bool, tolerance: float) -> Floats:
        """(I − ρM)⁻¹ values; on a large map by the power series, which needs no factors."""
        assert self.M is not None
        lower, upper = self.M.bounds(wide=False)
        if self.model.design.panel.n_units <= _DIRECT or abs(rho) > _SLOW * min(-lower, upper):
            power = -1 if transpose else 1
            return self.scaled(self.M.solve(rho, self.scaled(values, -power), transpose), power)
        total, term = np.array(values, order="F"), values
        floor = tolerance**2 * np.einsum("i...,i...->...", values, values)
        while (np.einsum("i...,i...->...", term, term) > floor).any():
            term = self.lag(term, transpose)
            term *= rho
            total += term
        return total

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

    def means(self, values: Floats, codes: Integers) -> Floats:
        """The projection on the groups' dummies."""
        return values - self.swept(values, codes, 1 / self.sizes(codes))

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
