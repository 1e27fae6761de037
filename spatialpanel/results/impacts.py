"""Direct, indirect and total impacts (LeSage and Pace 2009, chapter 2).

A regressor's impacts summarise S = (I − λW)⁻¹ Σ_c β_c M_c over the columns c made from it,
where M_c is the product of the weights matrices in that column: the direct impact is the mean
diagonal entry of S, the total impact its mean row sum, and the indirect one the difference.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._extras import require
from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import InferenceWarning, ModelError, check_option, check_seed, warn
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference import (
    SIGNIFICANCE,
    check_alpha,
    coefficient_table,
    inference_frame,
    p_values,
    z_values,
)
from spatialpanel.results.multipliers import Multiplier

KINDS = ("direct", "indirect", "total")
#: From (direct, total) to the three kinds.
_SPREAD = np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]])


@dataclass(frozen=True, repr=False, eq=False)
class Impacts(Printable):
    """Tables with a row for each regressor and the columns direct, indirect and total."""

    estimates: pd.DataFrame
    bse: pd.DataFrame
    method: str  #: how the standard errors were found
    draws: Floats | None = None  #: simulated impacts: draws × regressors × 3

    @property
    def tvalues(self) -> pd.DataFrame:
        return self._like(z_values(self.estimates.to_numpy(), self.bse.to_numpy()))

    @property
    def pvalues(self) -> pd.DataFrame:
        return self._like(p_values(self.tvalues.to_numpy()))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each regressor and kind. Simulated intervals are percentiles of the draws."""
        check_alpha(alpha)
        frame = inference_frame(
            self.estimates.to_numpy().ravel(), self.bse.to_numpy().ravel(), alpha
        )
        if self.draws is not None:
            ends = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
            frame["conf_low"], frame["conf_high"] = ends.reshape(2, -1)
        frame.insert(0, "term", self.estimates.index.repeat(len(KINDS)))
        frame.insert(1, "impact", KINDS * len(self.estimates))
        return frame

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the impacts with their intervals on a matplotlib Axes, and return it."""
        if ax is None:
            ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
        table, places = self.tidy(alpha), np.arange(len(self.estimates))
        styles = zip(KINDS, (-0.2, 0.0, 0.2), ("#0072B2", "#E69F00", "#009E73"), "osD", strict=True)
        for kind, offset, colour, marker in styles:
            rows = table[table["impact"] == kind]
            ax.hlines(places + offset, rows["conf_low"], rows["conf_high"], color=colour)
            ax.plot(rows["estimate"], places + offset, marker, color=colour, label=kind)
        ax.axvline(0.0, color="grey", linewidth=0.8)
        ax.set_yticks(places, self.estimates.index, parse_math=False)
        ax.set_ylim(len(places) - 0.5, -0.5)
        ax.set_xlabel(f"Impact, with {100 * (1 - alpha):g}% interval")
        ax.legend()
        return ax

    def _like(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.estimates.index, self.estimates.columns)

    def _blocks(self) -> Iterator[Text | Table]:
        yield Text(f"Impact measures (standard errors by {self.method})")
        names = list(map(str, self.estimates.index))
        for kind in KINDS:
            values, errors = self.estimates[kind].to_numpy(), self.bse[kind].to_numpy()
            yield coefficient_table(f"{kind.capitalize()}:", names, values, errors)
        yield Text("", (SIGNIFICANCE,))


def impacts(estimate: Estimate, method: str, draws: int, seed: int) -> Impacts:
    check_option("method", method, ("delta", "simulation"))
    model, columns = estimate.model, estimate.model.design.columns
    regressors: dict[str, list[int]] = {}
    for j, column in enumerate(columns):
        if not (column.intercept or column.between):
            regressors.setdefault(column.base, []).append(j)
    if not regressors:
        raise ModelError("The model has no regressors, so there are no impacts.")
    chains = {columns[j].spatial for js in regressors.values() for j in js}
    multipliers = {chain: Multiplier(model, chain) for chain in chains}
    size = len(columns) + (model.lag is not None)
    covariance = estimate.covariance[:size, :size]
    if not np.isfinite(covariance).all():
        raise ModelError("lambda is not identified in this fit, so neither are the impacts.")
    at = {chain: multiplier.at(estimate.lam) for chain, multiplier in multipliers.items()}
    gradient = np.zeros((len(regressors), len(KINDS), len(columns) + 1))
    for row, js in zip(gradient, regressors.values(), strict=True):
        for j in js:
            level, slope = at[columns[j].spatial]
            row[:, j] = _SPREAD @ level
            row[:, -1] += estimate.beta[j] * _SPREAD @ slope
    values, gradient = gradient[..., :-1] @ estimate.beta, gradient[..., :size]
    simulated, label = None, "the delta method"
    if method == "delta":
        errors = np.sqrt(np.maximum((gradient @ covariance * gradient).sum(axis=-1), 0.0))
    else:
        sample = draw_parameters(estimate, draws, seed)
        levels = {chain: _SPREAD @ m.draws(sample[:, -1]) for chain, m in multipliers.items()}
        terms = [
            sum(sample[:, j] * levels[columns[j].spatial] for j in js) for js in regressors.values()
        ]
        simulated, label = np.moveaxis(np.array(terms), -1, 0), f"simulation, {draws:,} draws"
        errors = simulated.std(axis=0, ddof=1)
    frames = (pd.DataFrame(table, list(regressors), list(KINDS)) for table in (values, errors))
    return Impacts(next(frames), next(frames), label, simulated)


def draw_parameters(estimate: Estimate, draws: int, seed: int) -> Floats:
    """Normal draws of β and, last, λ (0 if there is none), with λ kept inside its range."""
    if not isinstance(draws, int | np.integer) or draws < 2:
        raise ModelError(f"draws={draws!r} must be a whole number, at least 2.")
    check_seed(seed)
    lag, k = estimate.model.lag, len(estimate.beta)
    size = k + (lag is not None)
    scale = np.sqrt(estimate.covariance.diagonal()[:size])
    values, vectors = np.linalg.eigh(estimate.covariance[:size, :size] / np.outer(scale, scale))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T * scale
    generator, kept, tried = np.random.default_rng(seed), np.empty((0, size)), 0
    while len(kept) < draws:
        if tried >= 1000 * draws:
            raise ModelError(
                "Almost all draws of lambda fall outside its range; use the delta method."
            )
        batch = estimate.values[:size] + generator.standard_normal((draws, size)) @ root
        if lag is not None:
            lower, upper = lag.bounds_around(batch[:, k])
            batch = batch[(lower < batch[:, k]) & (batch[:, k] < upper)]
        kept, tried = np.concatenate([kept, batch]), tried + draws
    if len(kept) < 0.99 * tried:
        warn(
            f"{1 - len(kept) / tried:.0%} of the draws of lambda fell outside its range and were "
            "drawn again. So near a pole, trust the percentile intervals, not the standard errors.",
            InferenceWarning,
        )
    return np.pad(kept[:draws], ((0, 0), (0, k + 1 - size)))
