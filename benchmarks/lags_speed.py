"""CPU time of fits with two spatial lags and with an estimated decay, on five periods.

python benchmarks/lags_speed.py [units ...]
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp

PERIODS = 5


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def response(B: Any, trend: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(I − B)⁻¹(trend + effects + errors), by its series; ``trend`` is units × periods."""
    y = shocks = trend + rng.normal(size=(len(trend), 1)) + rng.normal(size=trend.shape)
    for _ in range(50):
        y = shocks + B @ y
    return y.ravel("F")


def measure(n: int) -> dict[tuple[str, int], dict[str, Any]]:
    rng, (contiguity, points) = np.random.default_rng(1), delaunay(n)
    W, near = sp.Weights(contiguity).standardize("row"), sp.weights.knn(points, 10)
    links = near.sparse.tocoo()
    links.data = np.linalg.norm(points[links.row] - points[links.col], axis=1) ** -1.5
    decayed, near = sp.Weights(links).standardize("row").sparse, near.standardize("row")
    x, data = rng.normal(size=(n, PERIODS)), long_frame(n, PERIODS)
    data["x"], data[["east", "north"]] = x.ravel("F"), points[data["unit"]]
    data["a"] = response(0.4 * W.sparse + 0.25 * near.sparse, x, rng)
    data["b"] = response(0.4 * decayed, x + decayed @ x, rng)
    cases = {
        "two lags": ("a ~ W(a) + W(a, near) + x", W, {"near": near}),
        "decay": (
            "b ~ W(b) + x + W(x)",
            sp.EstimatedWeights(("east", "north"), k=10),
            None,
        ),
    }
    rows = {}
    for name, (formula, weights, named) in cases.items():
        result, seconds = timed(sp.fit, f"{formula} | fe(unit, time)", data, weights, W_named=named)
        found = result.params.filter(regex="lambda|decay")
        rows[name, n] = {
            "fit": seconds,
            "impacts": timed(result.impacts)[1],
            "1,000 draws": timed(result.impacts, "simulation")[1],
            "estimates": ", ".join(f"{value:.3f}" for value in found),
        }
    return rows


if __name__ == "__main__":
    sizes = [int(size) for size in sys.argv[1:]] or [1_000, 10_000, 100_000]
    table = pd.DataFrame.from_dict({k: v for n in sizes for k, v in measure(n).items()}, "index")
    print(markdown(table.rename_axis(["model", "units"]), 2))
