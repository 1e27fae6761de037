"""Time method="gm" against a within OLS fit: python benchmarks/moments_speed.py [side] [case ...]

The units lie on a side × side grid, by default 1000 × 1000, and are seen for 5 periods.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse
from study import long_frame, markdown

import spatialpanel as sp

PERIODS = 5
LAG = "y ~ W(y) + x1 + x2"
CASES = {
    "lag": (f"{LAG} | fe(unit)", {}),
    "error": ("e ~ x1 + x2 | fe(unit)", {"error": "sar"}),
    "both": (f"{LAG} | fe(unit)", {"error": "sar"}),
    "two-way": (f"{LAG} | fe(unit, time)", {"error": "sar"}),
    "kkp": ("e ~ x1 + x2 | re(unit, spatial='same')", {"error": "sar"}),
    "ec2sls": (f"{LAG} | re(unit)", {}),
    "random-both": (f"{LAG} | re(unit, spatial='same')", {"error": "sar"}),
    "moving-average": ("m ~ x1 + x2 | fe(unit)", {"error": "sma"}),
    "quadratic": (f"{LAG} | fe(unit)", {"method": sp.GM(quadratic=True)}),
    "lag-robust": (f"{LAG} | fe(unit)", {"vcov": "robust"}),
    "both-robust": (f"{LAG} | fe(unit)", {"error": "sar", "vcov": "robust"}),
}


def panel(side):
    rng, n = np.random.default_rng(0), side * side
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    rook = sparse.csr_array(sparse.kronsum(path, path))
    W = sparse.csr_array(sparse.diags_array(1 / rook.sum(axis=1)) @ rook)

    def spread(values, strength):
        out = values
        for _ in range(15):
            out = values + strength * (W @ out)
        return out

    x1, x2, v = rng.normal(size=(3, n, PERIODS))
    trend, v = x1 - 0.5 * x2, v + rng.normal(size=(n, 1))
    e = trend + spread(v, 0.3)
    columns = {"y": spread(e, 0.4), "e": e, "m": trend + v + 0.3 * (W @ v), "x1": x1, "x2": x2}
    return long_frame(n, PERIODS).assign(**{k: c.T.ravel() for k, c in columns.items()}), W


def seconds(formula, data, W=None, **settings):
    start = time.process_time()
    sp.fit(formula, data, W, index=("unit", "time"), **settings)
    return time.process_time() - start


if __name__ == "__main__":
    seconds(f"{LAG} | fe(unit)", *panel(8), method=sp.GM(quadratic=True))  # loads the modules
    data, W = panel(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
    W = sp.Weights(W)
    times = {"within OLS": min(seconds("y ~ x1 + x2 | fe(unit)", data) for _ in range(3))}
    for name in sys.argv[2:] or CASES:
        formula, settings = CASES[name]
        times[name] = seconds(formula, data, W, **{"method": "gm", **settings})
        print(name, round(times[name], 2), "of", round(times["within OLS"], 2), file=sys.stderr)
    table = pd.DataFrame({"CPU seconds": times}).rename_axis("case")
    print(markdown(table.assign(ratio=table["CPU seconds"] / times["within OLS"]), 2))
