"""The caller's side: handing out batches of tasks, and collecting their reports."""

from __future__ import annotations

import queue
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from typing import Any, Protocol

from spatialpanel.errors import ModelError, SpatialPanelError
from spatialpanel.parallel.job import Job, Report, private_copy
from spatialpanel.parallel.pools import Pool

#: The seconds that a batch should take: far above the cost of sending it, yet short enough for
#: the progress bar to move and for Ctrl-C to leave little running.
BATCH_SECONDS = 0.2


class Workers(Protocol):
    width: int  #: the batches to keep under way

    def submit(self, tasks: Sequence[Any], again: bool) -> Any:
        """A future of `run_batch`; ``again`` if a worker has handed these tasks back."""

    def cancel(self, future: Any) -> None:
        """Nobody waits for this batch any longer."""

    def close(self) -> None: ...


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ModelError(
            f"executor={executor!r} must be a concurrent.futures executor or a Dask client, as in "
            "executor=ProcessPoolExecutor(4)."
        )
    if getattr(executor, "asynchronous", False) is True:
        raise ModelError("The Dask client is asynchronous. Pass one made with Client(address).")


def run_here(job: Job, tasks: Sequence[Any], show: Callable[[int], None]) -> list[Report]:
    with suppress(Exception):  # What cannot be copied cannot run elsewhere, and so cannot differ.
        job = private_copy(job)
    reports = []
    for task in tasks:
        reports.append(job.run(task))
        show(len(reports))
    return reports


def run_on(
    executor: Any, job: Job, tasks: Sequence[Any], show: Callable[[int], None]
) -> list[Report]:
    """Whatever goes wrong outside a task's own code ends the run."""
    run = _Run(tasks)
    try:
        with closing(_connect(executor, job)) as workers:
            try:
                run.complete(workers, show)
            finally:
                for future in run.pending.values():
                    with suppress(Exception):
                        workers.cancel(future)
    except (SpatialPanelError, MemoryError):
        raise
    except Exception as error:
        raise BrokenExecutor(
            f"The executor failed after {len(run.reports):,} of {len(tasks):,} tasks, with "
            f"{type(error).__name__}: {error} This is no fault of the model or the data. Check the "
            "workers' memory and that they can import spatialpanel, and run again."
        ) from error
    return [run.reports[position] for position in range(len(tasks))]


def _connect(executor: Any, job: Job) -> Workers:
    if not hasattr(executor, "register_plugin"):
        return Pool(executor, job)
    from spatialpanel.parallel.cluster import Cluster

    return Cluster(executor, job)


class _Run:
    """Batches go out as others come back, each as large as the times so far allow."""

    def __init__(self, tasks: Sequence[Any]) -> None:
        self.tasks, self.sent, self.seconds = tasks, 0, 0.0
        self.reports: dict[int, Report] = {}
        self.pending: dict[range, Any] = {}
        self.finished: queue.SimpleQueue[range] = queue.SimpleQueue()

    def complete(self, workers: Workers, show: Callable[[int], None]) -> None:
        while len(self.reports) < len(self.tasks):
            while (left := len(self.tasks) - self.sent) and len(self.pending) < workers.width:
                timely = BATCH_SECONDS * len(self.reports) / max(self.seconds, 1e-9)
                size = max(int(min(timely, left / workers.width)), 1)
                self.submit(workers, range(self.sent, self.sent + size), again=False)
                self.sent += size
            show(len(self.reports))
            with suppress(queue.Empty):  # An endless wait would, on Windows, ignore Ctrl-C.
                self.receive(workers, self.finished.get(timeout=0.25))

    def submit(self, workers: Workers, batch: range, again: bool) -> None:
        self.pending[batch] = future = workers.submit([self.tasks[j] for j in batch], again)
        future.add_done_callback(lambda _: self.finished.put(batch))

    def receive(self, workers: Workers, batch: range) -> None:
        if (found := self.pending.pop(batch).result()) is None:
            self.submit(workers, batch, again=True)
        else:
            self.reports.update(zip(batch, found, strict=True))
            self.seconds += sum(report.seconds for report in found)
