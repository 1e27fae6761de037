"""spdep's weights styles, and splm's spatial lag of a variable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import (
    DataError,
    WeightsError,
    check_option,
    check_whole,
    listing,
)
from spatialpanel.panel.align import align
from spatialpanel.panel.arrange import arrange, resolve_index
from spatialpanel.panel.table import Table
from spatialpanel.weights import Weights, as_weights
from spatialpanel.weights.labels import as_labels, locate
from spatialpanel.weights.matrices import link_rows

_STYLES = ("W", "B", "C", "U", "S", "minmax")


def mat2listw(
    x: Any, row_names: Any = None, style: str | None = None, zero_policy: bool | None = None
) -> Weights:
    """A matrix as `Weights`. Without a ``style``, or with ``"M"``, its values are kept.

    The styles are `nb2listw`'s. ``zero_policy=False`` refuses units without neighbours.
    """
    weights = Weights(x, ids=row_names)
    if (weights.sparse.data < 0).any():
        raise WeightsError("mat2listw() takes no negative weights. Use sp.Weights for those.")
    check_option("style", "M" if style is None else style, ("M", *_STYLES))
    return _styled(weights, style or "M", zero_policy is None or zero_policy)


def nb2listw(
    neighbours: Any, glist: Any = None, style: str = "W", zero_policy: bool | None = None
) -> Weights:
    """Neighbours as `Weights`, row-standardised by default.

    Parameters
    ----------
    neighbours
        A mapping from each unit's label to those of its neighbours; a list of lists of
        positions, counted from 0; or anything that `Weights` takes, of which only the links count.
    glist
        For each unit, a weight for each of its neighbours in their order; by default, ones.
    style
        ``"W"``: rows sum to 1. ``"B"``: unscaled. ``"C"``: all weights sum to the number of units
        with neighbours. ``"U"``: they sum to 1. ``"S"``: as ``"C"``, after each row is scaled to
        length 1. ``"minmax"``: as in `Weights.standardize`.
    zero_policy
        True allows units without neighbours.
    """
    check_option("style", style, _STYLES)
    links, ids = _links(neighbours)
    values = np.ones(links.nnz) if glist is None else _general(glist, links, ids)
    matrix = sparse.csr_array((values, links.indices, links.indptr), links.shape)
    return _styled(Weights(matrix, ids=ids), style, bool(zero_policy))


def _links(neighbours: Any) -> tuple[Sparse, pd.Index | None]:
    """The links, with each row's in the caller's order, and the labels if there are any."""
    mapping = isinstance(neighbours, Mapping) and not sparse.issparse(neighbours)
    if not mapping and not isinstance(neighbours, list | tuple):
        weights = as_weights(neighbours)
        return weights.sparse, weights.ids if weights.labelled else None
    rows = list(neighbours.values() if mapping else neighbours)
    if not rows or not all(map(pd.api.types.is_list_like, rows)):
        raise WeightsError("neighbours must hold a list of neighbours for each unit.")
    ids = as_labels(list(neighbours)) if mapping else pd.RangeIndex(len(rows))
    named = pd.Index([label for row in rows for label in row], tupleize_cols=False)
    distinct = named.unique()
    columns = locate(ids, distinct)[distinct.get_indexer(named)]
    if (columns < 0).any():
        advice = "" if mapping else " Positions count from 0, not from 1 as in R."
        unknown = listing(named[columns < 0].unique())
        raise WeightsError(f"These neighbours are not among the units: {unknown}.{advice}")
    if twice := [unit for unit, row in zip(ids, rows, strict=True) if len(set(row)) < len(row)]:
        raise WeightsError(f"A neighbour is listed twice for {listing(twice)}. Remove one.")
    starts = np.cumsum([0, *map(len, rows)])
    links = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(rows),) * 2)
    return links, ids if mapping else None


def _general(glist: Any, links: Sparse, ids: pd.Index | None) -> Floats:
    try:
        if isinstance(glist, Mapping):
            glist = [glist[unit] for unit in (range(links.shape[0]) if ids is None else ids)]
        rows = [np.asarray(row, dtype=float).ravel() for row in glist]
    except (KeyError, TypeError, ValueError):
        rows = []
    if not np.array_equal([len(row) for row in rows], np.diff(links.indptr)):
        raise WeightsError("glist must hold, for each unit, one number for each of its neighbours.")
    return np.concatenate(rows)


def _styled(weights: Weights, style: str, islands: bool) -> Weights:
    matrix = weights.sparse
    linked = np.diff(matrix.indptr) > 0
    if not islands and not linked.all():
        raise WeightsError(
            f"These units have no neighbours: {listing(weights.ids[~linked])}. Pass "
            "zero_policy=True to give them a spatial lag of zero."
        )
    if style in ("M", "B") or not matrix.nnz:
        return weights
    if style in ("W", "minmax"):
        return weights.standardize("row" if style == "W" else style)
    if style == "S":
        rows = link_rows(matrix)
        matrix.data /= np.sqrt(np.bincount(rows, matrix.data**2))[rows]
    if matrix.data.sum() <= 0:
        raise WeightsError(f"style={style!r} needs weights with a positive sum.")
    matrix.data *= (1 if style == "U" else linked.sum()) / matrix.data.sum()
    return _like(weights, matrix)


def _like(weights: Weights, matrix: Sparse) -> Weights:
    return Weights(matrix, ids=weights.ids if weights.labelled else None)


def up_to(listw: Any, maxlag: Any) -> Weights:
    """``listw`` itself, or equal weights that sum to 1 on all units within ``maxlag`` steps."""
    check_whole("maxlag", maxlag, 1, truths=True)
    weights = as_weights(listw)
    if maxlag == 1:
        return weights
    reach = links = weights.sparse != 0
    for _ in range(int(maxlag) - 1):
        before, reach = reach.nnz, reach + reach @ links
        if reach.nnz == before:
            break
    others = sparse.triu(reach, 1) + sparse.tril(reach, -1)
    return _like(weights, others).standardize("row")


def slag(x: Any, listw: Any, maxlag: int = 1, index: Any = None) -> Any:
    """The spatial lag of ``x`` in each period: a Series for a Series, else an array.

    ``x`` is a Series indexed by unit and period, in any order. Or it is any vector, ``index``
    gives each row's period, and each period's rows are in the order of ``listw``. With ``maxlag``
    above 1 the result is the plain mean over all units within that many steps. A unit with a
    missing neighbour gets a missing lag.
    """
    weights, lagged = up_to(listw, maxlag), np.full(np.shape(x), np.nan)
    try:
        values = pd.Series(x).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError("slag() needs one vector of numbers.") from None
    if index is not None:
        for rows in _periods(index, len(values), weights.n):
            lagged[rows] = weights.sparse @ values[rows]
    elif is_pseries(x):
        table = Table(pd.DataFrame(index=x.index))
        panel = arrange(table, resolve_index(table, None, ()))[0]
        lagged[panel.rows] = align(weights, "listw", panel, panel).weights.lag(values[panel.rows])
    else:
        raise DataError(
            "slag() needs a Series indexed by unit and period, as from data.set_index(['state', "
            "'year']), or each row's period as index=data['year']."
        )
    return pd.Series(lagged, x.index, name=x.name) if isinstance(x, pd.Series) else lagged


def is_pseries(x: object) -> bool:
    return isinstance(x, pd.Series) and x.index.nlevels == 2


def _periods(index: Any, n_rows: int, n_units: int) -> Any:
    """Periods × units: the positions of each period's rows."""
    if np.shape(index) != (n_rows,):
        raise DataError(f"index must give the period of each of the {n_rows:,} values of x.")
    codes = pd.factorize(pd.Series(index))[0]
    if codes.min() < 0 or (np.bincount(codes) != n_units).any():
        raise DataError(
            f"Each period in index needs one row for each of listw's {n_units:,} units. For an "
            "unbalanced panel, pass a Series indexed by unit and period, and no index."
        )
    return np.argsort(codes, kind="stable").reshape(-1, n_units)
