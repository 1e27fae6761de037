"""Recovered fixed effects, with standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import InferenceWarning, ModelError, warn
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.mixed import Mixed
from spatialpanel.inference import inference_frame
from spatialpanel.results.fitted import Fitted


def effect_estimates(estimate: Estimate) -> tuple[Mixed, Floats, Floats]:
    """The model on all rows, α̂ for the columns of D, and −∂α̂/∂(β, λ).

    α̂ = K⁻¹D′Ω⁻¹(y − λWy − Xβ). Its covariance is σ²K⁻¹ + J Cov(β, λ) J′, which is the block
    of the inverse information that a fit with dummies would give.
    """
    errors, columns = estimate.model.errors, Fitted(estimate).columns(expected=True)
    mixed = Mixed(errors.all_rows, errors.unpack(estimate.theta))
    fitted = mixed.effects(columns)
    return mixed, fitted[:, -1], fitted[:, :-1]


def fixed_effects(estimate: Estimate, centered: bool, alpha: float) -> pd.DataFrame:
    fixed = estimate.model.fixed
    if not fixed:
        raise ModelError("The model has no fixed effects; add them as in 'y ~ x | fe(unit)'.")
    mixed, found, slopes = effect_estimates(estimate)
    # Levels outside the basis of D count as zero; a last row is kept for the intercept.
    kept = np.append(np.concatenate(fixed.kept), False)
    shift, means = _centring(fixed, centered)

    def padded(values: Floats) -> Floats:
        out = np.zeros((len(kept), *values.shape[1:]))
        out[kept] = values
        return out

    values, slopes = (v + shift @ (means.T @ v) for v in (padded(found), padded(slopes)))
    variance = padded(mixed.effect_variances())
    if means.size:
        across = padded(mixed.through_effects(means[kept])[1])
        variance += (shift * (2 * across + shift @ (means.T @ across))).sum(axis=1)
    variance = estimate.sigma2 * variance + Fitted(estimate).variance(values, slopes)
    frame = inference_frame(values, np.sqrt(np.maximum(variance, 0.0)), alpha)
    named = [
        (d.grouping.name if d.slope is None else f"trend({d.grouping.name})", d.grouping.levels)
        for d in fixed.dummies
    ]
    frame.index = effect_labels([*named, ("Intercept", pd.Index(["Intercept"]))])
    if len(kept) - 1 - fixed.rank > means.shape[1] - centered:
        warn(
            "Some of these fixed effects overlap, so redundant levels were set to zero before "
            "centring. Only their sum on each row is identified.",
            InferenceWarning,
        )
    return frame.iloc[np.roll(np.arange(len(frame)), 1)] if centered else frame.iloc[:-1]


def _centring(fixed: FixedEffects, centered: bool) -> tuple[Floats, Floats]:
    """U and V of the map I + UV′, which moves groupings' means to the first or the intercept."""
    sizes = [len(d.squares) for d in fixed.dummies]
    block = np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])
    level = [j for j, d in enumerate(fixed.dummies) if d.slope is None]
    target = len(sizes) if centered else level.pop(0)
    members = (block[:, None] == np.array(level, dtype=int)).astype(float)
    return (block == target)[:, None] - members, members / members.sum(axis=0)


def effect_labels(named: list[tuple[str, pd.Index]]) -> pd.MultiIndex:
    """The index of a table with a row for each level of each effect."""
    effects = [name for name, levels in named for _ in range(len(levels))]
    labels = [label for _, levels in named for label in levels.tolist()]
    # Codes in order of appearance keep the index sorted, whatever the types of the labels.
    arrays = [pd.Index(part, dtype=object, tupleize_cols=False) for part in (effects, labels)]
    codes, uniques = zip(*(pd.factorize(array) for array in arrays), strict=True)
    return pd.MultiIndex(levels=uniques, codes=codes, names=["effect", "level"])
