"""Any ``concurrent.futures`` executor.

That interface cannot address a worker, so the workers fetch the job. A batch carries a `Parcel`.
Threads open it as it is. On its way to another process it turns into a `Ticket` for a private
temporary file, which each worker reads once. A worker on another machine cannot, and hands the
batch back; only such a batch is sent again with the job inside.
"""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from spatialpanel.errors import ModelError
from spatialpanel.parallel.job import Job, PerThread, private_copy, run_batch

#: A worker keeps this many jobs, so that two runs can share a pool.
_KEPT = 2
_worker = threading.local()


def unsendable(error: Exception) -> ModelError:
    return ModelError(
        f"The work cannot be sent to the executor's workers ({error}). Define any function that "
        "you pass at the top level of a module, or use a ThreadPoolExecutor."
    )


@dataclass(frozen=True)
class Ticket:
    key: str
    path: str | None
    content: bytes | None = None

    def job(self) -> Job | None:
        jobs: dict[str, tuple[Job, str | None]] = vars(_worker).setdefault("jobs", {})
        if self.key not in jobs:
            content = self.content or self._read()
            if content is None:
                return None
            for key in list(jobs)[: 1 - _KEPT]:
                del jobs[key]
            jobs[self.key] = pickle.loads(content), self.path
        job, path = jobs[self.key]
        # The caller removes the file when it gives the run up.
        return job if self.content or path is None or os.path.exists(path) else None

    def _read(self) -> bytes | None:
        """The file, if it is ours: on another machine, anyone could have made one of its name."""
        with suppress(OSError):
            if (
                self.path is not None
                and _digest(content := Path(self.path).read_bytes()) == self.key
            ):
                return content
        return None


def _digest(content: bytes) -> str:
    import hashlib

    return hashlib.sha256(content).hexdigest()


class Parcel(PerThread):
    def __init__(self, job: Job) -> None:
        super().__init__(partial(private_copy, job))
        self._job, self._lock = job, threading.Lock()
        self._path: str | None = None
        self._written = False

    @cached_property
    def enclosed(self) -> Ticket:
        """A ticket with the job inside."""
        try:
            # Unpickling ignores what follows the pickle, which gives each run its own key.
            content = pickle.dumps(self._job, pickle.HIGHEST_PROTOCOL) + uuid.uuid4().bytes
        except Exception as error:
            raise unsendable(error) from error
        return Ticket(_digest(content), None, content)

    def __reduce__(self) -> tuple[type[Ticket], tuple[str, str | None]]:
        with self._lock:
            whole = self.enclosed
            if not self._written:
                self._written = True
                with suppress(OSError):  # Without a file, the workers ask for the job.
                    handle, self._path = tempfile.mkstemp(prefix="spatialpanel-")
                    with os.fdopen(handle, "wb") as file:
                        file.write(whole.content or b"")
            return Ticket, (whole.key, self._path)

    def close(self) -> None:
        with self._lock:
            self._written = True
            if self._path is not None:
                with suppress(OSError):
                    os.remove(self._path)


class Pool:
    def __init__(self, executor: Any, job: Job) -> None:
        self._executor, self._parcel = executor, Parcel(job)
        workers = getattr(executor, "_max_workers", None)
        #: the batches to keep under way
        self.width = 2 * (workers if isinstance(workers, int) else max(os.cpu_count() or 1, 64))

    def submit(self, tasks: Sequence[Any], again: bool) -> Any:
        source = self._parcel.enclosed if again else self._parcel
        return self._executor.submit(run_batch, source, tasks)

    def cancel(self, future: Any) -> None:
        # Before Python 3.12, a process pool that loses a worker while it holds a cancelled future
        # never ends its other workers, and the program hangs on exit (CPython issue 107219).
        # Its workers skip the batches instead, once the job's file is gone.
        if not isinstance(self._executor, ProcessPoolExecutor):
            future.cancel()

    def close(self) -> None:
        self._parcel.close()
