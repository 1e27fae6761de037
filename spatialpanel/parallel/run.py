"""Running tasks, and their random numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from spatialpanel.errors import warn
from spatialpanel.parallel.conditions import conditions
from spatialpanel.parallel.dispatch import check_executor, run_here, run_on
from spatialpanel.parallel.job import Job
from spatialpanel.parallel.outcomes import Outcomes
from spatialpanel.progress import counting

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Value = TypeVar("Value")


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
    """``function(shared, task)`` for each task. ``function`` is defined at a module's top level.

    ``executor`` is None, a ``concurrent.futures`` executor or a Dask client. Each worker, and
    without one the caller, gets one copy of ``shared`` for all its tasks. So a task must write to
    none of its arrays, and must not depend on what earlier tasks have left in it.

    An exception in a task is that task's failure; a failure of the executor raises
    ``BrokenExecutor``. Each distinct warning of the tasks is given once, here, at the end.
    """
    check_executor(executor)
    job, tasks = Job(function, shared), list(tasks)
    with counting(label, len(tasks)) as show, conditions():
        here = executor is None or not tasks
        reports = run_here(job, tasks, show) if here else run_on(executor, job, tasks, show)
    category: Any
    for category, message in dict.fromkeys(pair for report in reports for pair in report.heard):
        warn(message, category)
    return Outcomes(
        {j: report.value for j, report in enumerate(reports) if report.failure is None},
        {j: report.failure for j, report in enumerate(reports) if report.failure is not None},
    )
