"""Numbers written with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import DataError, check_option

_SPACES = " \u00a0\u202f'’"


def _number(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}{_SPACES}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return re.compile(rf"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[Ii]nf)")


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_NOT_PLAIN = re.compile(r"[^-+0-9.eE]")


def is_number(text: str) -> bool:
    """Whether ``text`` is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def to_numbers(cells: Any, decimal: str) -> Floats:
    """An array of texts as floats, with NaN for each that is not a number."""
    codes, texts = pd.factorize(cells.ravel())
    return _convert(texts.tolist(), decimal)[codes].reshape(cells.shape)


def decimal_mark(cells: Any, lines: Integers, delimiter: str | None, given: str | None) -> str:
    """The decimal mark of a table of texts, whose rows come from ``lines``.

    "0,5" and "1.234,5" settle it. "1,234" does not, and is refused unless something else does.
    """
    if given is not None:
        check_option("decimal", given, (".", ","))
        return given
    texts = cells.ravel().tolist()
    if delimiter != ";" and "," not in "".join(texts):
        return "."

    def place(text: str) -> str:
        return f"{text!r} on line {lines[texts.index(text) // cells.shape[1]]}"

    marked = [text for text in dict.fromkeys(texts) if "," in text or "." in text]
    point, comma = _only(marked, ".", ","), _only(marked, ",", ".")
    advice = "Say which mark is meant with decimal='.' or decimal=','."
    if point and comma:
        raise DataError(
            f"{place(point)} has a decimal point, but {place(comma)} a decimal comma. {advice}"
        )
    if point or comma:
        return "." if point else ","
    # Semicolons separate cells where the comma is the decimal mark.
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    for text in marked:
        if other in text and is_number(text):
            raise DataError(f"{place(text)} may hold decimals or thousands. {advice}")
    return usual


def _only(texts: Iterable[str], mark: str, other: str) -> str | None:
    """The first text that is a number under ``mark`` alone."""
    fits, fits_other = _NUMBER[mark].fullmatch, _NUMBER[other].fullmatch
    return next((text for text in texts if not fits_other(text) and fits(text)), None)


def _convert(texts: list[str], decimal: str) -> Floats:
    # float() alone would also take "1_2" and "nan".
    if decimal == "." and not _NOT_PLAIN.search("".join(texts)):
        with suppress(ValueError):
            return np.array([float(text or "nan") for text in texts])
    fits, table = _NUMBER[decimal].fullmatch, _TO_PYTHON[decimal]
    return np.array([float(text.translate(table)) if fits(text) else np.nan for text in texts])
