"""Bias and coverage of method="gm": python benchmarks/moments_study.py [replications] [case ...]

There are 400 units on a Delaunay map and 4 periods. Where errors are heteroskedastic, their
standard deviation grows with the square of the unit's number of neighbours.
"""

import sys
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from study import delaunay, estimates, long_frame, markdown, replicate

import spatialpanel as sp

N, PERIODS, LAMBDA, RHO, PHI = 400, 4, 0.4, 0.4, 1.0
SAME = "re(unit, spatial='same')"


@dataclass(frozen=True)
class Case:
    effects: str
    lag: bool = True
    error: str | None = None
    uneven: bool = False  #: heteroskedastic
    beta: float = 1.0
    endogenous: bool = False
    missing: float = 0.0
    settings: dict = field(default_factory=dict)


ROBUST, QUADRATIC = {"vcov": "robust"}, {"method": sp.GM(quadratic=True)}
CASES = {
    "within 2SLS": Case("fe(unit)"),
    "within 2SLS, rows only": Case("fe(unit)", settings={"method": sp.GM(count_effects=False)}),
    "EC2SLS, unbalanced": Case("re(unit)", missing=0.15),
    "KKP, full": Case(SAME, False, "sar", settings={"method": sp.GM(weighting="full")}),
    "two-way SAC": Case("fe(unit, time)", error="sar", beta=0.5),
    "random SAC, endogenous": Case(SAME, error="sar", beta=0.5, endogenous=True),
    "Anselin SEM": Case("re(unit)", False, "sar"),
    "moving average": Case(SAME, error="sma"),
    "nested moving average": Case(f"re(group) + {SAME}", error="sma"),
    "uneven SAC, robust": Case("fe(unit)", error="sar", uneven=True, settings=ROBUST),
    "uneven random SAC, robust": Case(SAME, error="sar", uneven=True, settings=ROBUST),
    "uneven moving average, robust": Case("fe(unit)", False, "sma", True, settings=ROBUST),
    "uneven weak lag, ML": Case("fe(unit)", uneven=True, beta=0.05, settings={"method": "ml"}),
    "uneven weak lag, 2SLS": Case("fe(unit)", uneven=True, beta=0.05, settings=ROBUST),
    "uneven weak lag, quadratic": Case(
        "fe(unit, time)", uneven=True, beta=0.05, settings=ROBUST | QUADRATIC
    ),
    "uneven SAC, quadratic": Case("fe(unit)", True, "sar", True, settings=ROBUST | QUADRATIC),
}


def study(case, replications):
    links = delaunay(N)[0]
    degree = links.sum(axis=1)
    W = sparse.csr_array(sparse.diags_array(1 / degree) @ links)
    data = long_frame(N, PERIODS).assign(group=lambda frame: frame["unit"] // 5)
    data = data[np.random.default_rng(1).random(len(data)) >= case.missing]
    unit, size = data["unit"].to_numpy(), len(data)
    blocks = [W[rows.to_numpy()][:, rows.to_numpy()] for _, rows in data.groupby("time")["unit"]]
    big = sparse.block_diag(blocks, format="csr")
    big = sparse.diags_array(1 / np.maximum(np.ravel(big.sum(axis=1)), 1e-300)) @ big
    eye, weights = sparse.eye_array(size), sp.Weights(W)
    lag, sar = (splu(sparse.csc_array(eye - p * big)).solve for p in (LAMBDA * case.lag, RHO))
    mix = {"sar": sar, "sma": lambda e: e + RHO * (big @ e), None: lambda e: e}[case.error]
    spread = (degree**2 / np.sqrt(np.mean(degree**4)))[unit] if case.uneven else 1.0
    formula = f"y ~ {'W(y) + ' * case.lag}x1 + x2 | {case.effects}" + " | x2 ~ z" * case.endogenous

    def draw(rng):
        x1, x2, z, v = rng.normal(size=(4, size))
        x2 = z + 0.7 * v + 0.5 * x2 if case.endogenous else x2
        v, mu = spread * v, np.sqrt(PHI) * rng.normal(size=N)[unit]
        u = mix(v + mu) if "same" in case.effects else mix(v) + mu
        u += ("group" in case.effects) * np.sqrt(PHI) * rng.normal(size=N)[data["group"]]
        frame = data.assign(y=lag(case.beta * (x1 + x2) + u), x1=x1, x2=x2, z=z)
        settings = {"method": "gm", "error": case.error, **case.settings}
        return estimates(sp.fit(formula, frame, weights, index=("unit", "time"), **settings))

    truth = {"x2": case.beta} | ({"lambda": LAMBDA} if case.lag else {})
    truth |= {"rho": RHO} if case.error else {}
    truth |= {"phi": PHI} if "re(" in case.effects else {}
    truth |= {"phi_group": PHI} if "group" in case.effects else {}
    return replicate(draw, truth, replications)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    tables = {name: study(CASES[name], count) for name in sys.argv[2:] or CASES}
    print(markdown(pd.concat(tables, names=["case", "parameter"])))
