"""Threads over the kernels, which release the GIL.

The number of threads is the one that SciPy's BLAS would use, so the usual variables, processor
affinity and threadpoolctl all apply. While kernels run, that BLAS is held to one thread: the two
kinds never compete, and every number is the same at any count. No thread outlives its call,
which leaves nothing to go wrong in a fork.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLAS_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)
_worker = threading.local()


class _Abandoned(Exception):
    """The caller no longer wants this thread's result."""


def checkpoint() -> None:
    """Long kernels call this often. Being Python, it lets the main thread see Ctrl-C."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise _Abandoned


@cache
def _blas() -> tuple[Callable[[], int], Callable[[int], Any]]:
    """Functions that get and set BLAS's threads. An unknown BLAS keeps them all to itself."""
    from scipy.linalg import cython_blas

    for getter, setter in _BLAS_CONTROLS:
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_blas.__file__)  # its dependencies are searched too
            return getattr(library, getter), getattr(library, setter)
    return lambda: 1, lambda count: None


class _Loan:
    """BLAS's threads, from the time that the first kernel starts until the last one ends."""

    def __init__(self) -> None:
        self._lock, self._holders, self._threads = threading.Lock(), 0, 1

    @contextlib.contextmanager
    def __call__(self) -> Iterator[int]:
        """Gives the number of threads that the holder may use; only one if others hold it too."""
        get, put = _blas()
        holding = False
        try:
            with self._lock:
                self._holders, holding = self._holders + 1, True
                first = self._holders == 1
                if first:
                    self._threads = get()
                    if self._threads > 1:
                        put(1)
            yield self._threads if first else 1
        finally:
            with self._lock:
                self._holders -= holding
                if not self._holders and self._threads > 1:
                    put(self._threads)

    def forget(self) -> None:
        """In a forked child, the holders are gone."""
        if self._holders:
            _blas()[1](self._threads)
        self._lock, self._holders = threading.Lock(), 0


serial_blas = _Loan()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.forget)


def end_openmp_before_forks(library: str) -> None:
    """For a compiled library that may use OpenMP, whose threads do outlive their call.

    With GNU's runtime a forked child waits for ever on the threads that it has not inherited. So
    they are ended before each fork; parent and child start new ones when they need them.
    """
    with contextlib.suppress(OSError, AttributeError):
        pause = ctypes.CDLL(library).omp_pause_resource_all
        os.register_at_fork(before=lambda: pause(1))  # omp_pause_soft


def _openmp_limit() -> float:
    """OMP_NUM_THREADS, which a BLAS ignores if a variable of its own is set."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else float("inf")


def each(function: Callable[[Item], Result], items: Sequence[Item], most: float) -> list[Result]:
    """``function`` of every item, in order, on at most ``most`` threads."""
    with serial_blas() as allowed:
        count = int(min(allowed, most, len(items), _openmp_limit()))
        if count < 2:
            return [function(item) for item in items]
        return _threaded(function, items, count)


def _threaded(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> list[Result]:
    from concurrent.futures import ThreadPoolExecutor

    stop, busy = threading.Event(), [threading.Lock() for _ in items]

    def run(item: Item, lock: threading.Lock) -> Result:
        with lock:
            _worker.stop = stop
            checkpoint()
            return function(item)

    with ThreadPoolExecutor(count, "spatialpanel") as pool:
        try:
            return list(pool.map(run, items, busy))
        finally:
            stop.set()  # after Ctrl-C or an error, the others end at their next checkpoint
            for lock in busy:  # the pool does not wait for a thread whose start was interrupted
                with lock:
                    pass
