"""Which regressors instrument themselves, and which are instrumented by their own past."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing, suggestion
from spatialpanel.estimators.gmm.grid import Grid
from spatialpanel.estimators.gmm.settings import GMM
from spatialpanel.formula.design import MAIN, Column
from spatialpanel.formula.expr import Term, term_text

#: The keys of the matrices that are applied to a series, innermost first.
Path = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Past:
    """A series whose earlier values are instruments."""

    name: str
    values: Floats  #: on the grid, with NaN where it is unknown
    predetermined: bool  #: uncorrelated with its own period's error, so valid one lag sooner
    paths: tuple[Path, ...]


@dataclass(frozen=True, eq=False)
class Roles:
    """The sources of a model's instruments."""

    past: tuple[Past, ...]
    exogenous: tuple[Floats, ...]  #: strictly exogenous columns and their spatial lags, by row
    order: int  #: the highest power of W that is applied to them


@dataclass(frozen=True, eq=False)
class _Regressor:
    column: Column
    values: Floats
    base: Term

    def lag(self, variables: frozenset[str]) -> int:
        """How far back its newest value of these data columns lies."""
        reads = [k for expr in self.base for name, k in expr.reads if name in variables]
        return min(reads, default=0)

    @property
    def newest(self) -> int:
        return self.lag(self.column.variables)

    @property
    def series(self) -> tuple[object, ...]:
        """Equal for the columns of one quantity, whatever their lags in time and space."""
        k, name = self.newest, self.column.base
        level = name[name.rindex("[") :] if name.endswith("]") and "[" in name else ""
        whole = len(self.base) == 1
        return frozenset(e.key_at(-k) for e in self.base), level if whole else name


@dataclass(frozen=True)
class _Named:
    """A quantity that is not strictly exogenous, by its data columns and its lag."""

    variables: frozenset[str]
    lag: int
    predetermined: bool

    def covers(self, column: Column) -> bool:
        """All that is made from the same data columns: W(x), lag(x) and x:z go with x."""
        return column.variables >= self.variables

    def spares(self, regressor: _Regressor) -> bool:
        """Whether a regressor that it covers is predetermined, rather than endogenous."""
        margin = regressor.lag(self.variables) - self.lag + self.predetermined
        if margin < 0:
            raise ModelError(
                f"{regressor.column.name!r} lies ahead of a regressor that is endogenous or "
                "predetermined, so its lags are no valid instruments. Name it in its place."
            )
        return margin > 0


def assign_roles(grid: Grid, settings: GMM) -> Roles:
    """Lags of the response are predetermined, and the other regressors exogenous unless named."""
    design = grid.design
    bases = {term_text(run.term): run.split()[2] for run in grid.recipe.assembled.plan.regressors}
    regressors = [
        _Regressor(column, values, bases[column.term])
        for column, values in zip(design.columns, design.X.T, strict=True)
    ]
    listed = [regressors[j] for j in design.endogenous]
    named = [
        _Named(variables, lag, predetermined)
        for predetermined, names in ((True, settings.predetermined), (False, settings.endogenous))
        for name in names
        for variables, lag in _resolve(name, regressors)
    ]
    implied = [_Named(r.column.variables, r.newest, False) for r in listed if not r.column.dynamic]
    _refuse_invalid_instruments(design.instruments, named + implied)
    timing = {}
    for r in regressors:
        # The formula's endogenous regressors have their own instruments; their lags have none.
        verdicts = [n.spares(r) for n in named + implied * (r not in listed) if n.covers(r.column)]
        if verdicts or r.column.dynamic:
            timing[r] = all(verdicts)
    instrumented = [r.column for r in (*timing, *listed)]
    spatial = design.spatial_lag or any(c.spatial or c.inner_spatial for c in instrumented)
    order = settings.spatial_order if spatial and MAIN in design.weights else 0
    own = [(r.column, r.values) for r in regressors if r not in timing and r not in listed]
    own += zip(design.instruments, design.Z.T, strict=True)
    return Roles(tuple(_past(grid, timing, order)), _with_lags(grid, own, order), order)


def _resolve(name: str, regressors: list[_Regressor]) -> list[tuple[frozenset[str], int]]:
    """The data columns that a name in the settings stands for, and at which lag."""
    variables = {v for r in regressors for v in r.column.variables}
    if name in variables:
        return [(frozenset([name]), 0)]
    found = [
        (r.column.variables, r.newest)
        for r in regressors
        if name.replace(" ", "")
        in {text.replace(" ", "") for text in (r.column.name, r.column.term, r.column.base)}
    ]
    if not found:
        names = [r.column.name for r in regressors]
        raise ModelError(
            f"GMM is told that {name!r} is endogenous or predetermined, but it is neither one of "
            f"the regressors ({listing(names)}) nor a data column that they use. W(response) is "
            "always endogenous." + suggestion(name, [*names, *variables])
        )
    return found


def _refuse_invalid_instruments(instruments: tuple[Column, ...], named: list[_Named]) -> None:
    if names := [c.name for c in instruments if c.dynamic or any(n.covers(c) for n in named)]:
        raise ModelError(
            f"The formula's instruments must be strictly exogenous, but {listing(names)} is made "
            "from the response or from a regressor that is not. GMM adds such lags itself: use "
            "GMM(endogenous=..., lags=(first, last))."
        )


def _past(grid: Grid, timing: dict[_Regressor, bool], order: int) -> Iterator[Past]:
    def paths(members: list[_Regressor]) -> tuple[Path, ...]:
        powers = [(MAIN,) * k for k in range(order + 1)]
        return tuple(dict.fromkeys(powers + [r.column.spatial for r in members]))

    if own := [r for r in timing if r.column.response_lag]:
        if not all(timing[r] for r in own):
            raise ModelError(
                "Lags of the response cannot be named endogenous. For errors that are correlated "
                "over one period, start the instruments later, with GMM(lags=(3, 5))."
            )
        yield Past(grid.design.response, _response(grid, own), False, paths(own))
    groups: dict[object, list[_Regressor]] = {}
    for r in timing:
        if not r.column.response_lag:
            groups.setdefault(r.series, []).append(r)
    for members in groups.values():
        first = min(members, key=lambda r: (r.newest, len(r.column.spatial)))
        column, values = first.column, grid.history(first.base, first.column.base)
        predetermined = all(timing[r] for r in members)
        if not column.spatial or np.isnan(values).all():
            values[grid.present] = first.values
        yield Past(column.base, values, predetermined, paths(members))


def _response(grid: Grid, lags: list[_Regressor]) -> Floats:
    """The response in all periods. The design's own values come before the recipe's."""
    design = grid.design
    values = grid.history((grid.recipe.model.response,))
    for r in lags:
        if not r.column.spatial:
            values[grid.earlier(r.column.response_lag)[grid.period], design.panel.unit] = r.values
    values[grid.present] = design.y
    return values


def _with_lags(grid: Grid, columns: list[tuple[Column, Floats]], order: int) -> tuple[Floats, ...]:
    """X, WX, W²X, ..., each once (Kelejian and Prucha 1998)."""
    found = {(column.base, column.spatial): values for column, values in columns}
    for column, _ in columns:
        for k in range(order):
            path = column.spatial + (MAIN,) * k
            if (column.base, (*path, MAIN)) not in found:
                lag = grid.design.weights[MAIN].lag(found[column.base, path])
                found[column.base, (*path, MAIN)] = lag
    return tuple(found.values())
