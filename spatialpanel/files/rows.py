"""Text split into rows of cells, each row with its line number."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from spatialpanel._typing import Integers
from spatialpanel.errors import DataError

MAX_CELLS = 60_000_000

_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9.]*,[0-9]+(?:[eE][-+]?[0-9]+)?")
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = re.compile(r"'*[-=+@\t\r]")


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are not blank, of any lengths, stored end to end."""

    cells: Any  #: object array of trimmed texts
    starts: Integers  #: row i is ``cells[starts[i]:starts[i + 1]]``
    lines: Integers  #: each row's line in the file, counted from 1
    delimiter: str | None = None  #: " " stands for any run of blanks

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, i: int) -> list[str]:
        return self.cells[self.starts[i] : self.starts[i + 1]].tolist()

    @property
    def widths(self) -> Integers:
        """The number of cells in each row."""
        return np.diff(self.starts)

    def after(self, i: int) -> Rows:
        """The rows below row ``i``."""
        start = self.starts[i + 1]
        rest = slice(i + 1, None)
        return Rows(self.cells[start:], self.starts[rest] - start, self.lines[rest], self.delimiter)

    def line_of(self, cell: int) -> int:
        """The line that holds ``cells[cell]``."""
        return int(self.lines[np.searchsorted(self.starts, cell, side="right") - 1])


def check_cells(count: int) -> None:
    """Refuse a table of more than ``MAX_CELLS`` cells."""
    if count > MAX_CELLS:
        raise DataError(f"The table has more than {MAX_CELLS:,} cells, which is the limit.")


def collect(numbered: Iterable[tuple[int, Sequence[str]]], delimiter: str | None = None) -> Rows:
    """`Rows` from pairs of a line number and its trimmed cells."""
    cells: list[str] = []
    starts, lines = array("q", [0]), array("q")
    for line, row in numbered:
        if any(row):
            cells += row
            starts.append(len(cells))
            lines.append(line)
            check_cells(len(cells))
    if not lines:
        raise DataError("The file is empty.")
    return Rows(np.array(cells, dtype=object), np.array(starts), np.array(lines), delimiter)


def split(text: str, delimiter: str | None = None) -> Rows:
    """The rows of ``text``. Unless given, the delimiter is tab, ``;``, ``|``, ``,`` or blanks."""
    if declared := re.match(r'"?sep=(.)"?[;,\t ]*\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter is None:
        delimiter = _find_delimiter(text)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\n\r':
        raise DataError(f"The delimiter must be one character such as ';', not {delimiter!r}.")
    return collect(_words(text) if delimiter == " " else _fields(text, delimiter), delimiter)


def protect(text: str) -> str:
    """``text`` with the apostrophe that keeps a spreadsheet from running it, if it needs one."""
    return "'" + text if _FORMULA.match(text) else text


def unprotect(text: str) -> str:
    """The inverse of `protect`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _words(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(io.StringIO(text), 1):
        if '"' in line:
            yield number, [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]
        else:
            yield number, line.split()


def _fields(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # An unclosed quote swallows the rows below it, which would go missing unnoticed.
            if reader.line_num > line and any(
                cell.count(delimiter) >= max(len(row) - 2, 1) and "\n" in cell for cell in row
            ):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield line, list(map(str.strip, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be split: {error}. Check its quote marks.") from None


def _find_delimiter(text: str) -> str:
    """The mark that divides most of the first lines into the same number of cells."""
    head = (line.strip(" \n") for line in io.StringIO(text[: 2**20]) if line[0] != "#")
    sample = [_QUOTED.sub("q", line) for line in islice(filter(str.strip, head), 100)]
    lower = sample[len(sample) // 2 :]  # below any title
    best, agreeing = " ", 0
    for mark in "\t;|,":
        if 2 * sum(mark in line.strip() for line in lower) <= len(lower):
            continue
        if mark == "," and _commas_are_decimal(lower):
            continue
        counts = Counter(line.count(mark) for line in sample if mark in line)
        if max(counts.values()) > agreeing:
            best, agreeing = mark, max(counts.values())
    return best


def _commas_are_decimal(lines: list[str]) -> bool:
    rows = [line.replace(";", " ").split() for line in lines]
    return all(len(row) > 1 for row in rows) and all(
        _DECIMAL_COMMA.fullmatch(word) for row in rows for word in row if "," in word
    )
