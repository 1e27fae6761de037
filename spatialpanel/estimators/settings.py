"""The ``error`` argument: which processes the errors follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from spatialpanel.errors import ModelError, check_option


@dataclass(frozen=True)
class DistanceDecay:
    """Errors whose correlation is exp(−distance/ρ); the range ρ is estimated.

    ``coordinates`` names the data columns that locate each unit, and ``metric`` is as for the
    builders in ``sp.weights``; great-circle distances make ρ kilometres. Add ``+ "ar1"`` for
    serial correlation as well. The covariance is dense, so it is limited to 4,000 units.
    """

    coordinates: tuple[str, ...]
    metric: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "coordinates", coordinate_names(self.coordinates))

    def __add__(self, other: str) -> tuple[DistanceDecay, str]:
        return self, other

    __radd__ = __add__


def coordinate_names(given: object) -> tuple[str, ...]:
    """The ``coordinates`` of a settings object, checked."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple | list) or not names or not all(type(n) is str for n in names):
        raise ModelError('coordinates must name data columns, as in ("lon", "lat").')
    return tuple(names)


ErrorArgument: TypeAlias = str | DistanceDecay | tuple[str | DistanceDecay, ...] | None


@dataclass(frozen=True)
class ErrorSpec:
    """At most one spatial process, and AR(1) or not."""

    spatial: str | DistanceDecay | None = None
    serial: bool = False

    @classmethod
    def parse(cls, error: ErrorArgument) -> ErrorSpec:
        if error is None:
            return cls()
        parts: list[str | DistanceDecay] = []
        for part in error if isinstance(error, tuple | list) else [error]:
            parts += [p.strip().lower() for p in part.split("+")] if type(part) is str else [part]
        for part in parts:
            if isinstance(part, str) and part == "sem":  # The nearest name is another process.
                raise ModelError("error='sem' is not known; the spatial error model is 'sar'.")
            if not isinstance(part, DistanceDecay):
                check_option("error", part, ("sar", "sma", "sec", "ar1"))
        spatial = [part for part in parts if part != "ar1"]
        if len(spatial) > 1:
            raise ModelError(
                f"error={error!r} holds several spatial processes. Choose one; 'ar1' can be "
                "added to any of them."
            )
        return cls(spatial[0] if spatial else None, "ar1" in parts)

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that it needs."""
        return self.spatial.coordinates if isinstance(self.spatial, DistanceDecay) else ()
