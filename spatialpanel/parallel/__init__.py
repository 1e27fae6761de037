"""Independent tasks, run here or on an executor, with the same results either way."""

from spatialpanel.parallel.conditions import recorded_warnings
from spatialpanel.parallel.outcomes import Outcomes
from spatialpanel.parallel.run import generator, run_tasks

__all__ = ["Outcomes", "generator", "recorded_warnings", "run_tasks"]
