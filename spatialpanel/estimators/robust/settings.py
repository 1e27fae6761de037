"""The ``vcov`` argument. Each robust covariance is a small class that supplies a kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Integers, Sparse
from spatialpanel.errors import InferenceWarning, ModelError, check_option, check_whole, warn
from spatialpanel.estimators.coordinates import unit_points
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probing import row_colours, unit_colours
from spatialpanel.estimators.robust.kernels import SHAPES, Dimension, Kernel, time_weights
from spatialpanel.estimators.settings import coordinate_names
from spatialpanel.panel.codes import nested
from spatialpanel.weights.builders.distance import nearest_links, pairs_within
from spatialpanel.weights.builders.inputs import check_positive

#: With fewer independent groups than this, a sandwich is far too optimistic.
_FEW_GROUPS = 10


@dataclass(frozen=True, eq=False)
class Dependence:
    """What a robust covariance allows, on the rows of one model."""

    name: str
    kernels: tuple[tuple[float, Kernel], ...]  #: with signs, which sum to one
    #: Groupings inside whose groups any dependence is allowed. Fixed effects nested in them
    #: cost no degrees of freedom.
    clusters: tuple[Integers, ...] = ()


class Vcov:
    """The model's own covariance; the base of the others."""

    #: The errors are taken to have the model's covariance, whatever their distribution.
    model_based: ClassVar[bool] = True

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that it needs."""
        return ()

    def dependence(self, model: Model) -> Dependence:
        raise NotImplementedError


class QuasiML(Vcov):
    """Independent and identically distributed errors that need not be normal."""


class Robust(Vcov):
    """Independent errors with any variances (White 1980)."""

    model_based = False

    def dependence(self, model: Model) -> Dependence:
        rows = np.arange(model.design.panel.n_rows, dtype=np.int64)
        colours = partial(_row_colours, model)
        return Dependence(
            "heteroskedasticity-robust", ((1.0, Kernel(Dimension.apart(rows, colours))),)
        )


def _row_colours(model: Model, count: int) -> Integers:
    return row_colours(model, across_periods=True, strata=False, count=count)


@dataclass(frozen=True)
class Cluster(Vcov):
    """Any dependence within the groups of the column ``by``, by default within units.

    Two columns give two-way clustering (Cameron, Gelbach and Miller 2011).
    """

    model_based = False

    by: str | tuple[str, str] | None = None

    def __post_init__(self) -> None:
        pair = isinstance(self.by, tuple | list) and len(self.by) in (1, 2)
        if not (self.by is None or isinstance(self.by, str) or pair):
            raise ModelError("Cluster takes the name of one data column, or a pair of names.")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else tuple(self.by or ())

    def dependence(self, model: Model) -> Dependence:
        design = model.design
        groups = {str(design.panel.units.name or "row"): design.panel.unit}
        if self.columns:
            groups = {name: pd.factorize(design.extras[name])[0] for name in self.columns}
        labels = [f"{name} ({codes.max() + 1:,} clusters)" for name, codes in groups.items()]
        for name, codes in groups.items():
            _check_enough(int(codes.max()) + 1, f"clusters in {name!r}")
        kernels = [(1.0, _clusters(model, codes)) for codes in groups.values()]
        if len(groups) == 2:
            first, second = groups.values()
            both = pd.factorize(first * (second.max() + 1) + second)[0]
            kernels.append((-1.0, _clusters(model, both)))
        name = f"clustered by {' and '.join(labels)}"
        return Dependence(name, tuple(kernels), tuple(groups.values()))


def _clusters(model: Model, codes: Integers) -> Kernel:
    unit = model.design.panel.unit
    if codes.max() == unit.max() and nested(unit, codes):
        return Kernel(Dimension.apart(unit, partial(unit_colours, model)))
    return Kernel(Dimension.apart(codes))


@dataclass(frozen=True)
class DriscollKraay(Vcov):
    """Any dependence between units, and over ``lags`` periods (Driscoll and Kraay 1998).

    It needs many periods. By default ``lags`` is ⌊4(T/100)^(2/9)⌋ (Newey and West 1994).
    """

    model_based = False

    lags: int | None = None
    kernel: str = "bartlett"

    def __post_init__(self) -> None:
        _check_lags(self.lags)
        check_option("kernel", self.kernel, SHAPES)

    def dependence(self, model: Model) -> Dependence:
        periods = model.design.panel.n_periods
        _check_enough(periods, "periods for Driscoll-Kraay errors")
        lags = int(4 * (periods / 100) ** (2 / 9)) if self.lags is None else self.lags
        name = f"Driscoll-Kraay ({self.kernel} kernel, {lags} lags)"
        return Dependence(name, ((1.0, Kernel(_in_time(model, lags, self.kernel))),))


@dataclass(frozen=True)
class SpatialHAC(Vcov):
    """Dependence that fades with the distance between units, and over time.

    ``coordinates`` names the data columns that locate each unit, and ``metric`` is as for the
    builders in ``sp.weights``. Give the bandwidth as a distance, ``cutoff`` (Conley 1999), or as
    each unit's distance to its ``k``-th neighbour (Kelejian and Prucha 2007). With ``lags``,
    dependence also fades over that many periods; 0 allows none between periods, and the default
    allows any.
    """

    model_based = False

    coordinates: tuple[str, ...]
    cutoff: float | None = None
    k: int | None = None
    lags: int | None = None
    kernel: str = "bartlett"
    metric: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "coordinates", coordinate_names(self.coordinates))
        if (self.cutoff is None) == (self.k is None):
            raise ModelError(
                "Give SpatialHAC either a cutoff distance or a number of neighbours k."
            )
        if self.cutoff is not None:
            check_positive("cutoff", self.cutoff)
        else:
            check_whole("k", self.k, 1, truths=True)
        _check_lags(self.lags)
        check_option("kernel", self.kernel, SHAPES)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.coordinates

    def dependence(self, model: Model) -> Dependence:
        unit = model.design.panel.unit
        space = Dimension(unit, self._weights(model), partial(unit_colours, model))
        width = f"cutoff {self.cutoff:g}" if self.k is None else f"{self.k} neighbours"
        if self.lags is None:
            name = f"spatial HAC ({self.kernel} kernel, {width}, any serial correlation)"
            return Dependence(name, ((1.0, Kernel(space)),), (unit,))
        name = f"space-time HAC ({self.kernel} kernel, {width}, {self.lags} lags)"
        return Dependence(name, ((1.0, Kernel(space, _in_time(model, self.lags, self.kernel))),))

    def _weights(self, model: Model) -> Sparse:
        points = unit_points(model.design, self.coordinates, self.metric)
        size = len(points)
        if self.k is None:
            assert self.cutoff is not None
            i, j = pairs_within(points, self.cutoff)
            values = 2.0 * SHAPES[self.kernel](np.minimum(points.distances(i, j) / self.cutoff, 1))
        else:
            if self.k >= size:
                raise ModelError(f"k={self.k} needs more units than the {size} in the data.")
            i, j = nearest_links(points, self.k, all_ties=True)
            distances, widths = points.distances(i, j), np.full(size, np.finfo(float).tiny)
            np.maximum.at(widths, i, distances)
            values = SHAPES[self.kernel](distances / widths[i])
        half = sparse.csr_array((values / 2.0, (i, j)), shape=(size, size))
        weights = sparse.csr_array(half + half.T + sparse.eye_array(size))
        if weights.sum() > 0.25 * size * size and size > 8:
            warn(
                "The HAC bandwidth covers much of the map, which biases the standard errors "
                "towards zero. Choose a smaller one.",
                InferenceWarning,
            )
        return weights


def _in_time(model: Model, lags: int, shape: str) -> Dimension:
    panel = model.design.panel
    if lags and not panel.ordered:
        raise ModelError(
            f"Lags need periods in order, but {panel.periods.name!r} is text with no evident "
            "order. Convert it to numbers, dates or an ordered categorical, or use lags=0."
        )
    return Dimension(panel.period, time_weights(panel.clock, lags, shape))


def _check_lags(lags: object) -> None:
    if lags is not None:
        check_whole("lags", lags, 0, truths=True)


def _check_enough(count: int, what: str) -> None:
    if count < 2:
        raise ModelError(f"There must be at least two {what}. Choose another vcov.")
    if count < _FEW_GROUPS:
        message = f"There are only {count} {what}, so the standard errors are likely too small."
        warn(message, InferenceWarning)


VcovArgument: TypeAlias = str | Vcov

_NAMED = {
    "classical": Vcov,
    "qml": QuasiML,
    "robust": Robust,
    "cluster": Cluster,
    "driscoll-kraay": DriscollKraay,
}


def parse_vcov(vcov: VcovArgument) -> Vcov:
    if isinstance(vcov, Vcov):
        return vcov
    check_option("vcov", vcov, _NAMED)
    return _NAMED[vcov]()
