"""Independent tasks, run here or on an executor, with the same results either way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from spatialpanel.errors import ModelError

Shared, Task, Value = TypeVar("Shared"), TypeVar("Task"), TypeVar("Value")


@dataclass(frozen=True)
class Outcomes(Generic[Value]):
    """By the task's position: what it returned, or why it failed."""

    values: dict[int, Value]
    failures: dict[int, str]

    def all(self) -> list[Value]:
        """The values in order, for work that cannot do without any of them."""
        if self.failures:
            raise ModelError(next(iter(self.failures.values())))
        return list(self.values.values())


def generator(seed: int, task: int) -> np.random.Generator:
    """The random stream of one task, whichever worker runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task,)))


def run_tasks(
    function: Callable[[Shared, Task], Value],
    shared: Shared,
    tasks: Sequence[Task],
    executor: Any = None,
    label: str = "tasks",
) -> Outcomes[Value]:
    """``function(shared, task)`` for each task. ``function`` is defined at a module's top level."""
    values, failures = {}, {}
    for position, task in enumerate(tasks):
        try:
            values[position] = function(shared, task)
        except Exception as error:
            failures[position] = f"{type(error).__name__}: {error}"
    return Outcomes(values, failures)
