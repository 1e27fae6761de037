"""Bias and coverage of the estimators with common factors.

python benchmarks/factors.py [replications] [case ...]
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from study import delaunay, estimates, long_frame, markdown, replicate

import spatialpanel as sp
from spatialpanel.estimators.factors import CommonFactors

BURN = 40


@dataclass(frozen=True)
class Case:
    """y = λWy + τ lag(y) + ηW lag(y) + x + unit effects + Γf + u; x loads on the factors too."""

    effects: str
    units: int = 100
    periods: int = 30
    factors: int = 2
    lam: float = 0.0
    rho: float = 0.0
    tau: float = 0.0
    eta: float = 0.0
    slopes: str = "common"
    vcov: str = "classical"
    unequal: bool = False  #: variances differ by unit, in step with the loadings
    missing: float = 0.0

    @property
    def truth(self) -> dict[str, float]:
        every = {"lambda": self.lam, "rho": self.rho, "lag(y)": self.tau, "W(lag(y))": self.eta}
        return {"x": 1.0} | {name: value for name, value in every.items() if value}

    @property
    def formula(self) -> str:
        terms = [name.replace("lambda", "W(y)") for name in self.truth if name != "rho"]
        return f"y ~ {' + '.join(terms)} | {self.effects}"


DYNAMIC = {"lam": 0.3, "tau": 0.5, "eta": -0.1}
PC = "fe(unit) + factors(2)"
CASES = {
    "csa-sar": Case("csa()", 30, 60, lam=0.4),
    "csa-sac": Case("csa()", lam=0.4, rho=0.3),
    "csa-unbalanced": Case("csa()", 50, lam=0.4, missing=0.1),
    "csa-dynamic": Case("csa()", **DYNAMIC),
    "csa-dynamic-gns": Case("csa()", rho=0.3, **DYNAMIC),
    "csa-cluster": Case("csa()", vcov="cluster", **DYNAMIC),
    "pooled": Case("csa()", slopes="pooled"),
    "mean-group": Case("csa()", slopes="mean-group"),
    "mean-group-dynamic": Case("csa()", periods=60, tau=0.5, slopes="mean-group"),
    "pc-sar": Case(PC, 50, lam=0.4),
    "pc-sac": Case(PC, lam=0.4, rho=0.3, vcov="robust"),
    "pc-unequal": Case(PC, 50, 50, vcov="robust", unequal=True),
    "pc-dynamic": Case(PC, **DYNAMIC),
    "pc-dynamic-gns": Case("fe(unit, time) + factors(2)", rho=0.3, **DYNAMIC),
    "pc-chosen": Case("fe(unit) + factors()", **DYNAMIC),
}


@cache
def weights(n: int) -> sp.Weights:
    return sp.Weights(delaunay(n)[0]).standardize("row")


def simulate(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    n, length, r = case.units, case.periods + BURN, case.factors
    W = weights(n).sparse.toarray()
    f = rng.normal(size=(length, r))
    for t in range(1, length):
        f[t] = 0.5 * f[t - 1] + 0.75**0.5 * f[t]
    own = rng.normal(size=(r, n)) + np.eye(r)[0][:, None]
    of_x = rng.normal(size=(r, n)) + np.eye(r)[-1][:, None]
    scale = np.ones(n)
    if case.unequal:
        scale = np.sqrt(np.where(own[-1] * (of_x[-1] - 1.0) > 0, 4.0, 0.25))
    effects = rng.normal(size=n)
    x = f @ of_x + effects + rng.normal(size=(length, n))
    slopes = 1.0 + (case.slopes != "common") * 0.3 * rng.normal(size=n)
    u = scale * rng.normal(size=(length, n)) @ np.linalg.inv(np.eye(n) - case.rho * W).T
    y, inverse = slopes * x + effects + f @ own + u, np.linalg.inv(np.eye(n) - case.lam * W)
    present = rng.random((length, n)) >= case.missing
    for t in range(1, length):
        if case.missing:  # The units that are absent are nobody's neighbours.
            links = W * present[t]
            links /= links.sum(axis=1, keepdims=True).clip(1e-12)
            inverse = np.linalg.inv(np.eye(n) - case.lam * links)
        y[t] = inverse @ (y[t] + case.tau * y[t - 1] + case.eta * W @ y[t - 1])
    data = long_frame(n, case.periods).assign(x=x[BURN:].ravel(), y=y[BURN:].ravel())
    return data[present[BURN:].ravel()]


def draw(case: Case, correction: str, seen: list, rng: np.random.Generator) -> dict:
    result = sp.fit(
        case.formula,
        simulate(case, rng),
        weights(case.units),
        index=("unit", "time"),
        error="sar" if case.rho else None,
        method=CommonFactors(case.slopes),
        correction=correction,
        vcov=case.vcov,
    )
    seen.append((result.tests["Weighted CD"].pvalue < 0.05, not result.converged))
    return estimates(result)


def main(replications: int = 100, *names: str) -> None:
    tables = {}
    for name in names or CASES:
        case, seen = CASES[name], []
        table = replicate(partial(draw, case, "auto", seen), case.truth, replications)
        plain = table
        if case.slopes == "common" or case.tau:
            plain = replicate(partial(draw, case, "none", []), case.truth, replications // 4)
        table.insert(0, "uncorrected bias", plain["bias"])
        table[["CD rejects", "unsolved"]] = np.mean(seen, axis=0)
        tables[name] = table
        print(name, table.round(4).to_string(), sep="\n", file=sys.stderr, flush=True)
    print(markdown(pd.concat(tables, names=["case", "parameter"]), 4))


if __name__ == "__main__":
    main(*(int(arg) if arg.isdigit() else arg for arg in sys.argv[1:]))
