"""Every test is a transformation across units, scores for each, and a function of their sum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.diagnostics.unit_roots.regression import by_order, choose_lags
from spatialpanel.diagnostics.unit_roots.settings import Rule

#: Values handled at a time, so that the columns of a regression stay in the processor's cache.
_CHUNK = 60_000


@dataclass(frozen=True)
class Published:
    """The p-value from the paper's table or limit distribution."""

    pvalue: float
    distribution: str
    df: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Statistic:
    """A test with its settings. It is hashable, and so the key of its simulated distribution."""

    rule: Rule
    demean: bool = False

    title: ClassVar[str]
    alternative: ClassVar[str] = "some units are stationary"
    least_units: ClassVar[int] = 2
    needs_balance: ClassVar[bool] = False
    #: the scores of different units stay dependent however many units there are
    linked: ClassVar[bool] = False
    #: each regression includes the cross-sectional mean
    common: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return self.title

    @property
    def upper_tail(self) -> bool:
        return False

    def across_units(self, y: Floats) -> tuple[Floats, Integers | None]:
        """From periods × panels × units, the series to test; and their units, if not all."""
        return (y - y.mean(axis=-1, keepdims=True) if self.demean else y), None

    def choose(self, y: Floats) -> Integers:
        return choose_lags(y, self.rule)

    def of_order(self, y: Floats, lags: int) -> Floats:
        """A column for each series: its own t-ratio, and then its scores."""
        raise NotImplementedError

    def combine(self, sums: Floats, units: int, periods: int) -> Floats:
        """The statistic, from the scores summed over ``units`` series, a column for each panel."""
        return sums[0] / np.sqrt(units)

    def unit_pvalues(self, t: Floats, periods: int) -> Floats | None:
        """The p-values of the units' own t-ratios, for a test that rests on them."""
        return None

    def published(self, value: float, units: int, periods: int) -> Published:
        from scipy.special import ndtr

        if self.upper_tail:
            return Published(float(ndtr(-value)), "N(0,1), upper tail")
        return Published(float(ndtr(value)), "N(0,1), lower tail")

    def evaluate(self, y: Floats) -> tuple[Floats, Integers | None]:
        """Rows (lag order, t-ratio, scores) × panels × series; and the series' units."""
        y, kept = self.across_units(y)
        flat = y.reshape(*y.shape[:-2], -1)
        step, parts = max(64, _CHUNK // len(y)), []
        with np.errstate(divide="ignore", invalid="ignore"):
            for start in range(0, flat.shape[-1], step):
                chunk = np.ascontiguousarray(flat[..., start : start + step])
                lags = self.choose(chunk)
                parts.append(np.vstack([lags, by_order(chunk, lags, self.of_order)]))
        return np.hstack(parts).reshape(-1, *y.shape[-2:]), kept


def random_walks(rng: np.random.Generator, shape: tuple[int, ...], serial: float = 0.0) -> Floats:
    """Independent Gaussian walks from zero along the first axis, with stationary AR(1) steps."""
    steps = rng.standard_normal(shape)
    steps[0] /= np.sqrt(1 - serial**2)
    for t in range(1, len(steps)):
        steps[t] += serial * steps[t - 1]
    return steps.cumsum(axis=0)
