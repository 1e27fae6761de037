"""Small weights and simulated panels. Rows are ordered by period, then unit."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag


def standardised(W):
    sums = W.sum(axis=1, keepdims=True)
    return W / np.where(sums == 0, 1, sums)


def locations(n, seed=0):
    return np.random.default_rng(seed).random((n, 2))


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=2)


def weights(kind, n, seed=0):
    """``row``, ``binary``, ``asymmetric``, ``inverse`` or ``islands``, on ``locations``."""
    apart = distances(locations(n, seed)) + np.diag(np.full(n, np.inf))
    nearest = (apart.argsort(axis=1).argsort(axis=1) < 3).astype(float)
    mutual = np.maximum(nearest, nearest.T)
    if kind == "islands":
        mutual[:2] = mutual[:, :2] = 0
    if kind == "inverse":
        return 1 / apart / np.abs(np.linalg.eigvalsh(1 / apart)).max()
    return {"binary": mutual, "asymmetric": nearest / 3}.get(kind, standardised(mutual))


def skeleton(n, periods, missing=0.0, seed=0):
    """Index, regressors, regions, coordinates and weights, with a share of the rows removed."""
    rng = np.random.default_rng(seed)
    unit, time = np.tile(np.arange(n), periods), np.repeat(np.arange(periods), n)
    data = pd.DataFrame({"unit": unit, "time": time, "region": unit % 4})
    data["x1"] = rng.normal(size=len(data)) + rng.normal(size=n)[unit]
    data["x2"] = rng.normal(size=len(data))
    data["w"] = rng.uniform(0.5, 2.0, len(data))
    data[["east", "north"]] = locations(n)[unit]
    keep = rng.random(len(data)) >= missing
    keep[rng.integers(periods, size=n) * n + np.arange(n)] = True
    return data[keep].reset_index(drop=True)


def over_rows(W, data):
    """diag(W_t) over the units present, standardised again where W was; W may be by period."""
    blocks = []
    for time, rows in data.groupby("time"):
        full = W[time] if isinstance(W, dict) else W
        block = full[np.ix_(rows["unit"], rows["unit"])]
        blocks.append(standardised(block) if np.allclose(standardised(full), full) else block)
    return block_diag(*blocks)


def dummies(data, *columns):
    """Indicators for the crossed columns."""
    codes = data.groupby(list(columns)).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]
