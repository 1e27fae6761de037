"""The worker's side: a function with its shared data, and running a batch of tasks on them."""

from __future__ import annotations

import io
import pickle
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter
from types import FunctionType, ModuleType
from typing import Any, Protocol

import numpy as np

from spatialpanel.formula.kept import Kept
from spatialpanel.parallel.conditions import Heard, conditions, recorded_warnings
from spatialpanel.parallel.outcomes import Value, reason
from spatialpanel.progress import silence


@dataclass(frozen=True)
class Report:
    """Of one task."""

    value: Any
    failure: str | None
    heard: Heard
    seconds: float


@dataclass(frozen=True)
class Job:
    function: Callable[[Any, Any], Any]
    shared: Any

    def run(self, task: Any) -> Report:
        start, value, failure = perf_counter(), None, None
        # These are NumPy's defaults, which another thread or process has whatever the caller set.
        with silence(), recorded_warnings() as heard, np.errstate(all="warn", under="ignore"):
            try:
                value = self.function(self.shared, task)
            except Exception as error:
                failure = reason(error)
        return Report(value, failure, heard, perf_counter() - start)


def private_copy(value: Value) -> Value:
    """``value`` as another process would get it: with no factorisation or other cached state.

    Arrays keep their memory, and code is not copied, so that local functions do too.
    """
    held: list[Any] = []
    buffers: list[pickle.PickleBuffer] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            if not isinstance(obj, FunctionType | ModuleType | type | Kept):
                return None
            held.append(obj)
            return len(held) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> Any:
            return held[pid]

    stream = io.BytesIO()
    Writer(stream, 5, buffer_callback=buffers.append).dump(value)
    stream.seek(0)
    found: Value = Reader(stream, buffers=buffers).load()
    return found


class Source(Protocol):
    """Where a worker finds its job."""

    def job(self) -> Job | None:
        """The calling thread's own; None if it must be sent."""


class PerThread:
    """A job for each thread, so that no two threads ever share a model."""

    def __init__(self, make: Callable[[], Job]) -> None:
        self._make, self._own = make, threading.local()

    def job(self) -> Job:
        if not hasattr(self._own, "job"):
            self._own.job = self._make()
        found: Job = self._own.job
        return found


def run_batch(source: Source, tasks: Sequence[Any]) -> list[Report] | None:
    with conditions():
        job = source.job()
        return None if job is None else [job.run(task) for task in tasks]
