"""Bias, RMSE and coverage of the dynamic estimators, for the tables in docs/dynamic.md.

    python benchmarks/dynamic.py [replications] [estimator,estimator,... or all] [periods ...]

y = 0.3 Wy + 0.5 lag(y) − 0.1 W lag(y) + x + unit and time effects + e, on 400 units with
row-standardised Delaunay weights. x is AR(1) and correlated with the unit effects. Every
estimator sees the same panels. Korniotis's has no W(y), so for it lambda is 0.
"""

import sys
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from study import delaunay, estimates, long_frame, markdown, replicate

import spatialpanel as sp

UNITS = 400
TRUTH = {"lag(y)": 0.5, "lambda": 0.3, "W(lag(y))": -0.1, "x": 1.0}
FORMULA = "y ~ W(y) + lag(y) + W(lag(y)) + x | fe(unit, time)"
ESTIMATORS = {
    "none": {"correction": "none"},
    **{
        name: {"method": sp.DynamicML(name)}
        for name in ("analytic", "recentred", "jackknife", "unconditional", "mixed", "korniotis")
    },
    "difference": {"method": sp.GMM("difference")},
    "system": {"method": sp.GMM("system")},
    "quadratic": {"method": sp.GMM("orthogonal", quadratic=True)},
}


def simulate(W, periods, truth, rng, burn=40, spread=1.0, fixed=1.0):
    """``periods`` periods and the initial one, from a process that began ``burn`` earlier.

    ``spread`` is each unit's standard deviation of the errors, and ``fixed`` that of the effects.
    """
    n = W.shape[0]
    solve, spill = (
        splu(sparse.csc_array(sparse.eye_array(n) - truth.get(name, 0.0) * W)).solve
        for name in ("lambda", "rho")
    )
    effects, (x, y, u), kept = fixed * rng.normal(size=n), np.zeros((3, n)), []
    for t in range(-burn, periods + 1):
        x = 0.5 * x + 0.25 * effects + 0.5 * rng.normal(size=n)
        past = truth["lag(y)"] * y + truth["W(lag(y))"] * (W @ y)
        common = truth.get("time", 1.0) * rng.normal()
        u = truth.get("psi", 0.0) * u + spill(spread * rng.normal(size=n))
        y = solve(past + truth["x"] * x + effects + common + u)
        if t >= 0:
            kept.append((x, y))
    x, y = map(np.concatenate, zip(*kept, strict=True))
    return long_frame(n, periods + 1).assign(x=x, y=y)


def long_run(p, omega):
    """The long-run direct and total impacts of x."""
    gain = p["x"] / (1 - p["lag(y)"] - (p.get("lambda", 0.0) + p["W(lag(y))"]) * omega)
    return np.array([gain.mean(), gain[-1]])


def draw(W, omega, periods, truth, options, rng):
    formula = FORMULA if "lambda" in truth else FORMULA.replace("W(y) + ", "")
    result = sp.fit(formula, simulate(W.sparse, periods, truth, rng), W, **options)
    p, steps = result.params, 1e-6 * np.eye(len(result.params))
    slope = np.array([long_run(p + h, omega) - long_run(p - h, omega) for h in steps]) / 2e-6
    errors = np.sqrt(np.diag(slope.T @ result.cov_params().to_numpy() @ slope))
    impacts = zip(long_run(p, omega), errors, strict=True)
    return estimates(result) | dict(zip(("direct", "total"), impacts, strict=True))


def main(replications="200", only="all", *lengths):
    W = sp.Weights(delaunay(UNITS)[0]).standardize("row")
    omega = np.sort(np.linalg.eigvals(W.sparse.toarray()).real)
    for periods in map(int, lengths or (5, 10, 30)):
        for name in ESTIMATORS if only == "all" else only.split(","):
            truth = {k: v for k, v in TRUTH.items() if (name, k) != ("korniotis", "lambda")}
            targets = truth | dict(zip(("direct", "total"), long_run(truth, omega), strict=True))
            one = partial(draw, W, omega, periods, truth, ESTIMATORS[name])
            table = replicate(one, targets, int(replications))
            print(f"\n{name}, T = {periods}\n\n{markdown(table)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
