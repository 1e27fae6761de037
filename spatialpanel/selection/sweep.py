"""One model refitted over a range of weights matrices, as Formánek (section 3.2) proposes."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.api import caller_variables, fit
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import DataError, ModelError, WeightsError, listing, suggestion
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN
from spatialpanel.formula.effects import index_candidates, read_effects
from spatialpanel.formula.syntax import parse
from spatialpanel.inference import check_alpha
from spatialpanel.panel.arrange import arrange, resolve_index
from spatialpanel.panel.table import Table as DataTable
from spatialpanel.results.impacts import ImpactRequest
from spatialpanel.selection.attempts import attempt, caveats, figures, printed, tabulate
from spatialpanel.selection.context import PortableContext
from spatialpanel.weights import distance_band, knn
from spatialpanel.weights.builders.inputs import check_count, check_positive
from spatialpanel.weights.builders.points import as_points
from spatialpanel.weights.labels import locate

_HEADINGS = {"cutoff": "distance cutoff", "k": "number of neighbours", "W": "weights matrix"}


@dataclass(frozen=True, eq=False, repr=False)
class WeightsSweep(Printable):
    """What `sweep_weights` returns. Matrices go by their ``cutoff``, ``k`` or name, ``W``."""

    #: A row for each matrix: mean ``neighbours``, ``islands``, ``nobs``, ``n_parameters``,
    #: ``llf``, ``aic``, ``bic``, the spatial and error parameters, and ``problem``, which is
    #: empty if all went well.
    table: pd.DataFrame
    params: pd.DataFrame  #: the fits' ``tidy()`` tables, after a column that names the matrix
    impacts: pd.DataFrame  #: the same of their impacts
    alpha: float  #: the intervals have the level 1 − alpha
    metric: str | None  #: of the distances; None for named matrices
    notes: tuple[str, ...]

    def _blocks(self) -> Iterator[Text | Table]:
        heading = (
            f"Fits on {self.table['nobs'].max():,} rows, by {_HEADINGS[self.table.index.name]}"
        )
        yield printed(heading, self.table, hidden=("nobs", "n_parameters"))
        aic = self.table["aic"].dropna()
        best = [f"Lowest AIC: {aic.index.name} {listing([aic.idxmin()])}."] if len(aic) else []
        yield Text("", (*best, *self.notes, "Intervals are in .params and .impacts."))


@dataclass(frozen=True, eq=False)
class _Job:
    """What is the same for every matrix."""

    formula: str
    data: Any
    options: Mapping[str, Any]
    context: PortableContext
    kind: str
    places: Any
    metric: str | None
    horizon: str | int | None
    alpha: float

    def weights(self, setting: Any) -> Any:
        if self.kind == "W":
            return setting
        build = knn if self.kind == "k" else distance_band
        return build(self.places, setting, metric=self.metric).standardize("row")


@dataclass(frozen=True, eq=False)
class _Found:
    """All that is kept of a fit, which itself holds a copy of the design."""

    row: dict[str, Any]
    params: pd.DataFrame
    impacts: pd.DataFrame | None
    notes: tuple[str, ...]
    n_effective: int


def sweep_weights(
    formula: str,
    data: Any,
    W: Mapping[Any, Any] | None = None,
    *,
    cutoffs: Any = None,
    k: Any = None,
    coordinates: Any = None,
    metric: str | None = None,
    horizon: str | int | None = None,
    alpha: float = 0.05,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> WeightsSweep:
    """Fit one model with each of several weights matrices, on the same rows.

    Parameters
    ----------
    W
        A mapping from name to anything that `spatialpanel.fit` takes as W. Each is used as given.
    cutoffs, k
        In place of ``W``: distances within which units are neighbours, or numbers of nearest
        neighbours. These matrices are row-standardised.
    coordinates, metric
        For those: the names of data columns, or a DataFrame or GeoDataFrame indexed by unit.
        ``metric`` is as for `spatialpanel.weights.knn`; great-circle cutoffs are in km.
    horizon
        That of the impacts: ``"short"``, ``"long"`` or a number of periods.
    alpha
        The intervals have the level 1 − alpha.
    executor
        A ``concurrent.futures`` executor or a Dask client, to run the fits on.
    context, options
        Further arguments of `spatialpanel.fit`, such as ``index``, ``error`` and ``method``.
    """
    context = caller_variables() if context is None else context
    check_alpha(alpha)
    _check_options(options)
    if (when := ImpactRequest(horizon=horizon).when) and when.several:
        raise ModelError("A sweep takes one horizon, as in horizon='long'.")
    kind, tasks = _settings(W, cutoffs, k)
    places = None
    if kind != "W":
        places = _places(coordinates, formula, data, options.get("index"))
        metric = "great-circle" if as_points(places, None, metric).spherical else "euclidean"
    elif coordinates is not None or metric is not None:
        raise WeightsError("coordinates and metric go with cutoffs or k, not with W.")
    variables = PortableContext(formula, context)
    job = _Job(formula, data, options, variables, kind, places, metric, horizon, alpha)
    found, failures = attempt(_fit, job, tasks, executor)
    labels = pd.Index(list(tasks), name=kind, tupleize_cols=False)
    table = tabulate(labels, {label: each.row for label, each in found.items()}, failures)
    params = _stacked(kind, {label: each.params for label, each in found.items()})
    impacts = _stacked(kind, {label: each.impacts for label, each in found.items()})
    return WeightsSweep(table, params, impacts, alpha, metric, _notes(kind, found))


def _check_options(options: Mapping[str, Any]) -> None:
    known = inspect.signature(fit).parameters
    for name in options:
        if name not in known:
            own = [*inspect.signature(sweep_weights).parameters, *known]
            raise ModelError(f"sweep_weights has no argument {name!r}.{suggestion(name, own)}")


def _settings(W: Any, cutoffs: Any, k: Any) -> tuple[str, dict[Any, Any]]:
    """What is swept, and by its label what makes each matrix."""
    if sum(given is not None for given in (W, cutoffs, k)) != 1:
        raise WeightsError("Give one of W={'name': matrix, ...}, cutoffs=[...] and k=[...].")
    if W is not None:
        if not isinstance(W, Mapping) or hasattr(W, "tocsr") or not W:
            raise WeightsError("W must map names to weights, as in {'queen': W1, 'trade': W2}.")
        return "W", dict(W)
    kind, name, given = ("cutoff", "cutoffs", cutoffs) if k is None else ("k", "k", k)
    values = list(given) if pd.api.types.is_list_like(given) else []
    if not values:
        raise WeightsError(f"{name} must list the values to try, as in {name}=range(2, 11).")
    for value in values:
        (check_positive if k is None else check_count)(name, value)
    return kind, {value: value for value in np.unique(values).tolist()}


def _places(coordinates: Any, formula: str, data: Any, index: Any) -> Any:
    """A row for each of the data's units and no other, so that each has k neighbours there."""
    table = DataTable(data)
    found = resolve_index(
        table, index, index_candidates(read_effects(parse(formula).effects, table))
    )
    if found.unit is None:
        raise DataError("Say which columns name the unit and period: index=('state', 'year').")
    panel = arrange(table, found)[0]
    if isinstance(coordinates, pd.DataFrame | pd.Series):
        if not coordinates.index.is_unique:
            raise DataError("coordinates must have one row for each unit, indexed by its label.")
        rows = locate(coordinates.index, panel.units)
        if (rows < 0).any():
            raise DataError(
                f"coordinates has no row for {listing(panel.units[rows < 0])}. Index it by the "
                f"labels in {found.unit!r}."
            )
        return coordinates.iloc[rows].set_axis(panel.units)
    names = [coordinates] if isinstance(coordinates, str) else coordinates
    if not isinstance(names, list | tuple) or not names or not all(type(n) is str for n in names):
        raise DataError(
            "cutoffs and k need coordinates: names of data columns, as in ('lon', 'lat'), or a "
            "DataFrame or GeoDataFrame indexed by unit."
        )
    columns = {name: table.read(table.require(name, "coordinates"))[panel.rows] for name in names}
    by_unit = pd.DataFrame(columns).groupby(panel.unit)
    if (moved := (by_unit.nunique() > 1).any(axis=1).to_numpy()).any():
        raise DataError(
            f"The coordinates of {listing(panel.units[moved])} change over time. Give each unit "
            "one location."
        )
    return by_unit.first().set_axis(panel.units)


