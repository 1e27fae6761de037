"""GAL: a header, then for each unit a line ``label count`` and a line of its neighbours."""

from __future__ import annotations

import numpy as np

from spatialpanel.errors import WeightsError
from spatialpanel.files.rows import Rows
from spatialpanel.weights.formats.content import Content, as_count, geoda_header, neighbour_lists

# Only a line this long is taken to be wrapped; a shorter one has a wrong count.
_WRAPPED = 6


def read_gal(rows: Rows) -> Content:
    """Binary weights, in the order of the records."""
    header = geoda_header(rows)
    if header is None:
        raise WeightsError(
            f"Line {rows.lines[0]} should be a GAL header, 'n' or '0 n source key', where n is "
            "the number of units."
        )
    top, n = header
    body = rows.after(top)
    units, counts = _records(body)
    if len(units) != n:
        raise WeightsError(
            f"Line {rows.lines[top]} declares {n:,} units, but {len(units):,} follow. "
            "Is the file complete?"
        )
    links = np.delete(np.arange(len(body.cells)), np.add.outer(units, [0, 1]).ravel())
    return neighbour_lists(body, np.array(units), np.repeat(np.arange(n), counts), links)


def _records(rows: Rows) -> tuple[list[int], list[int]]:
    """For each unit, the cell of its label and the number of its neighbours."""
    units, counts = [], []
    starts, widths = rows.starts.tolist(), rows.widths.tolist()
    i = 0
    while i < len(widths):
        record = i
        count = as_count(rows.cells[starts[i] + 1]) if widths[i] == 2 else None
        if count is None:
            raise WeightsError(
                f"Line {rows.lines[i]} should hold a unit's label and its number of neighbours, "
                f"but is {' '.join(rows[i])[:60]!r}. A GAL label cannot contain spaces."
            )
        found, i = 0, i + 1
        while found < count and i < len(widths) and (not found or widths[i - 1] >= _WRAPPED):
            found, i = found + widths[i], i + 1
        if found != count:
            raise WeightsError(
                f"Line {rows.lines[record]} gives {rows[record][0]!r} {count:,} neighbours, but "
                + (f"line {rows.lines[i - 1]} makes it {found}." if found else "the file ends.")
            )
        units.append(starts[record])
        counts.append(count)
    return units, counts
