"""Dynamic GMM by simulation: ``python benchmarks/gmm.py [replications]``, or ``... scale``."""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp

FORMULA = "y ~ W(y) + lag(y) + W(lag(y)) + x | fe(unit, time)"
TRUTH = {"lag(y)": 0.5, "W(lag(y))": -0.1, "x": 1.0, "lambda": 0.3, "rho": 0.4}
LEE_YU = sp.GMM("orthogonal", quadratic=True)
#: The method, and what is special about the data.
CASES = {
    "difference": (sp.GMM(), ""),
    "system": (sp.GMM("system"), ""),
    "Lee-Yu": (LEE_YU, ""),
    "Lee-Yu, 5% of rows missing": (LEE_YU, "gaps"),
    "orthogonal, SAR errors": (sp.GMM("orthogonal"), "sar"),
}


def simulate(rng, W, periods, special="", burn=30, inverses=None):
    """Heteroskedastic errors, period shocks, and an x that shares the unit effect."""

    def spread(c, values):
        if inverses:
            return inverses[c] @ values
        total = values
        for _ in range(20):
            total = values + c * (W @ total)
        return total

    n = W.shape[0]
    effect, scale = rng.normal(size=n), rng.uniform(0.5, 1.5, n)
    y, x, rows = np.zeros(n), np.zeros(n), []
    for _ in range(burn + periods):
        e = scale * rng.normal(size=n)
        x = 0.6 * x + 0.3 * effect + rng.normal(size=n)
        u = spread(TRUTH["rho"], e) if special == "sar" else e
        past = TRUTH["lag(y)"] * y + TRUTH["W(lag(y))"] * (W @ y)
        y = spread(TRUTH["lambda"], past + TRUTH["x"] * x + effect + rng.normal() + u)
        rows.append((y, x))
    y, x = np.concatenate(rows[burn:], axis=1)
    data = long_frame(n, periods).assign(y=y, x=x)
    return data[rng.random(len(data)) > 0.05] if special == "gaps" else data


def weights(n):
    return sp.Weights(delaunay(n)[0], ids=range(n)).standardize("row")


def study(replications, n=200, periods=7):
    W, table = weights(n), {}
    spatial = (TRUTH["lambda"], TRUTH["rho"])
    inverses = {c: np.linalg.inv(np.eye(n) - c * W.sparse.toarray()) for c in spatial}
    for name, (method, special) in CASES.items():
        error, fits = "sar" if special == "sar" else None, []
        for r in range(replications):
            data = simulate(np.random.default_rng(r), W.sparse, periods, special, inverses=inverses)
            res = sp.fit(FORMULA, data, W, method=method, error=error)
            fits.append((res.params, res.bse, {k: t.pvalue < 0.05 for k, t in res.tests.items()}))
        values, errors, rejected = (pd.DataFrame(list(part)) for part in zip(*fits, strict=True))
        miss = values - pd.Series(TRUTH)[values.columns]
        covered = (miss.abs() <= 1.959964 * errors).mean()
        table[name] = {
            p: f"{miss[p].mean():.3f} / {np.sqrt((miss[p] ** 2).mean()):.3f} / {covered[p]:.0%}"
            for p in ("lag(y)", "lambda", "rho")
            if p in miss
        }
        for test in rejected.columns.intersection(["Hansen", "Difference-in-Hansen", "AR(2)"]):
            table[name][test] = f"{rejected[test].mean():.1%}"
        print(name, table[name], file=sys.stderr)
    print(markdown(pd.DataFrame(table).T.fillna("").rename_axis("Estimator")))


def scale(n=100_000, periods=10):
    W = weights(n)
    data = simulate(np.random.default_rng(0), W.sparse, periods, burn=10)
    methods = {name: CASES[name][0] for name in ("difference", "system", "Lee-Yu")}
    methods["all lags, not collapsed"] = sp.GMM(lags=(2, None), collapse=False)
    for name, method in methods.items():
        start = time.process_time()
        res = sp.fit(FORMULA, data, W, method=method)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        seconds = time.process_time() - start
        print(f"{name}: {seconds:.1f} s, peak {peak:.0f} MB, lambda {res.params['lambda']:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    if sys.argv[1:] == ["scale"]:
        scale()
    else:
        study(int(sys.argv[1]) if sys.argv[1:] else 250)
