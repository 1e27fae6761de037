"""Score and likelihood-ratio comparisons of two relatives of a fit."""

from __future__ import annotations

from dataclasses import replace

from spatialpanel.diagnostics.ordinary import LeastSquares
from spatialpanel.diagnostics.refit import Form, Peak, Relatives
from spatialpanel.diagnostics.scores import Expansion, Scores
from spatialpanel.inference import HypothesisTest, chi_squared_test


def is_least_squares(null: Peak) -> bool:
    return null.model.lag is None and not len(null.theta)


def scores(relatives: Relatives, small: Form, large: Form) -> Scores:
    """The scores of ``large`` at the estimates of ``small``."""
    if (small, large) not in relatives.scores:
        model = relatives.model(large)  # First, since it refuses what is not identified.
        null = relatives.peak(small)
        names = [p.name for p in model.parameters if p.role != "regressor"]
        plain = is_least_squares(null)
        found = LeastSquares(null).scores(names) if plain else Expansion(null, model).scores()
        relatives.scores[small, large] = replace(found, notes=(*found.notes, *relatives.notes))
    return relatives.scores[small, large]


def score_test(name: str, null: str, found: Scores, *tested: str) -> HypothesisTest:
    return chi_squared_test(name, null, found.chi_squared(tested), len(tested), notes=found.notes)


def likelihood_ratio(
    name: str, null: str, small: Peak, large: Peak, df: int, notes: tuple[str, ...] = ()
) -> HypothesisTest:
    statistic = 2 * (large.llf - small.llf)
    notes = tuple(dict.fromkeys((*small.notes, *large.notes, *notes)))
    if statistic < -1e-4:
        notes += ("The search stopped below the smaller model's peak, so the test is unreliable.",)
    return chi_squared_test(name, null, max(statistic, 0.0), df, notes=notes)
