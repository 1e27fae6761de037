"""The functions and operators of a formula that work row by row.

Missing values pass through all of them, as R's NA does: ``x > 0`` is missing where x is.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import DataError, listing
from spatialpanel.formula.values import Basis, Labels, from_array, holes, to_array
from spatialpanel.panel.numbers import refuse_numbers_as_text

_COMPARISONS: dict[Any, Callable[[Any, Any], Any]] = {
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}


def call(function: Any, arguments: list[Any]) -> Any:
    """``function`` of vectors and constants. Truth values come back as 1.0, 0.0 or NaN."""
    if function in _OWN_TYPES:
        return function(*arguments)
    if function in _COMPARISONS and any(isinstance(a, Labels | str) for a in arguments):
        return _compare_labels(_COMPARISONS[function], *arguments)
    basis = next((a for a in arguments if isinstance(a, Basis)), None)
    if basis is not None:
        matrices = [a.values if isinstance(a, Basis) else _number(a)[..., None] for a in arguments]
        return replace(basis, values=call(function, matrices))
    numbers = [_number(argument) for argument in arguments]
    if isinstance(function, np.ufunc) and len(numbers) != function.nin:
        raise TypeError(f"it takes {function.nin} argument(s)")  # NumPy would write to the next.
    result = function(*numbers)
    if result.dtype == bool:
        for number in numbers:
            result = np.where(np.isnan(number), np.nan, result)
    return result


def _number(value: Any) -> Any:
    if isinstance(value, Labels):
        raise value.refuse_as_number()
    if isinstance(value, str) or np.asarray(value).dtype.kind not in "fiub":
        raise TypeError(f"{str(value)[:40]!r} is not a number")
    return np.asarray(value, dtype=np.float64)


def _compare_labels(compare: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    sides = [side for side in (left, right) if isinstance(side, Labels)]
    if len(sides) != 1 and (not sides or any(isinstance(s, np.ndarray) for s in (left, right))):
        raise TypeError("it compares a number with text")
    for side in sides:
        other = right if side is left else left
        if side.levels.dtype.kind == "O" and not isinstance(other, Labels | str):
            refuse_numbers_as_text(side.levels, side.name, side.declared)
    plain = len(sides) == 2 and not any(side.ordered for side in sides)
    arrays = [np.asarray(to_array(s)) if plain else to_array(s) for s in (left, right)]
    series = [pd.Series(a) if np.ndim(a) else a for a in arrays]
    result = compare(*series).to_numpy(dtype=np.float64, na_value=np.nan).copy()
    for side in (left, right):
        if isinstance(side, Labels | np.ndarray):
            result[holes(side)] = np.nan
    return result


def log(x: Any, base: Any = np.e) -> Any:
    return np.log(x) / np.log(base)


def exp10(x: Any) -> Any:
    return 10.0**x


def pmin(*values: Any) -> Any:
    return np.minimum.reduce(np.broadcast_arrays(*values))


def pmax(*values: Any) -> Any:
    return np.maximum.reduce(np.broadcast_arrays(*values))


def round_to(x: Any, digits: Any = 0) -> Any:
    return np.round(x, int(digits))


def is_na(x: Any) -> Any:
    return holes(x).astype(np.float64)


def is_in(x: Any, options: Any) -> Any:
    options = [options] if np.isscalar(options) else list(options)
    return np.where(holes(x), np.nan, pd.Series(to_array(x)).isin(options))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = _number(test)
    if not any(isinstance(branch, Labels | str) for branch in (yes, no)):
        return np.where(np.isnan(test), np.nan, np.where(test != 0, _number(yes), _number(no)))
    chosen = np.where(test != 0, *(np.asarray(to_array(b), dtype=object) for b in (yes, no)))
    chosen[np.broadcast_to(np.isnan(test), chosen.shape)] = None
    return from_array(chosen, "ifelse()")


def as_numeric(x: Any) -> Any:
    """The numbers that labels spell. R's codes of a factor are rarely what is meant."""
    if not isinstance(x, Labels):
        return _number(x)
    numbers = np.asarray(pd.to_numeric(x.levels.astype(str), errors="coerce"), dtype=np.float64)
    if np.isnan(numbers).any():
        bad = x.levels[np.isnan(numbers)]
        raise DataError(f"{x.name!r} has values that are not numbers: {listing(bad)}.")
    return np.append(numbers, np.nan)[x.codes]


_OWN_TYPES = {is_na, is_in, ifelse, as_numeric}

OPERATORS: dict[str, Any] = {
    **dict(zip(("==", "!=", "<", "<=", ">", ">="), _COMPARISONS, strict=True)),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "%in%": is_in,
    "&": np.logical_and,
    "|": np.logical_or,
}
UNARY: dict[str, Any] = {"+": np.positive, "-": np.negative, "!": np.logical_not}
_NUMPY = "log10 log2 log1p exp exp2 expm1 sqrt abs sign floor trunc sin cos tan sinh cosh tanh"
POINTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: getattr(np, "arc" + name[1:]) for name in ("asin", "acos", "atan", "asinh")},
    "log": log,
    "exp10": exp10,
    "ceiling": np.ceil,
    "round": round_to,
    "pmin": pmin,
    "pmax": pmax,
    "ifelse": ifelse,
    "is.na": is_na,
    "as.numeric": as_numeric,
}
#: NumPy's spellings of the functions above that are not simply its ufuncs.
EQUIVALENTS: list[tuple[Any, Any]] = [(np.where, ifelse), (np.isnan, is_na), (pd.isna, is_na)]
#: Functions that give truth values.
LOGICAL = {*_COMPARISONS, np.logical_and, np.logical_or, np.logical_not, is_na, is_in}
#: Functions that are flat between their jumps.
STEPS = {*LOGICAL, np.floor, np.ceil, np.trunc, np.rint, np.sign, np.floor_divide, round_to}
