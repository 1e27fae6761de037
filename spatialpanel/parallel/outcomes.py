"""What a run of tasks gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from spatialpanel.errors import ModelError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Outcomes(Generic[Value]):
    """By the task's position, in order: what it returned, or why it failed."""

    values: dict[int, Value]
    failures: dict[int, str]

    def all(self) -> list[Value]:
        """The values in order, for work that cannot do without any of them."""
        if self.failures:
            raise ModelError(next(iter(self.failures.values())))
        return list(self.values.values())


def reason(error: Exception) -> str:
    """A task's failure in words. Want of memory is the machine's failure, and is raised again."""
    if isinstance(error, MemoryError):
        raise error
    return f"{type(error).__name__}: {error}"
