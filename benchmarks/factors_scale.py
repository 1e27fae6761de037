"""CPU time and peak memory of dynamic spatial fits with common factors.

python benchmarks/factors_scale.py [units] [periods]
"""

from __future__ import annotations

import resource
import sys
import time

import numpy as np
from study import delaunay, long_frame

import spatialpanel as sp


def main(units: int = 50_000, periods: int = 20) -> None:
    rng, W = np.random.default_rng(0), sp.Weights(delaunay(units)[0]).standardize("row")
    f, length = rng.normal(size=(periods + 10, 2)), periods + 10
    x = f @ rng.normal([[1.0], [0.0]], 1.0, (2, units)) + rng.normal(size=(length, units))
    y = x + f @ rng.normal([[0.0], [1.0]], 1.0, (2, units)) + rng.normal(size=x.shape)
    for t in range(1, length):
        shock = y[t] + 0.5 * y[t - 1]
        for _ in range(20):  # (I − 0.3W)⁻¹ as a series
            y[t] = shock + 0.3 * (W.sparse @ y[t])
    data = long_frame(units, periods).assign(x=x[10:].ravel(), y=y[10:].ravel())
    for effects in ("csa(lags=1)", "fe(unit) + factors(2)"):
        start = time.process_time()
        result = sp.fit(f"y ~ x + lag(y) + W(y) | {effects}", data, W, index=("unit", "time"))
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{effects}: {seconds:.1f} s, {peak:.2f} GB, {result.params.round(4).to_dict()}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
