"""Loading the files in ``data/``."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from spatialpanel.errors import check_option
from spatialpanel.weights import Weights, read_weights

_FOLDER = Path(__file__).parent / "data"


@dataclass(frozen=True, eq=False)
class Dataset:
    """A panel and its weights."""

    name: str
    #: One row for each unit and period, which are the first two columns.
    data: pd.DataFrame = field(repr=False)
    #: Row-standardised contiguity, labelled as the units are.
    W: Weights
    #: The columns, the source and the licence.
    description: str = field(repr=False)


def load(name: str) -> Dataset:
    """A fresh copy of ``"produc"`` (state output) or ``"cigar"`` (cigarette demand)."""
    check_option("name", name, ("produc", "cigar"))
    return Dataset(
        name,
        pd.read_csv(_FOLDER / f"{name}.csv"),
        read_weights(_FOLDER / f"{name}.gal").standardize("row"),
        (_FOLDER / f"{name}.txt").read_text(encoding="utf-8"),
    )
