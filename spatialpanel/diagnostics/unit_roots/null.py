"""The null distribution of a statistic, simulated for a panel's own shape and lag rule.

The papers let T grow before N. At a given T each unit's score is slightly off centre, and a sum
over N units multiplies that by √N, so their p-values fail on the wide panels of spatial data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots.statistic import Statistic, random_walks
from spatialpanel.parallel import generator, run_tasks

#: Up to this many units every draw is a whole panel.
WHOLE = 200
_TASK_VALUES = 1_000_000


@dataclass(frozen=True)
class Null:
    """All that the simulated distribution depends on."""

    statistic: Statistic
    shape: tuple[tuple[int, int], ...]  #: each length of series, with the units that have it
    serial: float  #: the AR(1) coefficient of the changes
    draws: int
    seed: int

    @property
    def units(self) -> int:
        return sum(count for _, count in self.shape)


class _Task(NamedTuple):
    number: int
    periods: int
    panels: int
    units: int


def null_draws(null: Null, executor: Any) -> Floats:
    return _remembered(null) if executor is None else _simulate(null, executor)


def _simulate(null: Null, executor: Any = None) -> Floats:
    units = null.units
    if null.statistic.linked:
        sums, units = _linked(null, executor)
    elif units > WHOLE:
        sums = _normal(null, executor)
    else:
        groups = _run(_panels, null, null.draws, executor)
        sums = np.sum([np.hstack([part[0] for part in group]) for group in groups], axis=0)
    return null.statistic.combine(sums, units, null.shape[-1][0])


_remembered = lru_cache(maxsize=128)(_simulate)


def _linked(null: Null, executor: Any) -> tuple[Floats, int]:
    """Sums of one score, and the number of series in them.

    The mean score is a part common to the panel plus noise of variance v/N. A wider panel than
    ``WHOLE`` is drawn at that width, and its spread shrunk by the noise that it would not have.
    """
    [(periods, units)] = null.shape
    drawn = min(units, WHOLE)
    [group] = _run(_panels, replace(null, shape=((periods, drawn),)), null.draws, executor)
    series = group[0][2]
    means = np.hstack([part[0] for part in group]) / series
    wanted = units - (drawn - series)
    noise = np.hstack([part[1] for part in group]).mean()
    share = max(1 - noise * (1 / series - 1 / wanted) / means.var(), series / wanted)
    return wanted * (means.mean() + np.sqrt(share) * (means - means.mean())), wanted


def _normal(null: Null, executor: Any) -> Floats:
    """Sums of many independent scores: normal, with the moments of a few simulated panels."""
    # At 999 draws: 200,000 series, or 20 panels if that is more, but 2 million series at most.
    share = WHOLE / null.units
    copies = max(2, ceil(null.draws * max(share, min(1 / 50, 10 * share))))
    groups = _run(_moments, null, copies, executor)
    means, covariances = [], []
    for (_, count), group in zip(null.shape, groups, strict=True):
        products = np.sum(group, axis=0) / (copies * count)
        first = products[0, 1:]
        means.append(count * first)
        covariances.append(count * (products[1:, 1:] - np.outer(first, first)))
    # The simulated mean has an error of its own, which widens the distribution.
    spread, axes = np.linalg.eigh(np.sum(covariances, axis=0) * (1 + 1 / copies))
    # Shuffled normal quantiles add less noise than independent draws, and none to one score.
    quantiles = ndtri(np.arange(1, null.draws + 1) / (null.draws + 1))
    noise = generator(null.seed, 0).permuted(np.tile(quantiles, (len(spread), 1)), axis=1)
    # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
    root = (axes * np.sqrt(spread.clip(min=0.0))) @ axes.T
    return np.sum(means, axis=0)[:, None] + root @ noise


def _run(
    work: Callable[[Null, _Task], Any], null: Null, panels: int, executor: Any
) -> list[list[Any]]:
    """For each length of series, what ``work`` returns for each batch of its panels."""
    tasks: list[_Task] = []
    for periods, units in null.shape:
        step = max(1, _TASK_VALUES // (periods * units))
        for start in range(0, panels, step):
            tasks.append(_Task(len(tasks) + 1, periods, min(step, panels - start), units))
    values = run_tasks(work, null, tasks, executor, "batches of null panels").all()
    return [
        [value for task, value in zip(tasks, values, strict=True) if task.periods == periods]
        for periods, _ in null.shape
    ]


def _scores(null: Null, task: _Task) -> Floats:
    rng = generator(null.seed, task.number)
    y = random_walks(rng, (task.periods, task.panels, task.units), null.serial)
    if null.statistic.linked:
        y += random_walks(rng, (task.periods, task.panels, 1), null.serial)
    return null.statistic.evaluate(y)[0][2:]


def _panels(null: Null, task: _Task) -> tuple[Floats, Floats, int]:
    """For each panel, the sum and the variance of its scores; and how many series it has."""
    scores = _scores(null, task)
    return scores.sum(axis=2), scores.var(axis=2), scores.shape[2]


def _moments(null: Null, task: _Task) -> Floats:
    """The cross-products of a constant and the scores."""
    scores = _scores(null, task).reshape(-1, task.panels * task.units)
    scores = np.vstack([np.ones(scores.shape[1]), scores])
    return scores @ scores.T
