"""The arguments that describe the true model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any
from zlib import crc32

from spatialpanel.errors import ModelError, check_seed, check_whole, suggestion

#: What ``fit`` takes too.
OF_FIT = ("formula", "W", "index", "error", "W_error", "method", "W_named", "weights", "context")


@dataclass(frozen=True, eq=False)
class Request:
    """``simulate`` documents the fields."""

    formula: Any
    data: Any
    W: Any
    params: Any
    seed: int
    context: Mapping[str, Any]
    index: Any = None
    error: Any = None
    W_error: Any = None
    method: Any = "ml"
    W_named: Mapping[str, Any] | None = None
    weights: Any = None
    periods: int | None = None
    sigma2: Any = None
    innovations: Any = "normal"
    effects: Any = None
    factors: Any = None
    endogeneity: float | None = None
    dispersion: Any = None
    start: Any = None
    burn_in: int | None = None

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if self.burn_in is not None:
            check_whole("burn_in", self.burn_in, 0)

    @classmethod
    def check_names(cls, given: Mapping[str, Any]) -> None:
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            advice = suggestion(name, known) or f" Options of the fit go in fit={{{name!r}: ...}}."
            raise ModelError(f"{name}= does not describe the true model.{advice}")

    def refuse(self, names: tuple[str, ...], why: str) -> None:
        """No argument is ignored."""
        for name in names:
            value, usual = getattr(self, name), getattr(Request, name, None)
            if value is not usual and not (isinstance(value, str) and value == usual):
                raise ModelError(f"{name}= has no use {why}. Leave it out.")

    def seed_for(self, column: str) -> int:
        """The seed itself for ``y``, and another for each other column. Drawing x and then y
        with one seed would otherwise give both the same shocks, and make x endogenous."""
        return int(self.seed) + ((crc32(column.encode(errors="replace")) ^ crc32(b"y")) << 64)
