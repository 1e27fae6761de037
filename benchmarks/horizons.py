"""Impacts over time and forecasts, for the tables in docs/impacts.md and docs/prediction.md.

python benchmarks/horizons.py [replications]   coverage of 95% intervals
python benchmarks/horizons.py large [units]    CPU time, and the error of the probes
"""

import sys

import numpy as np
from dynamic import TRUTH, simulate
from dynamic_speed import timed
from study import delaunay, markdown, replicate

import spatialpanel as sp

FORMULA = "y ~ W(y) + lag(y) + W(lag(y)) + x | fe(unit)"
VALUES = TRUTH | {"time": 0.0}
UNITS, PERIODS, STEPS = 200, 30, 5


def weights(units):
    return sp.Weights(delaunay(units)[0]).standardize("row")


def direct(p, omega, horizon):
    """The cumulative direct impact, from W's eigenvalues."""
    now = 1 - p["lambda"] * omega
    root = (p["lag(y)"] + p["W(lag(y))"] * omega) / now
    return np.mean(p["x"] / now * (1 - root ** (horizon + 1)) / (1 - root))


def eigenvalues(W):
    return np.linalg.eigvalsh(W.sparse.multiply(W.sparse.T).sqrt().toarray())


def coverage(replications=200):
    W, truth, hits = weights(UNITS), {}, []
    for label, h in [(3, 3), ("long", 10_000)]:
        own, total = direct(TRUTH, eigenvalues(W), h), direct(TRUTH, np.ones(1), h)
        for method in ("delta", "simulation"):
            truth[f"{method}: {label}, direct"] = own
            truth[f"{method}: {label}, indirect"] = total - own
    root = (TRUTH["lag(y)"] + TRUTH["W(lag(y))"]) / (1 - TRUTH["lambda"])
    truth["half-life"] = np.log(0.5) / np.log(root)
    columns = ["estimate", "std_error", "conf_low", "conf_high"]

    def draw(rng):
        data = simulate(W.sparse, PERIODS + STEPS, VALUES, rng)
        past, future = data[data.time <= PERIODS], data[data.time > PERIODS]
        result = sp.fit(FORMULA, past, W, index=("unit", "time"))
        found = {"half-life": tuple(result.convergence().half_life.loc["common", columns])}
        for method in ("delta", "simulation"):
            table = result.impacts(method, horizon=[3, "long"]).tidy()
            names = [f"{method}: {r.horizon}, {r.impact}" for r in table.itertuples()]
            found.update(zip(names, map(tuple, table[columns].to_numpy()), strict=True))
        if len(hits) < 25:  # each has hundreds of forecasts
            ends = result.predict(future, intervals=True)
            hits.append(future.y.between(ends.lower, ends.upper).groupby(future.time).mean())
        return found

    print(markdown(replicate(draw, truth, replications)))
    print("Forecasts, by step:", np.mean(hits, axis=0).round(3))


def large(units=100_000):
    def fit(W):
        data = simulate(W.sparse, 13, VALUES, np.random.default_rng(0), burn=10)
        past, future = data[data.time <= 10], data[data.time > 10]
        return timed("fit", lambda: sp.fit(FORMULA, past, W, index=("unit", "time")))[0], future

    W = weights(2500)
    result = fit(W)[0]
    found = result.impacts(horizon=10).estimates.loc["x", "direct"]
    print("relative error of the probes:", found / direct(result.params, eigenvalues(W), 10) - 1)
    W = weights(units)
    result, future = fit(W)
    logdet = sp.logdet(W)
    logdet(0.1)
    timed("one factorisation", lambda: logdet(0.2))
    long = timed("long run", lambda: result.impacts(horizon="long"))[0]
    timed("long run, simulated", lambda: result.impacts("simulation", horizon="long"))
    late = timed("horizons 0 to 40", lambda: result.impacts(horizon=range(41)))[0]
    print("horizon 40 against the long run:", late.estimates.iloc[-1] / long.estimates.iloc[0] - 1)
    timed("impulse response", lambda: result.impulse_response(0))
    timed("convergence", result.convergence)
    timed("three forecasts", lambda: result.predict(future))


if __name__ == "__main__":
    if sys.argv[1:2] == ["large"]:
        large(*map(int, sys.argv[2:]))
    else:
        coverage(*map(int, sys.argv[1:]))
