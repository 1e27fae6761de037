"""A model's two-stage regressions, before and after the transformation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.moments.columns import Columns, Table
from spatialpanel.estimators.moments.instruments import by_stratum
from spatialpanel.estimators.moments.iv import Regression
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.moments.transform import Transform
from spatialpanel.estimators.sample import reduce_rows, stack
from spatialpanel.formula.design import FixedEffect


@dataclass(frozen=True, eq=False)
class Data:
    """A model's variables and excluded instruments, and the table that its regressions share."""

    rows: Rows
    excluded: list[Floats]

    @cached_property
    def removed(self) -> FixedEffects:
        """What the table is projected off: the absorbed effects, or the means of random units."""
        random, fixed = self.rows.model.design.random, self.rows.model.fixed
        units = tuple(FixedEffect(e.grouping) for e in random if e.grouping.role == "unit")
        return FixedEffects(units, fixed.panel, fixed.weights) if units else self.rows.absorbed

    @cached_property
    def table(self) -> Table:
        rows = self.rows
        lags = rows.lagged_variables if rows.model.errors.spec.spatial == "sar" else ()
        return Table.of(rows, [*self._blocks, *lags], self.removed)

    def within(self, off: FixedEffects | Callable[[Floats], None]) -> Regression:
        """2SLS on untransformed data, off these effects or after this projection."""
        rows = self.rows
        blocks = self._blocks[1:]
        table = self.table if off is self.removed else Table.of(rows, blocks, off)
        values = table.within(table.pick(blocks))
        return Regression.run(values, rows.exogenous.shape[1], rows.endogenous.shape[1])

    def pooled(self, between: bool = False) -> Regression:
        """2SLS on a random-effects model's untransformed data, or on their unit means."""
        rows, values = self.rows, self.table.whole(self.table.pick(self._blocks))
        k = rows.dummies.shape[1] + rows.exogenous.shape[1]
        return Regression.run(values.means() if between else values, k, rows.endogenous.shape[1])

    @property
    def _blocks(self) -> list[Floats]:
        v = self.rows.variables
        return [v.dummies, v.intercept, v.exogenous, *self.excluded, v.endogenous, v.y]


def check_rank(rows: Rows, *fits: Regression) -> None:
    """Name redundant columns, if it is the model and not just these projections that have them."""
    if not any(fit.complete for fit in fits):
        columns = [rows.scaled(block, -1) for block in (rows.exogenous, rows.endogenous, rows.y)]
        reduce_rows(columns, [*rows.names, rows.model.design.response], rows.model.fixed)


def generalised(data: Data, transform: Transform, estimator: str) -> Regression:
    """2SLS on the whitened model; the dummies of unabsorbed effects come first.

    G2SLS whitens the instruments too (Balestra and Varadharajan-Krishnakumar 1987). The others
    leave them as they are (Kelejian and Prucha 1998), and EC2SLS splits them by stratum.
    """
    rows = data.rows
    k = rows.dummies.shape[1] + rows.exogenous.shape[1]
    values = Columns.join(_whitened(data, transform, estimator))
    values = values.means() if estimator == "between" else values
    fit = Regression.run(values, k, rows.endogenous.shape[1], transform.redundant)
    check_rank(rows, fit)
    own = fit.candidates[rows.dummies.shape[1] :]
    if lost := [name for name, j in zip(rows.names, own, strict=True) if j not in fit.regressors]:
        where = "unit means" if estimator == "between" else "transformed data"
        raise ModelError(
            f"In the {where}, {listing(lost)} cannot be told from the other regressors. Remove "
            "them, or choose another estimator."
        )
    check_identified(rows, fit)
    return fit


def _whitened(data: Data, transform: Transform, estimator: str) -> list[Columns]:
    """The last regression's columns: exogenous, excluded instruments, endogenous and y."""
    rows, excluded, variables = data.rows, data.excluded, list(data.rows.variables)
    random, process = rows.model.design.random, rows.model.errors.spec.spatial
    whiten_all = bool(rows.endogenous.size) and estimator == "g2sls"
    if rows.endogenous.size and not whiten_all and _needs_untransformed(rows):
        excluded = [rows.variables.intercept, rows.variables.exogenous, *excluded]
    shared = transform.closed_form and (process is None or (process == "sar" and not whiten_all))
    if shared:
        table = data.table
    else:
        plain = (rows.dummies, rows.exogenous, rows.endogenous, rows.variables.y)
        variables = [transform.whiten(block) for block in plain]
        excluded = [transform.whiten(stack(excluded))] if whiten_all else excluded
        table = Table.of(rows, [*variables, *excluded], data.removed)

    def columns(weights: Floats, shrink: bool) -> Columns:
        found = table.whole(weights) if random else table.within(weights)
        if shared and shrink and found.outer is not None:
            return replace(found, outer=found.outer * transform.kept[:, None])
        return found

    weights = table.pick(variables)
    if shared and process == "sar":
        weights -= transform.rho * table.pick(rows.lagged_variables)
    first, last = np.hsplit(weights, [-rows.endogenous.shape[1] - 1])
    instruments = columns(table.pick(excluded), whiten_all)
    split = rows.endogenous.size and estimator == "ec2sls"
    middle = by_stratum(instruments) if split else [instruments]
    return [columns(first, True), *middle, columns(last, True)]


def _needs_untransformed(rows: Rows) -> bool:
    """Whether X is an instrument beside its transform: as in splm, and unless it adds nothing."""
    model = rows.model
    if rows.M is None:
        return bool(model.design.random)
    spanned = model.errors.spec.spatial == "sar" and not model.design.random  # by X − ρMX and MX
    return model.lag is not None and not spanned


def check_identified(rows: Rows, fit: Regression) -> None:
    if fit.identified:
        return
    count = len(fit.instruments) - fit.n_exogenous
    names = rows.names[rows.exogenous.shape[1] :]
    advice = "Add instruments, as in '| x ~ z1 + z2'."
    if rows.model.lag is not None:
        advice = (
            "Add exogenous regressors or instruments, or pass method=GM(quadratic=True), which "
            "needs none for the spatial lag."
        )
    raise ModelError(
        f"The instruments do not identify {listing(names)}: once redundant ones are set aside, "
        f"the excluded instruments number {count}. {advice}"
    )
