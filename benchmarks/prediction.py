"""Forecast errors and coverage by simulation; with ``large``, CPU times on a large panel.

python benchmarks/prediction.py [replications]
python benchmarks/prediction.py large [units]
"""

from __future__ import annotations

import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from study import delaunay, long_frame, markdown

import spatialpanel as sp

INDEX = ("unit", "time")
#: The formula, ``error``, and the true λ, ρ and ψ. β and φ are 1.
MODELS: dict[str, tuple[str, str | None, float, float, float]] = {
    "random effects, lag": ("y ~ W(y) + x | re(unit)", None, 0.4, 0.0, 0.0),
    "random effects, sar": ("y ~ x | re(unit)", "sar", 0.0, 0.5, 0.0),
    "fixed effects, lag, ar1": ("y ~ W(y) + x | fe(unit)", "ar1", 0.4, 0.0, 0.6),
}


def contiguity(n: int) -> sp.Weights:
    return sp.Weights(delaunay(n)[0]).standardize("row")


def simulate(
    W: sp.Weights, periods: int, lam: float, rho: float, psi: float, rng: np.random.Generator
) -> pd.DataFrame:
    def spread(value: float, values: np.ndarray) -> np.ndarray:
        return splu(sparse.csc_matrix(sparse.eye_array(W.n) - value * W.sparse)).solve(values)

    x, noise = rng.normal(size=(2, W.n, periods))
    noise[:, 0] /= np.sqrt(1 - psi**2)
    for t in range(1, periods):
        noise[:, t] += psi * noise[:, t - 1]
    y = spread(lam, x + rng.normal(size=(W.n, 1)) + spread(rho, noise))
    return long_frame(W.n, periods).assign(x=x.T.ravel(), y=y.T.ravel())


def study(replications: int, n: int = 100, periods: int = 8) -> pd.DataFrame:
    """One period ahead. The trend's interval is for y − λWy, so its coverage is of that."""
    W, rows = contiguity(n), []
    for name, (formula, error, lam, rho, psi) in MODELS.items():
        for r in range(replications):
            data = simulate(W, periods + 1, lam, rho, psi, np.random.default_rng([0, r]))
            result, new = sp.fit(formula, data[:-n], W, index=INDEX, error=error), data[-n:]
            row: dict[str, Any] = {"model": name}
            for kind in ("trend", "reduced", "blup"):
                table, y = result.predict(new, kind=kind, intervals=True), new["y"]
                row[f"MSE {kind}"] = ((y - table["prediction"]) ** 2).mean()
                target = y - lam * (W.sparse @ y.to_numpy()) * (kind == "trend")
                row[f"covered {kind}"] = target.between(table["lower"], table["upper"]).mean()
            rows.append(row)
    return pd.DataFrame(rows).groupby("model", sort=False).mean().sort_index(axis=1)


def large(n: int, periods: int = 5) -> pd.DataFrame:
    W = contiguity(n)
    data = simulate(W, periods + 1, 0.4, 0.0, 0.0, np.random.default_rng(0))
    new, times = data[-n:], {}

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = time.process_time()
        found = work()
        times[name] = time.process_time() - start
        return found

    formula = "y ~ W(y) + x + W(x) | re(unit)"
    result = timed("fit", lambda: sp.fit(formula, data[:-n], W, index=INDEX))
    impacts = timed("impacts()", result.impacts)
    timed("by_order()", impacts.by_order)
    timed("by_unit()", impacts.by_unit)
    timed("of_change()", lambda: impacts.of_change(0))
    timed("BLUP forecast", lambda: result.predict(new, kind="blup"))
    timed("with intervals", lambda: result.predict(new, kind="blup", intervals=True))
    timed("leave-one-out", lambda: result.predict(kind="blup"))
    timed("random_effects()", result.random_effects)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    return pd.Series(times, name="CPU seconds").rename_axis("step").to_frame()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.BoundaryWarning)
    if sys.argv[1:2] == ["large"]:
        print(markdown(large(int(sys.argv[2]) if sys.argv[2:] else 100_000), 2))
    else:
        print(markdown(study(int(sys.argv[1]) if sys.argv[1:] else 100)))
