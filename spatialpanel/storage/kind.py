"""One kind of object that a saved file may hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """``build(**parts(value))`` gives the value back.

    The tag and the names of the parts are the file format: neither may change without a migration.
    """

    tag: str
    parts: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


class Unsavable(TypeError):
    """A value of no known kind."""

    def __init__(self, value: Any) -> None:
        super().__init__(type(value).__name__)
