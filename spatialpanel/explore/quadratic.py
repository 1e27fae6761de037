"""Global statistics as sums over pairs of units, with their law when units are shuffled.

Each is a multiple of Γ = Σ_t Σ_ij w_ijt (q_it + q_jt + c z_it z_jt). Under the null hypothesis
any assignment of the units' whole series to the places on the map is as likely as any other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.explore.significance import TIE, Inference
from spatialpanel.explore.stacks import Stack
from spatialpanel.parallel import generator, run_tasks

#: The numbers that one task of permutations holds at once.
_TASK_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The statistic ``factor`` Γ, where q = ``level`` + ``linear`` and ``linear`` has mean 0."""

    stack: Stack
    factor: float
    c: float
    level: Floats | float = 0.0
    linear: Floats | None = None

    @property
    def expected(self) -> float:
        return self.factor * float(self._totals @ (2 * self.level + self.c * self._mean_product))

    @cached_property
    def excess(self) -> float:
        """The statistic less its expectation."""
        return float(self.shuffled(np.arange(len(self.stack.z))[:, None])[0])

    def shuffled(self, orders: Integers) -> Floats:
        """``excess`` with the units in the order of each column of ``orders``."""
        stack, links = self.stack, self.stack.links
        z = stack.z[orders]
        lagged = links.lag(z.reshape(len(z), -1), np.tile(stack.block_of, orders.shape[1]))
        products = np.einsum("idt,idt->d", z, lagged.reshape(z.shape))
        total = self.c * (products - self._totals @ self._mean_product)
        if self.linear is not None:
            total += np.einsum("it,idt->d", links.margins[:, stack.block_of], self.linear[orders])
        return self.factor * total

    @cached_property
    def variance(self) -> float:
        """The variance over all shuffles, or 0 if that is only rounding.

        A symmetric matrix without a diagonal is a constant, plus terms u_i + u_j, plus a rest
        whose rows sum to 0. Shuffles keep the parts apart and turn the last two evenly through
        their n − 1 and n(n − 3)/2 dimensions. So each adds, for two periods, the inner product
        of the weights' parts times that of the data's, over the dimension. For one period this
        is Cliff and Ord's variance, without its cancellation. Periods with different units
        enter through those that they share, which is an approximation.
        """
        stack, links, z = self.stack, self.stack.links, self.stack.z
        cells = np.ix_(stack.block_of, stack.block_of)
        enough = links.shared[cells] >= 4
        n = np.maximum(links.shared[cells], 4)
        margins, products = (links.margins.T @ links.margins)[cells], links.products[cells]
        mean_weight = self._totals / (stack.counts * (stack.counts - 1))
        weights = products - n * (n - 1) * np.outer(mean_weight, mean_weight)
        weights -= margins / (2 * (n - 2))
        u, squares, gram = -stack.centred_squares / (stack.counts - 2), z**2, z.T @ z
        data = gram**2 - squares.T @ squares - 2 * (n - 2) * (u.T @ u)
        data -= n * (n - 1) * np.outer(self._mean_product, self._mean_product)
        u = self.c * u if self.linear is None else self.c * u + self.linear
        rest = 2 * self.c**2 / (n * (n - 3))
        total = (margins * (u.T @ u) / (n - 1) + rest * weights * data)[enough].sum()
        rounding = 1e-13 * (rest * products * gram**2).trace()
        return self.factor**2 * float(total) if total > rounding else 0.0

    @property
    def _totals(self) -> Floats:
        return self.stack.links.totals[self.stack.block_of]

    @property
    def _mean_product(self) -> Floats:
        """The mean of z_i z_j over i ≠ j."""
        return -self.stack.squares / (self.stack.counts * (self.stack.counts - 1))


def _moran(stack: Stack) -> Quadratic:
    return Quadratic(stack, 1 / stack.links.totals[stack.block_of].sum(), 1.0)


def _geary(stack: Stack) -> Quadratic:
    rows, total = stack.counts.sum(), stack.links.totals[stack.block_of].sum()
    factor = (rows - len(stack.counts)) / (2 * total * rows)
    return Quadratic(stack, factor, -2.0, stack.squares / stack.counts, stack.centred_squares)


def _getis_ord(stack: Stack) -> Quadratic:
    n, means = stack.counts, stack.means
    pairs = (n * (n - 1) * means**2 - stack.squares).sum()
    return Quadratic(stack, 1 / pairs, 1.0, means**2 / 2, means * stack.z)


def _sums(stack: Stack) -> tuple[float, float, float]:
    """n, S₁/S₀² and S₂/S₀² of one period."""
    links, n = stack.links, stack.counts[0]
    square = links.totals[0] ** 2
    return n, 2 * links.products[0, 0] / square, (links.margins**2).sum() / square + 4 / n


def _moran_normal(stack: Stack) -> float:
    n, s1, s2 = _sums(stack)
    return (n**2 * s1 - n * s2 + 3) / (n**2 - 1) - 1 / (n - 1) ** 2


def _geary_normal(stack: Stack) -> float:
    n, s1, s2 = _sums(stack)
    return ((n - 1) * (2 * s1 + s2) - 4) / (2 * (n + 1))


@dataclass(frozen=True)
class Statistic:
    """One global statistic."""

    title: str
    form: Callable[[Stack], Quadratic]
    normal_variance: Callable[[Stack], float] | None  #: for normal values (Cliff and Ord)
    shares: bool = False  #: it needs values that are not negative


STATISTICS = {
    "moran": Statistic("Moran's I", _moran, _moran_normal),
    "geary": Statistic("Geary's C", _geary, _geary_normal),
    "getis-ord": Statistic("Getis–Ord G", _getis_ord, None, shares=True),
}


def permutation_tails(forms: list[Quadratic], inference: Inference) -> Floats:
    """The shares of shuffles, the data among them, that give at least and at most as much."""
    tasks: list[tuple[int, int, int]] = []
    for k, form in enumerate(forms):
        step = max(1, min(1000, _TASK_CELLS // form.stack.z.size))
        for done in range(0, inference.permutations, step):
            tasks.append((len(tasks), k, min(step, inference.permutations - done)))
    counted = run_tasks(_count, (forms, inference.seed), tasks, inference.executor, "permutations")
    tails = np.zeros((2, len(forms)), dtype=np.int64)
    for (_, k, _), counts in zip(tasks, counted.all(), strict=True):
        tails[:, k] += counts
    return (tails + 1) / (inference.permutations + 1)


def _count(shared: tuple[list[Quadratic], int], task: tuple[int, int, int]) -> tuple[int, int]:
    (forms, seed), (number, k, draws) = shared, task
    form = forms[k]
    orders = np.tile(np.arange(len(form.stack.z)), (draws, 1))
    generator(seed, number).permuted(orders, axis=1, out=orders)
    above = form.shuffled(np.ascontiguousarray(orders.T)) - form.excess
    slack = TIE * np.sqrt(form.variance)
    return int((above >= -slack).sum()), int((above <= slack).sum())
