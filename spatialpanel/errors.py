"""The library's exceptions and warnings, and the helpers that word them."""

from __future__ import annotations

import difflib
import functools
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral
from types import FrameType

import numpy as np


class SpatialPanelError(ValueError):
    """Input that cannot be used. The message names the cause and says what to do."""


class FormulaError(SpatialPanelError):
    """A formula that cannot be parsed or evaluated."""


class DataError(SpatialPanelError):
    """A data column, row or index that cannot be used."""


class WeightsError(SpatialPanelError):
    """Spatial weights, or a weights file, that cannot be used."""


class ModelError(SpatialPanelError):
    """A model that is not identified, or options that do not go together."""


class MissingExtraError(SpatialPanelError, ImportError):
    """A feature needs an optional package that is not installed."""


class SpatialPanelWarning(UserWarning):
    """Base of every warning that the library gives."""


class DroppedWarning(SpatialPanelWarning):
    """Rows, units or regressors were left out."""


class BoundaryWarning(SpatialPanelWarning):
    """An estimate lies on the boundary of its range."""


class ConvergenceWarning(SpatialPanelWarning):
    """A search stopped before it converged."""


class InferenceWarning(SpatialPanelWarning):
    """A standard error or test needs care."""


def warn(message: str, category: type[SpatialPanelWarning]) -> None:
    """Warn, pointing at the first frame outside this package."""
    # A cached property puts a frame of functools between two of ours.
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Collection[object], most: int = 8) -> str:
    """``'a', 'b', 'c' and 5 more``, for a message."""
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in islice(items, most)
    )
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: object, known: Iterable[object]) -> str:
    """`` Did you mean 'x'?`` for the nearest known name, or nothing."""
    names = {str(item).lower(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f" Did you mean {names[near[0]]!r}?" if near else ""


def check_option(argument: str, value: object, known: Collection[str]) -> None:
    """Refuse a value of ``argument`` that is not one of ``known``, listing those."""
    if not isinstance(value, str) or value not in known:
        raise ModelError(
            f"{argument}={value!r} is not known; choose one of {listing(known, len(known))}."
            + suggestion(value, known)
        )


def check_whole(
    argument: str, value: object, least: int, most: float = np.inf, *, truths: bool = False
) -> None:
    """With ``truths``, True and False count as 1 and 0; programs may rely on that."""
    whole = isinstance(value, Integral) and least <= int(value) <= most
    if not whole or (isinstance(value, bool) and not truths):
        span = f"{least} or more" if most == np.inf else f"{least} to {most}"
        raise ModelError(f"{argument}={value!r} must be a whole number, {span}.")


def check_flag(argument: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{argument}={value!r} must be True or False.")


def check_seed(seed: object) -> None:
    check_whole("seed", seed, 0, truths=True)
