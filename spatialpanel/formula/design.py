"""What the formula compiler hands to the estimators: clean arrays in the panel's row order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights

#: The key of the main matrix in ``Design.weights`` and ``Column.spatial``.
MAIN = "W"


@dataclass(frozen=True)
class Deferred:
    """Stands for weights that the estimator will supply. Until then they are the identity, so
    that the column of ``W(x)`` holds x."""


@dataclass(frozen=True)
class Column:
    """Where one design column came from. Nothing downstream parses ``name``."""

    name: str  #: as shown in results: ``Intercept``, ``log(pcap)``, ``W(log(pcap))``
    term: str  #: the formula term that made it
    base: str  #: the column inside all ``W()``; equal to ``name`` where there is none
    spatial: tuple[str, ...] = ()  #: keys of the matrices applied to ``base``, innermost first
    variables: frozenset[str] = frozenset()  #: the data columns it was computed from
    intercept: bool = False
    dynamic: bool = False  #: made from the response's past, as ``lag(y)`` or ``log(lag(y))``
    response_lag: int = 0  #: k if ``base`` is exactly the response k periods ago, else 0
    between: bool = False  #: ``base`` is made of unit means alone, as ``between(x)``
    #: the data columns that are lagged in space within ``base``: x in ``W(x):z`` or ``log(W(x))``
    inner_spatial: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Grouping:
    """The rows' levels in one factor: a column, or columns crossed as in ``region:year``."""

    name: str
    codes: Integers  #: for each row, its position in ``levels``; every level occurs
    levels: pd.Index
    role: Literal["unit", "time", "other"]


@dataclass(frozen=True, eq=False)
class FixedEffect:
    """One coefficient for each level: an intercept, or with ``slope`` a trend."""

    grouping: Grouping
    slope: Floats | None = None


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """One random intercept for each level. ``re(region/unit)`` makes two of these."""

    grouping: Grouping
    spatial: Literal["none", "same", "own"] = "none"


@dataclass(frozen=True, eq=False)
class Common:
    """Common factors with a loading for each unit: ``csa(...)`` or ``factors(r)``."""

    text: str  #: as written
    averaged: bool  #: ``csa()``, and not ``factors()``
    count: int | None  #: the r of ``factors(r)``; None where it is to be chosen
    names: tuple[str, ...]  #: of the averaged columns
    averages: Floats  #: periods × ``names``: the means over the rows that remain
    response: bool  #: the current response is among the averaged columns


class Recipe(Protocol):
    """The stored form of a compiled formula; `spatialpanel.formula.recipe` has the details."""

    def apply(
        self,
        new_data: Any,
        W: Any = None,
        *,
        W_error: Any = None,
        W_named: Mapping[str, Any] | None = None,
        weights: Any = None,
        missing: str = "drop",
        extras: tuple[str, ...] = (),
    ) -> Design: ...

    def derivatives(self, design: Design, variable: str, lag: int) -> dict[str, Floats]: ...


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on data. All numbers are finite; nothing is demeaned."""

    formula: str
    panel: Panel
    response: str
    y: Floats  #: NaN where, in a design for new data, it is unknown
    spatial_lag: bool  #: ``W(response)`` is in the model; it is not among ``columns``
    X: Floats  #: rows × regressors, column-major; no intercept beside fixed effects
    columns: tuple[Column, ...]
    endogenous: tuple[int, ...]  #: the columns of ``X`` written left of the second ``~``
    Z: Floats  #: rows × excluded instruments
    instruments: tuple[Column, ...]
    fixed: tuple[FixedEffect, ...]
    random: tuple[RandomEffect, ...]
    weights: Mapping[str, PanelWeights]  #: ``MAIN`` if W was given, and the named matrices
    error_weights: PanelWeights | None  #: the same object as ``weights[MAIN]`` by default
    row_weights: Floats | None  #: observation weights: a row's variance is σ² / weight
    extras: Mapping[str, pd.Series]  #: further data columns asked for, in the panel's row order
    notes: tuple[str, ...]  #: what was left out, as sentences for the summary
    recipe: Recipe  #: evaluates the same formula, with the same transforms and levels, on new data
    common: Common | None = None
    #: The named matrices that lag the response, as in ``W(y, trade)``; not among ``columns``.
    named_lags: tuple[str, ...] = ()

    @property
    def dynamic(self) -> bool:
        """Whether a regressor is made from the response's past."""
        return any(column.dynamic for column in self.columns)

    def derivatives(self, variable: str, lag: int = 0) -> dict[str, Floats]:
        """How each column's ``base`` responds to a data column: arrays shaped like ``X``.

        A number gives one entry, under its own name: the derivative on each row. A categorical
        gives an entry such as ``g[T.b]`` for each level but the reference: the change from the
        reference to that level. Only the value ``lag`` periods before the row is changed, and
        ``between()`` means are held fixed.
        """
        return self.recipe.derivatives(self, variable, lag)
