"""A Dask ``distributed`` client.

The job travels as a worker plugin. The scheduler keeps that, and gives it once to each worker,
also to one that joins or restarts later. Scattered data would die with the workers that held it.
"""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
from distributed import WorkerPlugin, get_worker

from spatialpanel.parallel.job import Job, PerThread, run_batch
from spatialpanel.parallel.pools import unsendable


class _Plugin(WorkerPlugin):
    def __init__(self, content: bytes) -> None:
        self.content = content

    def setup(self, worker: Any) -> None:
        self.jobs = PerThread(partial(pickle.loads, self.content))


@dataclass(frozen=True)
class _Installed:
    name: str

    def job(self) -> Job | None:
        plugin = get_worker().plugins.get(self.name)
        return plugin.jobs.job() if isinstance(plugin, _Plugin) else None


class Cluster:
    def __init__(self, client: Any, job: Job) -> None:
        self._client, self._name = client, f"spatialpanel-{uuid.uuid4().hex}"
        try:
            content = cloudpickle.dumps(job)
        except Exception as error:
            raise unsendable(error) from error
        # An adaptive cluster grows only if it sees a backlog.
        self.width = max(4 * sum(client.nthreads().values()), 16)
        try:
            client.register_plugin(_Plugin(content), name=self._name)
        except BaseException:
            self.close()
            raise

    def submit(self, tasks: Sequence[Any], again: bool) -> Any:
        if again:
            raise RuntimeError("a worker has lost the shared data")
        # As an argument, Dask would search the tasks for its own keys and calls.
        batch = partial(run_batch, _Installed(self._name), tasks)
        return self._client.submit(batch, key=f"spatialpanel-{uuid.uuid4().hex}")

    def cancel(self, future: Any) -> None:
        future.cancel()

    def close(self) -> None:
        with suppress(Exception):  # A cluster that has gone holds nothing.
            self._client.unregister_worker_plugin(self._name)
