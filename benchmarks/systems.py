"""Coverage of the intervals of spatial SUR, and the size of its tests.

    python benchmarks/systems.py [REPLICATIONS [CASE ...]]

Most cases have 250 units. The weights are row-standardised Delaunay neighbours, and the three
equations' errors have the correlations 0.6 and 0.36 and the standard deviations 1, 1.5 and 2.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from study import delaunay, estimates, long_frame, markdown, replicate

import spatialpanel as sp

G = 3
SCALE = np.array([1.0, 1.5, 2.0])
SLOPES = {"x": 1.0, "z": -1.0}
DIAGONAL = ("LM diagonal covariance", "LR diagonal covariance")
SPATIAL = ("LM lag", "LM error", "Robust LM lag", "Robust LM error", "LM lag and error")


@dataclass(frozen=True)
class Case:
    method: sp.SUR
    lam: float = 0.0
    rho: float = 0.0
    tests: tuple[str, ...] = ()  #: whose null hypotheses hold; terms stand for equality tests
    correlation: float = 0.6
    periods: int = 1  #: above 1, the equations are responses on a panel with two-way effects
    omit_rho: bool = False
    units: int = 250


ML, GM = sp.SUR(), sp.SUR("gm")
CASES = {
    "ML, no spatial terms": Case(ML, tests=SPATIAL),
    "ML, lag": Case(ML, 0.4, tests=("LM error", "x", "lambda")),
    "ML, error": Case(ML, 0.0, 0.4, ("LM lag", "rho")),
    "ML, lag and error": Case(ML, 0.4, 0.3),
    "ML, lag, uncorrelated equations": Case(ML, 0.4, tests=DIAGONAL, correlation=0.0),
    "ML, error, shared slopes and rho": Case(sp.SUR(equal=("slopes", "rho")), 0.0, 0.4),
    "ML, lag, three responses, two-way effects": Case(ML, 0.4, periods=3),
    "3SLS": Case(GM, 0.4, tests=("Sargan", "lambda")),
    "3SLS, all instruments": Case(sp.SUR("gm", instruments="all"), 0.4, tests=("Sargan",)),
    "3SLS as in spreg": Case(sp.SUR("gm", instruments="spreg"), 0.4),
    "GM, error": Case(GM, 0.0, 0.4, ("rho",)),
    "GM, lag and error": Case(GM, 0.4, 0.3),
    "3SLS, all instruments, 1,000 units": Case(sp.SUR("gm", instruments="all"), 0.4, units=1000),
    "GM, lag and error, 1,000 units": Case(GM, 0.4, 0.3, units=1000),
    "ML, rho = 0.15 left out": Case(ML, 0.0, 0.15, ("LM lag", "Robust LM lag"), omit_rho=True),
}


def first_fit(case, weights):
    """A fit to refit, and the regressors' part of the response as equations × periods × units."""
    N, W = case.units, weights.sparse.toarray()
    rng, shape = np.random.default_rng(1), (G, case.periods, N)
    # The regressors last from one equation to the next, and x is spatially correlated.
    x, z = rng.normal(size=(2, *shape)) + rng.normal(size=(2, 1, *shape[1:]))
    x, noise = x @ np.linalg.inv(np.eye(N) - 0.5 * W).T, rng.normal(size=shape)
    options = {"index": ("unit", "time"), "method": case.method}
    options["error"] = "sar" if case.rho and not case.omit_rho else None
    if case.periods == 1:
        data = long_frame(N, G).assign(x=x.ravel(), z=z.ravel(), y=(x - z + noise).ravel())
        formula = "y ~ x + z" + " + W(y)" * bool(case.lam)
    else:
        data, formula = long_frame(N, case.periods), {}
        for g in range(G):
            data[[f"x{g}", f"z{g}", f"y{g}"]] = np.array([x[g], z[g], noise[g]]).reshape(3, -1).T
            formula[g] = f"y{g} ~ W(y{g}) + x{g} + z{g} | fe(unit, time)"
    return sp.fit(formula, data, weights, **options), 1.0 + x - z


def run(case, replications):
    weights = sp.Weights(delaunay(case.units)[0]).standardize("row")
    (res, mean), N, W = first_fit(case, weights), case.units, weights.sparse.toarray()
    root = np.linalg.cholesky(case.correlation ** np.abs(np.subtract.outer(range(G), range(G))))
    lag, error = (np.linalg.inv(np.eye(N) - value * W).T for value in (case.lam, case.rho))
    true = {"Intercept": 1.0, "lambda": case.lam, "rho": case.rho, **SLOPES}
    truth = {name: true[name.split("[")[0].rstrip("012")] for name in res.params.index}
    rejected = defaultdict(list)

    def draw(rng):
        noise = np.tensordot(SCALE[:, None] * root, rng.normal(size=mean.shape), 1)
        y = ((mean + noise @ error) @ lag).reshape(G, -1)
        fit = res.refit(y.ravel() if case.periods == 1 else y.T)
        tests = fit.diagnostics() if set(case.tests) & set(SPATIAL) else fit.tests
        for name in case.tests:
            test = fit.equality_test(name) if name in true else tests[name]
            rejected[f"equal {name}" if name in true else name].append(test.pvalue < 0.05)
        return estimates(fit)

    return replicate(draw, truth, replications, seed=2), {
        k: np.mean(v) for k, v in rejected.items()
    }


def main(replications="500", *names):
    coverage, sizes = {}, {}
    for name in names or CASES:
        case = CASES[name]
        table, rates = run(case, int(replications))
        sizes |= {(name, test): rate for test, rate in rates.items()}
        groups = {"β": "^(?!lambda|rho)", "λ": "^lambda", "ρ": "^rho"}
        found = {symbol: table["coverage"].filter(regex=rule) for symbol, rule in groups.items()}
        if not case.omit_rho:
            coverage[name] = {
                symbol: f"{100 * v.min():.1f}–{100 * v.max():.1f}" if len(v) else ""
                for symbol, v in found.items()
            }
        print(name, coverage.get(name), rates, file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(coverage).T.rename_axis("fit")), end="\n\n")
    if sizes:
        rates = (100 * pd.Series(sizes)).rename_axis(["fit", "test"]).to_frame("rejected at 5%")
        print(markdown(rates, 1))


if __name__ == "__main__":
    main(*sys.argv[1:])
