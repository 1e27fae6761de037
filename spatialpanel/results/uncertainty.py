"""How the estimates' uncertainty reaches the impacts: by the delta method, or by draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    InferenceWarning,
    ModelError,
    check_seed,
    check_whole,
    warn,
)
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.results.propagation import Propagation


def delta_errors(estimate: Estimate, positions: list[int], gradient: Floats) -> Floats:
    """√g′Vg, where the last axis of ``gradient`` runs over the ``positions``."""
    variances = (gradient @ estimate.covariance[positions][:, positions] * gradient).sum(axis=-1)
    return np.asarray(np.sqrt(np.maximum(variances, 0.0)))


def require_identified(estimate: Estimate, positions: Sequence[int]) -> None:
    for j in positions:
        if not np.isfinite(estimate.covariance[j, j]):
            name = estimate.parameters[j].name
            raise ModelError(f"{name} is not identified in this fit, so neither are the impacts.")


def draw_parameters(
    estimate: Estimate, propagation: Propagation, draws: int, seed: int
) -> tuple[Floats, tuple[str, ...]]:
    """``Estimate.values`` with β and γ drawn from their normal law, where γ is admissible; and a
    note if it was not always."""
    check_whole("draws", draws, 2)
    check_seed(seed)
    slopes = (j for j, p in enumerate(estimate.parameters) if p.role == "regressor")
    used = sorted({*slopes, *propagation.positions})
    covariance = estimate.covariance[used][:, used]
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T * scale
    names = ", ".join(estimate.parameters[j].name for j in propagation.positions)
    generator, kept, tried = np.random.default_rng(seed), np.empty((0, len(estimate.values))), 0
    while len(kept) < draws:
        if tried >= 1000 * draws:
            raise ModelError(f"Almost all draws of {names} are out of range; use the delta method.")
        batch = np.tile(estimate.values, (draws, 1))
        batch[:, used] += generator.standard_normal((draws, len(used))) @ root
        batch = batch[propagation.admissible(batch[:, propagation.positions])]
        kept, tried = np.concatenate([kept, batch]), tried + draws
    note = (
        f"{tried - len(kept):,} of {tried:,} draws of {names} were out of range, where the model "
        "is not stable, and were drawn again."
    )
    if len(kept) < 0.99 * tried:
        advice = "So near a pole, trust the percentile intervals, not the standard errors."
        warn(f"{note} {advice}", InferenceWarning)
    return kept[:draws], (note,) * (len(kept) < tried)
