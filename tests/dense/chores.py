"""Tasks for the executors' tests, in a module that any worker can import."""

import contextlib
import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np


class Counted:
    """Shared data that leave a file in ``folder`` each time that they are packed or unpacked."""

    def __init__(self, folder, unpacked=False):
        self.folder, self.values = Path(folder), np.arange(5.0)
        if unpacked:
            self.mark("unpacked")

    def __reduce__(self):
        self.mark("packed")
        return Counted, (self.folder, True)

    def mark(self, what):
        (self.folder / f"{what}-{os.getpid()}-{time.monotonic_ns()}").touch()

    def processes(self, what):
        return [path.name.split("-")[1] for path in self.folder.glob(f"{what}-*")]


def total(shared, task):
    time.sleep(0.005)
    return shared.values.sum() + task


def uneven(shared, task):
    if task % 5 == 3:
        raise ArithmeticError(f"no {task}")
    if task % 4 == 0:
        warnings.warn(f"mind {task % 8}", UserWarning, stacklevel=1)
    return shared * task


def die_once(shared, task):
    if task == 20 and not shared.processes("died"):
        shared.mark("died")
        os._exit(1)
    return total(shared, task)


def die():
    time.sleep(0.5)
    os._exit(1)


def kill_once(folder):
    """The first process to call this ends without any cleaning up."""
    with contextlib.suppress(FileExistsError):
        (folder / "killed").touch(exist_ok=False)
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def exhaust(shared, task):
    raise MemoryError


def long_product(shared, task):
    return float(shared[task] @ shared[task + 1])
