"""The conditions that every task runs under, so that it makes no difference where it runs.

BLAS has one thread, because the rounding of its sums depends on their number. Warnings are
recorded, whatever the process's filters say. Both are settings of the whole process, so they hold
from the start of the first task in any thread until the end of the last.
"""

from __future__ import annotations

import ctypes
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np

from spatialpanel._core.threads import serial_blas

#: Warnings, each as its category and text.
Heard = list[tuple[type[Warning], str]]

_heard: ContextVar[Heard | None] = ContextVar("heard", default=None)


class _Listening(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _heard.get() is not None


class _Recorded(Warning, metaclass=_Listening):
    """In a filter, it stands for any warning in a thread that records them, and for no other.

    ``catch_warnings`` alone would mix up the threads' warnings and leave their filters behind.
    """


def _show(usual: Callable[..., None], message: Any, category: type[Warning], *rest: Any) -> None:
    if (heard := _heard.get()) is None:
        usual(message, category, *rest)
    else:
        heard.append((category, str(message)))


@cache
def _numpy_blas() -> tuple[Callable[[], int], Callable[[int], Any]]:
    """Functions that get and set the threads of NumPy's own BLAS, which is not SciPy's."""
    for prefix in ("scipy_openblas", "openblas"):
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(vars(np.linalg)["_umath_linalg"].__file__)
            return library[f"{prefix}_get_num_threads64_"], library[f"{prefix}_set_num_threads64_"]
    return lambda: 1, lambda count: None


def _establish() -> ExitStack:
    with ExitStack() as stack:
        stack.enter_context(serial_blas())
        get, put = _numpy_blas()
        stack.callback(put, get())
        put(1)
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", _Recorded)
        warnings.showwarning = partial(_show, warnings.showwarning)
        return stack.pop_all()


class _Conditions:
    def __init__(self) -> None:
        self._stack = ExitStack()
        self.forget()

    def forget(self) -> None:
        """In a forked child the holders are gone. What they set stays, and is not undone."""
        self._lock, self._holders, self._inherited = threading.Lock(), 0, self._stack

    @contextmanager
    def __call__(self) -> Iterator[None]:
        holding = False
        try:
            with self._lock:
                self._holders, holding = self._holders + 1, True
                if self._holders == 1:
                    self._stack = _establish()
            yield
        finally:
            with self._lock:
                self._holders -= holding
                if not self._holders:
                    self._stack.close()


conditions = _Conditions()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=conditions.forget)


@contextmanager
def recorded_warnings() -> Iterator[Heard]:
    """Collect this thread's warnings in a list, and show none. It is safe among threads."""
    heard: Heard = []
    with conditions():
        token = _heard.set(heard)
        try:
            yield heard
        finally:
            _heard.reset(token)
