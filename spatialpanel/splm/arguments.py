"""R's ways with arguments: abbreviated choices, logical values and ``...``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from spatialpanel.errors import ModelError, check_option, listing, suggestion

T = TypeVar("T")


def choice(argument: str, value: object, known: Sequence[str]) -> str:
    """The one of ``known`` that ``value`` is or begins; for None, the first, as in R."""
    if value is None:
        return known[0]
    if isinstance(value, str) and value and value not in known:
        begun = [name for name in known if name.startswith(value)]
        if len(begun) > 1:
            raise ModelError(f"{argument}={value!r} could be any of {listing(begun)}.")
        value = begun[0] if begun else value
    check_option(argument, value, known)
    return str(value)


def flag(argument: str, value: object) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise ModelError(f"{argument}={value!r} must be True or False.")
    return bool(value)


def required(argument: str, value: T | None) -> T:
    """For an argument without a default that R places after one with a default."""
    if value is None:
        raise ModelError(f"The argument {argument} is missing. Pass it as {argument}=...")
    return value


def check_dots(function: str, given: Mapping[str, Any], idle: Collection[str]) -> None:
    """Refuse what R would swallow in ``...``, but for the ``idle`` names, which have no effect."""
    for name in given:
        if name not in idle:
            advice = suggestion(name.replace(".", "_"), idle)
            if name == "Durbin":
                advice = " Write slag(x, listw) in the formula for each lagged regressor."
            raise ModelError(f"{function}() does not support the argument {name}.{advice}")


def dispatch(name: str, method: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    """Call one form of a generic function. A mistake in the call shows that form's arguments."""
    signature = inspect.signature(method)
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        names = ", ".join(name for name in signature.parameters if name != "context")
        raise ModelError(f"{name}(): {error}. This form takes ({names}).") from None
    return method(*args, **kwargs)
