"""The null distribution of a statistic, simulated for a panel's own shape and lag rule.

The papers let T grow before N. At a given T each unit's score is slightly off centre, and a sum
over N units multiplies that by √N, so their p-values fail on the wide panels of spatial data.
"""

from __future__ import annotations

from functools import lru_cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots.settings import Inference
from spatialpanel.diagnostics.unit_roots.statistic import Statistic, random_walks
from spatialpanel.parallel import generator, run_tasks

#: Pairs of a length of series and the number of units that have it.
Shape = tuple[tuple[int, int], ...]

#: Up to this many units every draw is a whole panel.
WHOLE = 200
_TASK_VALUES = 1_000_000


class _Task(NamedTuple):
    number: int
    periods: int
    panels: int
    units: int


def null_draws(statistic: Statistic, shape: Shape, how: Inference, executor: Any) -> Floats:
    if executor is None:
        return _remembered(statistic, shape, how)
    return _simulate(statistic, shape, how, executor)


def _simulate(statistic: Statistic, shape: Shape, how: Inference, executor: Any = None) -> Floats:
    units = sum(count for _, count in shape)
    if statistic.linked:
        sums, units = _linked(statistic, shape, how, executor)
    elif units > WHOLE:
        sums = _normal(statistic, shape, how, executor)
    else:
        groups = _run(_panels, statistic, shape, how.draws, how.seed, executor)
        sums = sum(np.hstack([part[0] for part in group]) for group in groups)
    return statistic.combine(sums, units, shape[-1][0])


_remembered = lru_cache(maxsize=128)(_simulate)


def _linked(
    statistic: Statistic, shape: Shape, how: Inference, executor: Any
) -> tuple[Floats, int]:
    """Sums of one score, and the number of series in them.

    The mean score is a part common to the panel plus noise of variance v/N. A wider panel than
    ``WHOLE`` is drawn at that width, and its spread shrunk by the noise that it would not have.
    """
    [(periods, units)] = shape
    drawn = min(units, WHOLE)
    [group] = _run(_panels, statistic, ((periods, drawn),), how.draws, how.seed, executor)
    series = group[0][2]
    means = np.hstack([part[0] for part in group]) / series
    wanted = units - (drawn - series)
    noise = np.hstack([part[1] for part in group]).mean()
    share = max(1 - noise * (1 / series - 1 / wanted) / means.var(), series / wanted)
    return wanted * (means.mean() + np.sqrt(share) * (means - means.mean())), wanted


def _normal(statistic: Statistic, shape: Shape, how: Inference, executor: Any) -> Floats:
    """Sums of many independent scores: normal, with the moments of a few simulated panels."""
    units = sum(count for _, count in shape)
    # At 999 draws: 200,000 series, or 20 panels if that is more, but 2 million series at most.
    copies = max(2, ceil(how.draws * max(WHOLE / units, min(1 / 50, 10 * WHOLE / units))))
    groups = _run(_moments, statistic, shape, copies, how.seed, executor)
    mean, covariance = 0.0, 0.0
    for (_, count), group in zip(shape, groups, strict=True):
        products = sum(group) / (copies * count)
        first = products[0, 1:]
        mean += count * first
        covariance += count * (products[1:, 1:] - np.outer(first, first))
    # The simulated mean has an error of its own, which widens the distribution.
    spread, axes = np.linalg.eigh(covariance * (1 + 1 / copies))
    noise = generator(how.seed, 0).standard_normal((len(spread), how.draws))
    # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
    return np.asarray(mean)[:, None] + (axes * np.sqrt(spread.clip(min=0.0))) @ axes.T @ noise


def _run(
    work: Any, statistic: Statistic, shape: Shape, panels: int, seed: int, executor: Any
) -> list[list[Any]]:
    """For each length of series, what ``work`` returns for each batch of its panels."""
    tasks: list[_Task] = []
    for periods, units in shape:
        step = max(1, _TASK_VALUES // (periods * units))
        for start in range(0, panels, step):
            tasks.append(_Task(len(tasks) + 1, periods, min(step, panels - start), units))
    values = run_tasks(work, (statistic, seed), tasks, executor, "batches of null panels").all()
    return [
        [value for task, value in zip(tasks, values, strict=True) if task.periods == periods]
        for periods, _ in shape
    ]


def _scores(shared: tuple[Statistic, int], task: _Task) -> Floats:
    statistic, seed = shared
    rng = generator(seed, task.number)
    y = random_walks(rng, task.periods, task.panels, task.units)
    if statistic.linked:
        y += random_walks(rng, task.periods, task.panels, 1)
    return statistic.evaluate(y)[0][2:]


def _panels(shared: tuple[Statistic, int], task: _Task) -> tuple[Floats, Floats, int]:
    """For each panel, the sum and the variance of its scores; and how many series it has."""
    scores = _scores(shared, task)
    return scores.sum(axis=2), scores.var(axis=2), scores.shape[2]


def _moments(shared: tuple[Statistic, int], task: _Task) -> Floats:
    """The cross-products of a constant and the scores."""
    scores = _scores(shared, task).reshape(-1, task.panels * task.units)
    scores = np.vstack([np.ones(scores.shape[1]), scores])
    return scores @ scores.T
