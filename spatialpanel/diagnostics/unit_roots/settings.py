"""The choices that all unit-root tests share, checked once."""

from __future__ import annotations

from dataclasses import dataclass

from spatialpanel.errors import ModelError, check_flag, check_option, check_seed, check_whole

#: What each value of ``trend`` fits for a unit. Its position is the number of terms.
TRENDS = {"n": "no deterministic terms", "c": "unit intercepts", "ct": "unit intercepts and trends"}
CRITERIA = {"aic": "AIC", "bic": "BIC", "hqic": "HQIC", "t-stat": "general-to-specific t tests"}


@dataclass(frozen=True)
class Rule:
    """How the regression of one unit is specified."""

    trend: str
    lags: int | str
    max_lags: int | None = None
    df_correction: bool = True

    def __post_init__(self) -> None:
        check_option("trend", self.trend, TRENDS)
        check_flag("df_correction", self.df_correction)
        if isinstance(self.lags, str):
            check_option("lags", self.lags, CRITERIA)
        else:
            check_whole("lags", self.lags, 0)
        if self.max_lags is not None:
            check_whole("max_lags", self.max_lags, 0)
            if not isinstance(self.lags, str):
                raise ModelError(
                    f"max_lags limits a search, and lags={self.lags} asks for none. Leave one out."
                )

    @property
    def terms(self) -> int:
        return list(TRENDS).index(self.trend)


@dataclass(frozen=True)
class Inference:
    """Where the p-value comes from."""

    source: str
    draws: int
    seed: int

    def __post_init__(self) -> None:
        check_option("inference", self.source, ("simulation", "tables"))
        check_whole("draws", self.draws, 19)
        check_seed(self.seed)
