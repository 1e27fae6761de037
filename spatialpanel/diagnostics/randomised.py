"""Millo's (2017) randomised-W test for spatial dependence beside common factors."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Integers
from spatialpanel.diagnostics.conventions import follows
from spatialpanel.diagnostics.correlations import Series
from spatialpanel.diagnostics.refit import Fitted
from spatialpanel.diagnostics.series import neighbour_pairs, tested_values
from spatialpanel.errors import check_option, check_seed, check_whole
from spatialpanel.inference import HypothesisTest

#: Up to this many units, all correlations are computed once and looked up.
_TABLE_UNITS = 500


def randomized_w(
    res: Fitted,
    *,
    statistic: str = "rho",
    alternative: str = "two-sided",
    order: int = 1,
    draws: int = 999,
    seed: int = 0,
    of: str = "innovations",
    convention: str | None = None,
) -> HypothesisTest:
    """Compare the correlation between neighbours with that on maps whose units are shuffled.

    ``statistic`` is ``"rho"`` (the mean correlation), ``"cd"`` or ``"scaled-lm"``, and
    ``alternative`` is ``"two-sided"``, ``"greater"`` or ``"absolute"``. ``convention="splm"`` draws
    as many unrelated pairs as there are neighbours; unlike shuffling, that is not exact.
    """
    check_option("statistic", statistic, ("rho", "cd", "scaled-lm"))
    check_option("alternative", alternative, ("two-sided", "greater", "absolute"))
    check_seed(seed)
    check_whole("draws", draws, 1, truths=True)
    splm, tested = follows(convention, "splm"), tested_values(res, of)
    series, rng = Series(tested.values, tested.design.panel), np.random.default_rng(seed)
    n, (i, j) = series.units, neighbour_pairs(tested.design, order)
    series.sums(*series.between(i, j))  # Refuses neighbours that have no correlations.

    def terms(a: Integers, b: Integers) -> np.ndarray:
        """Each pair's part of the statistic, and whether it has one."""
        rho, shared = series.between(a, b)
        if statistic == "scaled-lm":
            return np.array([(shared * rho**2 - (shared > 0)) / np.sqrt(2), shared > 0])
        return np.array([rho * np.sqrt(shared) if statistic == "cd" else rho, shared > 0])

    table = terms(*np.divmod(np.arange(n * n), n)) if n <= _TABLE_UNITS else None

    def measure(a: Integers, b: Integers) -> float:
        total, pairs = (terms(a, b) if table is None else table[:, a * n + b]).sum(axis=1)
        return float(total / max(pairs, 1.0) ** (1.0 if statistic == "rho" else 0.5))

    def draw() -> float:
        if splm:
            return measure(*_any_pairs(rng, n, len(i)))
        places = rng.permutation(n)
        return measure(places[i], places[j])

    observed, drawn = measure(i, j), np.array([draw() for _ in range(draws)])
    slack = 1e-10 * np.abs(drawn).max()  # so that a tie in another order of summation is a tie

    def tail(values: np.ndarray, reached: float) -> float:
        return (1 + int((values >= reached - slack).sum())) / (draws + 1)

    pvalue = {
        "two-sided": min(1.0, 2 * min(tail(drawn, observed), tail(-drawn, -observed))),
        "greater": tail(drawn, observed),
        "absolute": tail(np.abs(drawn), abs(observed)),
    }[alternative]
    null = "neighbours are no more correlated than other pairs of units"
    name, law = f"Randomised W (order {order})", f"{draws:,} random draws"
    return HypothesisTest(name, null, observed, None, pvalue, law, tested.notes)


def _any_pairs(rng: np.random.Generator, n: int, count: int) -> tuple[Integers, Integers]:
    """Distinct pairs of n units, numbered by their first unit and their distance round a ring."""
    steps, first = np.divmod(rng.choice(n * (n - 1) // 2, count, replace=False), n)
    return first, (first + steps + 1) % n
