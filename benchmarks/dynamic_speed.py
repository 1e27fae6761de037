"""The bias-corrected two-way model against the static one: CPU time and peak memory.

python benchmarks/dynamic_speed.py [units] [periods]
"""

import resource
import sys
import time

import numpy as np
from dynamic import FORMULA, TRUTH, simulate
from study import delaunay

import spatialpanel as sp


def timed(label, work):
    start = time.process_time()
    result = work()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{label}: {seconds:.2f} s, peak so far {peak:.2f} GB", flush=True)
    return result, seconds


def main(units=100_000, periods=20):
    W = sp.Weights(delaunay(units)[0]).standardize("row")
    data = simulate(W.sparse, periods, TRUTH, np.random.default_rng(0), burn=15)
    later = data[data.time > 0]
    static = timed("static fit", lambda: sp.fit("y ~ W(y) + x | fe(unit, time)", later, W).nobs)[1]
    result, total = timed("dynamic fit", lambda: sp.fit(FORMULA, data, W))
    total += timed("long-run impacts", lambda: result.impacts(horizon="long"))[1]
    print(f"{total / static:.2f} times the static fit\n{result.params}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
