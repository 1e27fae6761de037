"""Loading the files in ``data/``."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from spatialpanel._extras import require
from spatialpanel.errors import check_option
from spatialpanel.weights import Weights, read_weights

_FOLDER = Path(__file__).parent / "data"
_NAMES = ("produc", "cigar", "income")


@dataclass(frozen=True, eq=False)
class Dataset:
    """A panel, its weights and its map."""

    name: str
    #: One row for each unit and period, which are the first two columns.
    data: pd.DataFrame = field(repr=False)
    #: Row-standardised contiguity, labelled as the units are.
    W: Weights
    #: The columns, the source and the licence.
    description: str = field(repr=False)

    @cached_property
    def coordinates(self) -> pd.DataFrame:
        """The units' centroids, as ``lon`` and ``lat`` in degrees, indexed by their labels."""
        return self._of_units(pd.read_csv(_FOLDER / "states.csv"))[["lon", "lat"]]

    @cached_property
    def polygons(self) -> Any:
        """A GeoDataFrame of each unit's ``name`` and outline, indexed by its label."""
        geopandas = require("geopandas", "geo", "A data set's map")
        outlines = (_FOLDER / "states.wkt").read_text(encoding="ascii").splitlines()
        shapes = geopandas.GeoSeries.from_wkt(outlines, crs="EPSG:4326")
        states = geopandas.GeoDataFrame(pd.read_csv(_FOLDER / "states.csv"), geometry=shapes)
        return self._of_units(states)[["name", "geometry"]]

    def _of_units(self, states: pd.DataFrame) -> pd.DataFrame:
        """``states`` has a column of labels for each panel."""
        check_option("name", self.name, _NAMES)
        return states.set_index(self.name).loc[self.W.ids].rename_axis("state")


def load(name: str) -> Dataset:
    """A fresh copy of ``"produc"`` (state output), ``"cigar"`` (cigarette demand) or
    ``"income"`` (state incomes)."""
    check_option("name", name, _NAMES)
    return Dataset(
        name,
        pd.read_csv(_FOLDER / f"{name}.csv"),
        read_weights(_FOLDER / f"{name}.gal").standardize("row"),
        (_FOLDER / f"{name}.txt").read_text(encoding="utf-8"),
    )
