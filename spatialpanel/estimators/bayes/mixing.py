"""Rank-normalised split R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and
Bürkner 2021). Each function takes one parameter's draws, as chains × draws."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats

COLUMNS = ("r_hat", "ess_bulk", "ess_tail", "mcse")
#: Their recommendations.
MOST_R_HAT, LEAST_ESS = 1.01, 400


def diagnose(draws: Floats) -> tuple[float, float, float, float]:
    """The `COLUMNS`; the last is the Monte Carlo standard error of the mean."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    tail = min(_effective(1.0 * (halves <= q)) for q in np.quantile(draws, [0.05, 0.95]))
    effective = _effective(halves)
    mcse = float(draws.std(ddof=1) / np.sqrt(effective)) if effective else np.inf
    return max(_r_hat(scores), _r_hat(folded)), _effective(scores), tail, mcse


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Blom's, from the pooled ranks. Ties share their mean rank."""
    from scipy.special import ndtri

    _, back, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 0.375) / (draws.size + 0.25)))[back].reshape(draws.shape)


def _variances(draws: Floats) -> tuple[float, float]:
    """Within the chains, and of the posterior (their equations 2 and 3)."""
    pooled = draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)
    return float(draws.var(axis=1, ddof=1).mean()), float(pooled)


def _r_hat(draws: Floats) -> float:
    within, pooled = _variances(draws)
    return (pooled / within) ** 0.5 if within else np.inf


def _effective(draws: Floats) -> float:
    """From autocorrelations, summed in pairs while those are positive and fall (Geyer 1992)."""
    n, (within, pooled) = draws.shape[1], _variances(draws)
    if not pooled:
        return 0.0
    size = 2 ** (2 * n - 1).bit_length()
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), size)) ** 2
    rho = 1.0 - (within - np.fft.irfft(power.mean(axis=0), size)[:n] / n) / pooled
    rho[0] = 1.0
    pairs = rho[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = int(np.append(pairs[:-1] <= 0, True).argmax())
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(rho[2 * count], 0.0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
