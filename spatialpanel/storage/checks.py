"""The kernels trust the sizes and positions that they are given, so a file's are checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialpanel._typing import Integers
from spatialpanel.formula.design import Design, Grouping
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights


def check(value: Any) -> None:
    if not _consistent(value):
        raise ValueError(f"the parts of its {type(value).__name__} do not fit together")


def _consistent(value: Any) -> bool:
    if isinstance(value, Panel):
        starts = value.starts
        spans = starts[0] == 0 and starts[-1] == value.n_rows and (np.diff(starts) > 0).all()
        counts = len(starts) - 1 == len(value.clock) == value.n_periods
        rows = len(value.rows) == value.n_rows and _below(value.rows, len(value.row_index))
        return bool(spans and counts and rows and _below(value.unit, value.n_units))
    if isinstance(value, Grouping):
        return _below(value.codes, len(value.levels))
    if isinstance(value, PanelWeights):
        blocks = zip(value.block_of, np.diff(value.starts), strict=True)
        return all(value.blocks[b].shape == (size, size) for b, size in blocks)
    if isinstance(value, Design):
        codes = [effect.grouping.codes for effect in value.fixed]
        codes += [effect.grouping.codes for effect in value.random]
        vectors = [value.y, value.X, value.Z, value.row_weights, *codes]
        vectors += [effect.slope for effect in value.fixed]
        laid = [w for w in (*value.weights.values(), value.error_weights) if w is not None]
        sizes = {len(v) for v in vectors if v is not None} | {w.starts[-1] for w in laid}
        return sizes == {value.panel.n_rows} and value.X.shape[1] == len(value.columns)
    return True


def _below(positions: Integers, size: int) -> bool:
    return bool(positions.min() >= 0 and positions.max() < size)
