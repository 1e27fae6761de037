"""Permutation tests of local statistics, with more draws where the p-value is small.

False-discovery control among n units needs p-values of the order of 1/n, and B draws give none
below 1/(B + 1). So units whose p-value rests on few draws are tested afresh with ten times as
many. As in Besag and Clifford's (1991) sequential test the result is still a p-value: a unit goes
on only from below 20/(B + 1), so at any level one round alone decides whether it is rejected.
"""

from __future__ import annotations

import numpy as np

from spatialpanel._core.permute import count_tails
from spatialpanel._typing import Floats, Integers
from spatialpanel.explore.linear import Linear
from spatialpanel.explore.links import on_union
from spatialpanel.explore.significance import TIE, Inference
from spatialpanel.parallel import generator, run_tasks

FIRST_DRAWS, _MOST_DRAWS = 999, 99_999
#: A p-value of at most this over the number of draws is drawn again.
_FEW = 20
_TASK_UNITS = 4096


def conditional_tails(forms: list[Linear], inference: Inference) -> list[Floats]:
    """By form and unit, the shares of draws that give at least, and at most, its statistic."""
    tails = [np.empty((2, len(form.own))) for form in forms]
    pending = [np.arange(len(form.own), dtype=np.int64) for form in forms]
    draws, done = inference.permutations, 0
    while places := [
        (k, units[i : i + _TASK_UNITS])
        for k, units in enumerate(pending)
        for i in range(0, len(units), _TASK_UNITS)
    ]:
        tasks = [(number, *place) for number, place in enumerate(places, start=done)]
        shared = forms, draws, inference.seed
        counted = run_tasks(_count, shared, tasks, inference.executor, "permutations").all()
        for (k, units), counts in zip(places, counted, strict=True):
            tails[k][:, units] = (counts + 1) / (draws + 1)
        if not inference.refine or draws >= _MOST_DRAWS:
            break
        pending = [
            _unresolved(form, units, inference.sided(shares), draws)
            for form, units, shares in zip(forms, pending, tails, strict=True)
        ]
        draws, done = 10 * draws + 9, done + len(tasks)
    return tails


def _unresolved(form: Linear, units: Integers, pvalues: Floats, draws: int) -> Integers:
    """Those of ``units`` that need more draws.

    None do if they are so many that all are discoveries at 5% already. That keeps the work of
    a round under four times that of the first.
    """
    limit = _FEW / (draws + 1)
    units = units[(pvalues[units] <= limit) & (form.variance[units] > 0)]
    return units[:0] if limit <= 0.05 * len(units) / len(pvalues) else units


def _count(shared: tuple[list[Linear], int, int], task: tuple[int, int, Integers]) -> Integers:
    (forms, draws, seed), (number, k, units) = shared, task
    form = forms[k]
    indptr, entries = on_union([block[units] for block in form.links.blocks])
    slack = TIE * np.sqrt(form.variance[units])
    return count_tails(
        indptr,
        entries.toarray(order="C"),
        form.block_of.astype(np.int64),
        np.ascontiguousarray(form.own[units]),
        np.ascontiguousarray(form.features),
        units if form.held else np.full_like(units, -1),
        form.sums[units] - slack,
        form.sums[units] + slack,
        draws,
        int(generator(seed, number).integers(2**63)),
    )