def _fit(job: _Job, setting: Any) -> _Found:
    res = fit(job.formula, job.data, job.weights(setting), context=job.context, **job.options)
    estimate = res._estimate
    design = estimate.model.design
    if not _uses_weights(estimate.model):
        raise ModelError(
            "The model does not use W, so every fit would be the same. Add W(y), W(x) or a "
            "spatial error without W_error."
        )
    laid = design.weights[MAIN]
    links = np.array([block.nnz for block in laid.blocks])[laid.block_of].sum()
    row = {"neighbours": links / design.panel.n_rows, "islands": laid.islands, **figures(estimate)}
    impacts = None
    if any(not (c.intercept or c.between or c.dynamic) for c in design.columns):
        try:
            impacts = res.impacts(horizon=job.horizon).tidy(job.alpha)
        except ModelError as reason:
            row["problem"] = f"{row['problem']} It has no impacts. {reason}".strip()
    notes = (*design.notes, *caveats(estimate))
    return _Found(row, res.tidy(job.alpha), impacts, notes, estimate.model.n_effective)


def _uses_weights(model: Model) -> bool:
    design = model.design
    if MAIN not in design.weights:
        return False
    lagged = any(MAIN in c.spatial or c.inner_spatial for c in design.columns + design.instruments)
    errors = model.errors.weights is not None or model.errors.unit_weights is not None
    return design.spatial_lag or lagged or (errors and design.error_weights is design.weights[MAIN])


def _stacked(kind: str, tables: Mapping[Any, pd.DataFrame | None]) -> pd.DataFrame:
    parts = [
        pd.concat([pd.Series([label] * len(table), name=kind), table], axis=1)
        for label, table in tables.items()
        if table is not None
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[kind, "term"])


def _notes(kind: str, found: Mapping[Any, _Found]) -> tuple[str, ...]:
    """Each note once, with its matrices unless it is true of all."""
    owners: dict[str, list[Any]] = {}
    for label, each in found.items():
        for note in each.notes:
            owners.setdefault(note, []).append(label)
    if len({each.n_effective for each in found.values()}) > 1:
        uneven = "The method transforms the rows differently for each W, so llf does not compare."
        owners[uneven] = list(found)
    return tuple(
        note if len(labels) == len(found) else f"{kind} {listing(labels)}: {note}"
        for note, labels in owners.items()
    )
