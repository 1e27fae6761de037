"""Fitting many drawn panels: what is kept of each fit, and the account of those that failed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Table, Text, numbers
from spatialpanel.errors import ConvergenceWarning, ModelError, warn
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference import HypothesisTest, critical_value
from spatialpanel.parallel import generator, recorded_warnings, run_tasks
from spatialpanel.parallel.outcomes import reason
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.results import Results
from spatialpanel.simulation.values import is_number

#: By label: an estimate, its standard error and its interval's ends; or a test's p-value.
Figures = Mapping[Hashable, Sequence[float]]
#: Draws a panel and fits it.
Experiment = Callable[[np.random.Generator], Estimate]
_MOST_REASONS = 3


@dataclass(frozen=True)
class Record:
    """Of one fit, by stage: ``fit``, ``impacts`` or ``tests``."""

    figures: dict[str, dict[Hashable, Sequence[float]]] = field(default_factory=dict)
    failures: list[tuple[str, str]] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)
    levels: list[str] = field(default_factory=list)  #: the names of the parts of an impact's label

    def attempt(self, stage: str, measure: Callable[[], Figures]) -> None:
        """Impacts or a test that a fit lacks take nothing from its parameters."""
        try:
            self.figures.setdefault(stage, {}).update(measure())
        except Exception as error:
            self.failures.append((stage, reason(error)))


@dataclass(frozen=True)
class Plan:
    """What is measured."""

    impacts: bool
    horizon: Any = None
    alpha: float = 0.05
    tests: Mapping[str, Any] | None = None

    def measure(self, estimate: Estimate, record: Record) -> None:
        result = Results(estimate)
        record.figures["fit"] = dict(self.parameters(estimate))
        if self.impacts:
            record.attempt("impacts", partial(self._impacts, result, record))
        if self.tests is not None:
            for name, test in {**result.tests, **self.tests}.items():
                record.attempt("tests", partial(_p_value, name, test, result))

    def _impacts(self, result: Results, record: Record) -> Figures:
        table = result.impacts(horizon=self.horizon)
        record.levels.extend([*(name or "term" for name in table.estimates.index.names), "impact"])
        return self.of_impacts(table)

    def parameters(self, estimate: Estimate) -> Figures:
        rows = np.column_stack([estimate.values, estimate.errors, *estimate.intervals(self.alpha)])
        return dict(zip((p.name for p in estimate.parameters), rows.tolist(), strict=True))

    def of_impacts(self, table: ImpactTable) -> Figures:
        values, errors = (frame.to_numpy().ravel() for frame in (table.estimates, table.bse))
        reach = critical_value(self.alpha) * errors
        rows = np.column_stack([values, errors, values - reach, values + reach])
        return dict(zip(impact_labels(table), rows.tolist(), strict=True))


def impact_labels(table: ImpactTable) -> list[tuple[Any, ...]]:
    rows, kinds = table.estimates.index, table.estimates.columns
    return [(*(row if rows.nlevels > 1 else [row]), kind) for row in rows for kind in kinds]


def has_regressors(estimate: Estimate) -> bool:
    return any(not (c.intercept or c.dynamic) for c in estimate.model.design.columns)


def _has_spillovers(estimate: Estimate) -> bool:
    columns = estimate.model.design.columns
    lagged = any(p.role == "lag" for p in estimate.parameters)
    return lagged or any((c.spatial or c.inner_spatial) and not c.dynamic for c in columns)


def wants_impacts(
    impacts: object, horizon: Any, fit: Estimate, true: Estimate | None = None
) -> bool:
    """By default, only where they say more than the coefficients."""
    if impacts not in (None, True, False):
        raise ModelError(f"impacts={impacts!r} must be True, False or None.")
    if horizon is not None and impacts is False:
        raise ModelError("horizon= is for impacts, so it cannot go with impacts=False.")
    if impacts is not None:
        return bool(impacts)
    spatial = _has_spillovers(fit) or (true is not None and _has_spillovers(true))
    return horizon is not None or (spatial and has_regressors(fit))


def _p_value(name: str, test: Any, result: Results) -> Figures:
    found = (
        result.wald_test(test)
        if isinstance(test, str)
        else test(result)
        if callable(test)
        else test
    )
    p = found.pvalue if isinstance(found, HypothesisTest) else found
    if not is_number(p) or not 0 <= p <= 1:
        raise ModelError(f"The test {name!r} gave {p!r:.60}, and no HypothesisTest or p-value.")
    return {name: [float(p)]}


def _replicate(shared: tuple[Experiment, Plan, int], draw: int) -> Record:
    (experiment, plan, seed), record = shared, Record()
    with recorded_warnings() as heard:
        estimate = experiment(generator(seed, draw))
        if not estimate.converged:
            raise ModelError("The search did not converge.")
        if not np.isfinite(estimate.values).all() or np.isnan(estimate.errors).any():
            raise ModelError("An estimate or its standard error is not a number.")
        plan.measure(estimate, record)
    record.warnings.update(category.__name__ for category, _ in heard)
    return record


@dataclass(frozen=True, eq=False)
class Replications:
    count: int
    records: Mapping[int, Record]
    failures: pd.DataFrame

    @classmethod
    def run(
        cls, experiment: Experiment, plan: Plan, draws: int, seed: int, executor: Any, label: str
    ) -> Replications:
        found = run_tasks(_replicate, (experiment, plan, seed), range(draws), executor, label)
        if len(found.values) < 2:
            first = next(iter(found.failures.values()))
            raise ModelError(
                f"{len(found.failures):,} of {draws:,} fits failed. The first: {first}"
            )
        rows = [(j, "fit", why) for j, why in found.failures.items()]
        rows += [(j, *pair) for j, record in found.values.items() for pair in record.failures]
        failures = pd.DataFrame(sorted(rows), columns=["draw", "stage", "reason"])
        done = cls(draws, found.values, failures)
        if rows:
            warn(" ".join([*done.failure_lines(), "See .failures."]), ConvergenceWarning)
        return done

    def figures(self, stage: str) -> tuple[list[Hashable], Floats]:
        """The labels, and draws × labels × figures, with NaN where a draw has none."""
        parts = [
            self.records[j].figures.get(stage, {}) if j in self.records else {}
            for j in range(self.count)
        ]
        labels = list(dict.fromkeys(label for part in parts for label in part))
        none = [np.nan] * (1 if stage == "tests" else 4)
        rows = [[part.get(label, none) for label in labels] for part in parts]
        return labels, np.array(rows).reshape(self.count, len(labels), len(none))

    @property
    def impact_levels(self) -> list[str]:
        return next((r.levels for r in self.records.values() if r.levels), ["term", "impact"])

    @property
    def warnings(self) -> pd.Series:
        counts = Counter(name for record in self.records.values() for name in record.warnings)
        return pd.Series(dict(sorted(counts.items())), dtype=np.int64, name="draws")

    def failure_lines(self) -> Iterator[str]:
        for stage, rows in self.failures.groupby("stage"):
            reasons = Counter(rows["reason"]).most_common(_MOST_REASONS)
            yield (
                f"The {stage} failed in {rows['draw'].nunique():,} of {self.count:,} draws, and "
                "the figures rest on the others, which may be untypical."
            )
            yield from (f"{count:,} × {why}" for why, count in reasons)

    def account(self) -> Text:
        lines = list(self.failure_lines()) or [f"None of the {self.count:,} draws failed."]
        lines += [f"{n:,} draws gave a {name}, and are kept." for name, n in self.warnings.items()]
        return Text("", tuple(lines))


def labelled(labels: Sequence[Any], levels: Sequence[str]) -> pd.Index:
    if len(levels) == 1:
        return pd.Index(labels, name=levels[0])
    # Codes in order of appearance keep the index sorted, whatever the types of the labels.
    parts = ([row[j] for row in labels] for j in range(len(levels)))
    arrays = [pd.Index(part, dtype=object, tupleize_cols=False) for part in parts]
    codes, uniques = zip(*map(pd.factorize, arrays), strict=True)
    return pd.MultiIndex(levels=uniques, codes=codes, names=levels)


def printed(heading: str, table: pd.DataFrame, titles: Mapping[str, str]) -> Table:
    """The columns in ``titles``, under those."""
    names = [
        " ".join(map(str, row)) if table.index.nlevels > 1 else str(row) for row in table.index
    ]
    cells = [_cells(table[name].to_numpy(), name) for name in titles]
    return Table(heading, ("", *titles.values()), tuple(zip(names, *cells, strict=True)))


def _cells(values: Floats, name: str) -> list[str]:
    if name.startswith(("coverage", "rejection")):
        shown = [f"{v:.3f}" for v in values]
    elif name == "draws":
        shown = [f"{v:,}" for v in values]
    else:
        # A bias of 1e-6 beside one of 0.02 is nothing, and must not set the column's decimals.
        size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        decimals = max(3 - int(np.floor(np.log10(size))), 0) if size else 0
        shown = [f"{v:.{decimals}f}" for v in values] if decimals < 9 else numbers(values, 3)
    return ["" if np.isnan(v) else text for v, text in zip(values, shown, strict=True)]
