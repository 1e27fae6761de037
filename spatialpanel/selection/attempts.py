"""Several fits of which some may fail: running them, and a row of figures for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spatialpanel.display import Table
from spatialpanel.errors import ConvergenceWarning, ModelError, listing, warn
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.jacobian import transforms_exactly
from spatialpanel.parallel import run_tasks

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Value = TypeVar("Value")

_COUNTS = ("nobs", "n_parameters", "islands")
_DECIMALS = {"llf": 3, "aic": 3, "bic": 3, "neighbours": 1, **dict.fromkeys(_COUNTS, 0)}


def attempt(
    function: Callable[[Shared, Task], Value],
    shared: Shared,
    tasks: Mapping[Any, Task],
    executor: Any,
) -> tuple[dict[Any, Value], dict[Any, str]]:
    """By the tasks' labels, what they returned and why they failed. One must succeed."""
    labels, todo = list(tasks), list(tasks.values())
    outcomes = run_tasks(function, shared, todo, executor, "fits")
    if not outcomes.values:
        # The fault is then in the call, and deserves its own exception and traceback.
        function(shared, todo[0])
        raise ModelError(f"Every fit failed on the executor. The first: {outcomes.failures[0]}")
    return (
        {labels[j]: value for j, value in sorted(outcomes.values.items())},
        {labels[j]: reason for j, reason in sorted(outcomes.failures.items())},
    )


def figures(estimate: Estimate) -> dict[str, Any]:
    """The fit's size and criteria, each parameter that is no regressor's, and any ``problem``."""
    criteria = {"llf": estimate.llf, "aic": estimate.aic, "bic": estimate.bic}
    named = zip(estimate.parameters, estimate.values.tolist(), strict=True)
    problems = [f"{name} is on the boundary of its range." for name in estimate.boundary]
    problems += [] if estimate.converged else ["The search did not converge."]
    return {
        "nobs": estimate.model.design.panel.n_rows,
        "n_parameters": estimate.n_parameters,
        **{name: np.nan if value is None else value for name, value in criteria.items()},
        **{p.name: value for p, value in named if p.role != "regressor"},
        "problem": " ".join(problems),
    }


def caveats(estimate: Estimate) -> tuple[str, ...]:
    """What to know before ranking this fit by its likelihood."""
    if estimate.llf is None or not estimate.model.restricted or transforms_exactly(estimate.model):
        return ()
    return (
        "The fixed effects cannot be transformed away exactly, so llf is an adjusted likelihood. "
        "Check a close ranking with correction='none'.",
    )


def tabulate(
    labels: pd.Index, rows: Mapping[Any, Mapping[str, Any]], failures: Mapping[Any, str]
) -> pd.DataFrame:
    """A row for every label, failed or not; and one warning of all their problems."""
    table = pd.DataFrame(
        [rows.get(label) or {"problem": f"The fit failed. {failures[label]}"} for label in labels],
        labels,
    )
    table = table.astype({name: "Int64" for name in _COUNTS if name in table})
    table["problem"] = table.pop("problem")
    # A fit's own warning does not say which fit it is.
    if problems := problem_lines(table):
        count = f"{len(problems)} of the {len(table)} fits"
        warn(f"See the column 'problem' for {count}. {problems[0]}", ConvergenceWarning)
    return table


def problem_lines(table: pd.DataFrame) -> tuple[str, ...]:
    found = table["problem"].items()
    return tuple(f"{table.index.name} {listing([label])}: {text}" for label, text in found if text)


def printed(heading: str, table: pd.DataFrame, hidden: Sequence[str] = ()) -> Table:
    """The figures of `tabulate`, with the problems below."""
    shown = table.drop(columns=["problem", *hidden]).astype(float).dropna(axis=1, how="all")
    cells = [
        ["" if np.isnan(v) else f"{v:.{_DECIMALS.get(name, 4)}f}" for v in column]
        for name, column in shown.items()
    ]
    rows = tuple(zip(map(str, table.index), *cells, strict=True))
    return Table(heading, ("", *shown.columns), rows, problem_lines(table))
