"""The tests of a GMM fit: Hansen, difference-in-Hansen, and Arellano and Bond's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialpanel.estimators.gmm.equations import Differences
from spatialpanel.estimators.gmm.grid import Grid
from spatialpanel.estimators.gmm.steps import Solution, Weighting
from spatialpanel.estimators.moments.checks import distance
from spatialpanel.inference import HypothesisTest, chi_squared_test, p_values

#: A test, or a sentence that says why there is none.
Outcome = HypothesisTest | str


def specification_tests(solution: Solution, grid: Grid) -> Iterator[Outcome]:
    hansen = _hansen(solution)
    yield hansen
    if isinstance(hansen, HypothesisTest) and solution.problem.linear.instruments.level.any():
        yield _level_moments(solution, hansen)
    yield from (_serial(solution, grid, order) for order in (1, 2))


def _hansen(solution: Solution) -> Outcome:
    """The efficient criterion at its minimum (Hansen 1982). Elsewhere it is not χ²."""
    efficient, second, k = solution.efficient, solution.second, solution.problem.linear.n_slopes
    if efficient is None or second is None:
        return "There is no Hansen test, because the moments' variance is singular."
    df = len(efficient.root) + len(efficient.quadratic_root) - k
    if not df:
        return "There is no Hansen test, because the model is just identified."
    notes: tuple[str, ...] = ()
    if solution.step is not second:
        other = _criterion(solution, efficient)
        notes = (f"It uses the two-step estimates; the one-step estimates give {other:.6g}.",)
    null = "all moment conditions hold"
    return chi_squared_test("Hansen", null, second.criterion, df, notes=notes)


def _criterion(solution: Solution, efficient: Weighting) -> float:
    """The efficient criterion at the reported estimates, the period effects' among them."""
    linear, values = solution.problem.linear, solution.step.values
    U = linear.dummy_moments(efficient.variance, efficient.root)
    g = U @ linear.at(values)
    rest = g @ np.linalg.pinv(U @ efficient.variance @ U.T, 1e-12, hermitian=True) @ g
    return solution.problem.criterion(values[: linear.n_slopes], efficient) + float(rest)


def _level_moments(solution: Solution, hansen: HypothesisTest) -> Outcome:
    """Hansen's statistic less that without the level instruments.

    Both use one estimate of the moments' variance, so the difference is never negative.
    """
    linear, k = solution.problem.linear, solution.problem.linear.n_slopes
    assert solution.efficient is not None
    basis = linear.basis(~linear.instruments.level)
    df = len(solution.problem.basis) - len(basis)
    G, b = basis @ linear.products[:, :k], basis @ linear.products[:, -1]
    variance = basis @ solution.efficient.variance @ basis.T
    without = distance(b, G, variance) if df and len(basis) >= k else None
    if without is None:
        return "There is no difference-in-Hansen test: the level equations cannot be left out."
    statistic = max(hansen.statistic - without, 0.0)
    null = "the level equations' instruments are uncorrelated with the unit effects"
    return chi_squared_test("Difference-in-Hansen", null, statistic, df)


def _serial(solution: Solution, grid: Grid, order: int) -> Outcome:
    """Σ Δu_t Δu_{t−order} over its standard error (Arellano and Bond 1991).

    The estimates vary with the level residuals too, which plm leaves out of ``shared``.
    """
    linear, step, name = solution.problem.linear, solution.step, f"AR({order})"
    differences, changes = Differences(grid), np.zeros(grid.shape)
    changes[differences.period] = differences.apply(linear.errors(step.values))
    before = grid.earlier(order)
    earlier = changes[before] * (before >= 0)[:, None]
    products = (changes * earlier).sum(axis=0)
    if np.count_nonzero(products) < 2:
        return f"There is no {name} test: it needs units with more periods in a row."
    slope = linear.by_unit(differences.adjoint(earlier[differences.period])).sum(axis=1)
    shared = step.B @ linear.instruments.cross(linear.residuals(step.values) * products)
    variance = products @ products - 2.0 * slope @ shared + slope @ solution.covariance @ slope
    if variance <= 0:
        return f"There is no {name} test: the estimate of its variance is not positive."
    z = np.array(products.sum() / np.sqrt(variance))
    null = f"the differenced errors have no serial correlation of order {order}"
    notes = ("A sound model rejects this.",) if order == 1 else ()
    return HypothesisTest(name, null, float(z), None, float(p_values(z)), "N(0, 1)", notes)
