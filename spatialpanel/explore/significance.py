"""How a statistic becomes a p-value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, check_flag, check_option, check_seed, check_whole
from spatialpanel.explore.stacks import Stack

#: A draw within this many standard deviations of the observed statistic ties with it.
TIE = 1e-9


@dataclass(frozen=True)
class Inference:
    """The options that all autocorrelation statistics share, checked."""

    pooled: bool
    alternative: str
    permutations: int
    seed: int
    executor: Any
    assumption: str = "randomization"
    refine: bool = False  #: draw more where a local p-value is too small to be resolved

    def __post_init__(self) -> None:
        check_flag("pooled", self.pooled)
        check_option("alternative", self.alternative, ("two-sided", "greater", "less"))
        check_option("assumption", self.assumption, ("randomization", "normality"))
        check_whole("permutations", self.permutations, 0)
        check_seed(self.seed)
        if self.assumption == "normality" and (self.pooled or self.permutations):
            raise ModelError(
                "assumption='normality' is for the analytic test of one period. Pooled and "
                "permutation tests rest on randomization; leave assumption out."
            )

    def check(self, stacks: list[Stack]) -> None:
        if self.permutations and not all(stack.balanced for stack in stacks):
            raise ModelError(
                "A pooled permutation test moves each unit's whole series, so it needs a "
                "balanced panel. Pass permutations=0 for the analytic test."
            )

    def pvalues(self, zscores: Floats, tails: Floats | None) -> Floats:
        """From the shares of draws at least and at most as large, or else the normal law."""
        from scipy.special import ndtr

        return self.sided(ndtr(np.array([-zscores, zscores])) if tails is None else tails)

    @property
    def least_pvalue(self) -> float:
        """That of a statistic beyond all the permutations."""
        return (1 + (self.alternative == "two-sided")) / (self.permutations + 1)

    def sided(self, tails: Floats) -> Floats:
        greater, less = tails
        if self.alternative == "two-sided":
            return np.minimum(2 * np.minimum(greater, less), 1.0)
        return greater if self.alternative == "greater" else less


def false_discovery(pvalues: Floats) -> Floats:
    """The least rate at which Benjamini and Hochberg's (1995) procedure rejects each test."""
    order = np.argsort(pvalues)[::-1]
    out = np.empty(len(pvalues))
    out[order] = np.minimum.accumulate(pvalues[order] * len(order) / np.arange(len(order), 0, -1))
    return out
