"""The default dynamic estimator away from the textbook case, for the table in docs/dynamic.md.

    python benchmarks/dynamic_cases.py [replications] [part of a case's name]

The process is that of dynamic.py on 100 units, with what each case changes.
"""

import sys
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from dynamic import TRUTH, simulate
from study import delaunay, estimates, markdown, replicate

import spatialpanel as sp

UNITS = 100
RECENTRED = sp.DynamicML("recentred")


@dataclass(frozen=True)
class Case:
    periods: int = 20
    truth: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    effects: str = "| fe(unit, time)"
    links: str = "row"
    missing: float = 0.0  #: the share of x that is missing
    uneven: bool = False  #: the units' error variances differ


CASES = {
    "spatial errors": Case(truth={"rho": 0.4}, options={"error": "sar"}),
    "AR(1) errors": Case(truth={"psi": 0.3}, options={"error": "ar1"}),
    "AR(1) errors, pooled": Case(10, {"psi": 0.3}, {"error": "ar1"}, effects=""),
    "binary W with islands": Case(links="binary"),
    "cointegrated": Case(truth={"W(lag(y))": 0.2}, effects="| fe(unit)"),
    "separable": Case(truth={"W(lag(y))": -0.15}, options={"method": sp.DynamicML(separable=True)}),
    "10% missing": Case(8, missing=0.1),
    "uneven variances, robust": Case(6, {}, {"method": RECENTRED, "vcov": "robust"}, uneven=True),
    "uneven variances, cluster": Case(6, {}, {"method": RECENTRED, "vcov": "cluster"}, uneven=True),
}


def weights(links):
    binary = delaunay(UNITS)[0].toarray()
    if links == "row":
        return sp.Weights(binary).standardize("row")
    binary[:5] = binary[:, :5] = 0.0
    return sp.Weights(binary / np.linalg.eigvalsh(binary)[-1])


def draw(case, W, rng):
    truth = TRUTH | case.truth | {"time": float("time" in case.effects)}
    spread = np.linspace(0.4, 1.6, UNITS) if case.uneven else 1.0
    data = simulate(W.sparse, case.periods, truth, rng, 40, spread, float(bool(case.effects)))
    data.loc[rng.random(len(data)) < case.missing, "x"] = np.nan
    formula = f"y ~ W(y) + lag(y) + W(lag(y)) + x {case.effects}"
    return estimates(sp.fit(formula, data, W, index=("unit", "time"), **case.options))


def main(replications="200", only=""):
    for name, case in CASES.items():
        if only in name:
            one = partial(draw, case, weights(case.links))
            table = replicate(one, TRUTH | case.truth, int(replications))
            print(f"\n{name}, T = {case.periods}\n\n{markdown(table)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
