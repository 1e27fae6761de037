"""Finding the rectangular table among a file's titles, padding and notes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._typing import Booleans, Integers
from spatialpanel.errors import DataError, DroppedWarning, listing, warn
from spatialpanel.files.numbers import is_number
from spatialpanel.files.rows import Rows, check_cells


@dataclass(frozen=True, eq=False)
class Table:
    """A rectangle of texts. Its first row may be a header."""

    cells: Any  #: two-dimensional object array
    lines: Integers
    delimiter: str | None = None
    titles: tuple[tuple[int, list[str]], ...] = ()  #: the lines above it, with their cells

    def below(self, rows: int) -> Table:
        """The table without its first ``rows`` rows."""
        return Table(self.cells[rows:], self.lines[rows:], self.delimiter, self.titles)


def find_table(rows: Rows) -> Table:
    """The table in ``rows``, without titles, comments and empty columns."""
    widths, starts = rows.widths, rows.starts[:-1]
    present = rows.cells != ""
    filled = np.add.reduceat(present, starts, dtype=np.int64)
    used = np.maximum.reduceat(np.where(present, np.arange(len(present)), 0), starts) - starts + 1
    comment = _comments(rows, filled)
    plausible = (filled > 1) & ~comment
    if not plausible.any():
        raise DataError(
            f"Line {rows.lines[0]} and the rest hold one cell each, and a table needs more. "
            "Separate cells with commas, semicolons, tabs or spaces."
        )
    counts = np.bincount(widths[plausible])
    usual = plausible & (widths == np.flatnonzero(counts == counts.max())[-1])
    width, most = int(used[usual].max()), int(filled[usual].max())
    # A header may lack one name: that of the row labels.
    top = int(np.argmax(plausible & (filled >= most - 1) & (used <= width)))
    if top + 1 < len(rows) and filled[top] < filled[top + 1] and _is_header(rows, top + 1):
        top += 1
    titles = [i for i in range(top) if not comment[i]]
    end = _start_of_notes(rows, filled, top)
    body = top + np.flatnonzero(~comment[top:end])
    ragged = [i for i in titles if filled[i] > 1 and all(map(is_number, filter(None, rows[i])))]
    ragged += body[1:][(widths[body[1:]] < width) | (used[body[1:]] > width)][:1].tolist()
    if ragged:
        raise DataError(
            f"Line {rows.lines[ragged[0]]} has {widths[ragged[0]]} cells where the other lines "
            f"have {width}. Look for a missing value, or a separator inside a cell."
        )
    if len(notes := rows.lines[end:][~comment[end:]]):
        warn(f"Skipped a note below the table: line {listing(notes)}.", DroppedWarning)
    above = tuple((int(rows.lines[i]), rows[i]) for i in titles)
    return Table(_rectangle(rows, body, width), rows.lines[body], rows.delimiter, above)


def _comments(rows: Rows, filled: Integers) -> Booleans:
    """Rows that start with #, unless they look like the others: a label may be "#1"."""
    first = rows.cells[rows.starts[:-1]]
    hashed = first.astype("U1") == "#"
    if hashed.any() and not hashed.all():
        alike = rows.widths == np.bincount(rows.widths[~hashed]).argmax()
        hashed &= ~alike | (filled == 1) | ((first == "#") & (rows.delimiter == " "))
        return hashed
    return hashed & (filled == 1)


def _is_header(rows: Rows, i: int) -> bool:
    """Whether row ``i`` has no number although the row below has."""
    return (
        i + 1 < len(rows) and not any(map(is_number, rows[i])) and any(map(is_number, rows[i + 1]))
    )


def _start_of_notes(rows: Rows, filled: Integers, top: int) -> int:
    """Where sentences such as "Source: ..." begin below the table."""
    end = len(rows)
    while end - 1 > top and filled[end - 1] == 1 and " " in "".join(rows[end - 1]):
        end -= 1
    return end


def _rectangle(rows: Rows, body: Integers, width: int) -> Any:
    check_cells(len(body) * width)
    cells = np.full((len(body), width), "", dtype=object)
    cells[1:] = rows.cells[rows.starts[body[1:], None] + np.arange(width)]
    # R's write.table leaves out the corner cell above the row labels, which are distinct.
    first = rows[body[0]][:width]
    if len(first) < width and len(set(cells[1:, 0])) < len(body) - 1 and any(cells[1:, 0]):
        raise DataError(
            f"Line {rows.lines[body[0]]} has {len(first)} cells where the other lines have {width}."
        )
    cells[0, width - len(first) :] = first
    return cells[:, (cells != "").any(axis=0)]
