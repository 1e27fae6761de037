"""A status line for long fits: in terminals and notebooks, never in logs.

``SPATIALPANEL_PROGRESS=0`` turns it off, and ``1`` turns it on wherever stderr leads.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

#: Seconds before the line first appears, and between its updates.
DELAY, PERIOD = 3.0, 0.25


class _Line:
    def __init__(self) -> None:
        self.start = monotonic()
        self.due, self.width = self.start + DELAY, 0

    def show(self, text: str) -> None:
        if (now := monotonic()) >= self.due and _is_watched():
            self.due = now + PERIOD
            self.write(f"spatialpanel: {text} ({now - self.start:.0f} s)")

    def write(self, text: str) -> None:
        print("\r" + text.ljust(self.width), end="\r", file=sys.stderr, flush=True)
        self.width = len(text)


_current: ContextVar[_Line | None] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    setting = os.environ.get("SPATIALPANEL_PROGRESS")
    if setting in ("0", "1"):
        return setting == "1"
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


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
