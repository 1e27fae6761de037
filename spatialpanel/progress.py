"""A status line or bar for long work: in terminals and notebooks, never in logs.

``SPATIALPANEL_PROGRESS=0`` turns it off, and ``1`` turns it on wherever stderr leads.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from time import monotonic

#: Seconds before the line first appears, and between its updates.
DELAY, PERIOD = 3.0, 0.25
_CELLS = 20


class _Line:
    def __init__(self) -> None:
        self.start = monotonic()
        self.due, self.width = self.start + DELAY, 0

    def show(self, text: str) -> None:
        if (now := monotonic()) >= self.due and _is_watched():
            self.due = now + PERIOD
            self.write(f"spatialpanel: {text} ({now - self.start:.0f} s)")

    def write(self, text: str) -> None:
        text = text[: _columns() - 1]  # A line that wraps cannot be overwritten.
        print("\r" + text.ljust(self.width), end="\r", file=sys.stderr, flush=True)
        self.width = len(text)


_current: ContextVar[_Line | None] = ContextVar("progress", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 200
    except (AttributeError, OSError, ValueError):
        return 200


def _is_watched() -> bool:
    if _silent.get() or sys.stderr is None:
        return False
    setting = os.environ.get("SPATIALPANEL_PROGRESS")
    if setting in ("0", "1"):
        return setting == "1"
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or sys.stderr.isatty()


@contextmanager
def watching() -> Iterator[None]:
    """Let ``step`` show its text while the block runs, and clear the line afterwards."""
    line = _Line()
    token = _current.set(line)
    try:
        yield
    finally:
        _current.reset(token)
        if line.width:
            line.write("")


def step(text: str) -> None:
    """Say what is being done now."""
    if (line := _current.get()) is not None:
        line.show(text)


@contextmanager
def silence() -> Iterator[None]:
    """Show nothing from this thread while the block runs: it is one task among many."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def counting(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that shows a bar for the number done. Within a fit it uses that line."""
    start = monotonic()

    def show(done: int) -> None:
        bar = ("#" * (_CELLS * done // max(total, 1))).ljust(_CELLS, "-")
        left = f", {(monotonic() - start) * (total / done - 1):.0f} s left" if done else ""
        step(f"{label} [{bar}] {done:,}/{total:,}{left}")

    with watching() if _current.get() is None else nullcontext():
        yield show
