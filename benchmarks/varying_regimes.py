"""Coverage and size for Regimes and Expansion.

python benchmarks/varying_regimes.py [replications] [case ...]
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd
from study import Draw, delaunay, long_frame, markdown, replicate

import spatialpanel as sp

UNITS, PERIODS = 50, 6
FORMULA = "y ~ x + W(y) | fe(unit, time)"
SLOPES = {"x[0]": 1.0, "x[1]": 0.5}
EQUAL = {"x": 1.0, "lambda": 0.4}
CASES = {
    "slopes": (sp.Regimes("side"), {**SLOPES, "lambda": 0.4}),
    "slopes-gm": (sp.Regimes("side", method="gm"), {**SLOPES, "lambda": 0.4}),
    "periods": (sp.Regimes("time"), {f"x[{t}]": 1 + t / 5 for t in range(6)} | {"lambda": 0.4}),
    "lambda-variance": (
        sp.Regimes("side", lag=True, variance=True),
        {**SLOPES, "lambda[0]": 0.5, "lambda[1]": 0.2, "variance_ratio[1]": 2.0},
    ),
    "expansion": (sp.Expansion(("east",)), {"x": 1.0, "x[east]": 1.0, "lambda": 0.4}),
}


class Study:
    """The regimes are the two sides of the map, or the periods."""

    def __init__(self, method: sp.Regimes | sp.Expansion) -> None:
        links, points = delaunay(UNITS)
        W, rng = links.toarray() / links.sum(axis=1)[:, None], np.random.default_rng(7)
        data = long_frame(UNITS, PERIODS).assign(x=2 * rng.normal(size=UNITS * PERIODS))
        data["east"] = (points[:, 0] - points[:, 0].mean())[data["unit"]]
        data["side"] = 1 * (data["east"] > 0)
        self.data, self.W = data, np.kron(np.eye(PERIODS), W)
        self.regime = data[method.column] if isinstance(method, sp.Regimes) else None
        self.effects = rng.normal(size=UNITS)[data["unit"]]
        y = data["x"] + rng.normal(size=len(data))
        self.first = sp.fit(FORMULA, data.assign(y=y), W, method=method)

    def by_row(self, truth: dict[str, float], name: str) -> np.ndarray:
        common = truth.get(name, 1.0)
        if self.regime is None:
            return common + truth.get(f"{name}[east]", 0.0) * self.data["east"].to_numpy()
        return np.array([truth.get(f"{name}[{r}]", common) for r in self.regime])

    def process(self, truth: dict[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix of impacts, the mean of y, and the matrix that turns white noise into y."""
        lams, slopes = self.by_row(truth, "lambda"), self.by_row(truth, "x")
        inverse = np.linalg.inv(np.eye(len(lams)) - lams[:, None] * self.W)
        mean = inverse @ (slopes * self.data["x"].to_numpy() + self.effects)
        return inverse * slopes, mean, inverse * self.by_row(truth, "variance_ratio") ** 0.5

    def coverage(self, truth: dict[str, float], replications: int) -> pd.DataFrame:
        S, mean, root = self.process(truth)
        columns = pd.DataFrame({"direct": S.diagonal(), "total": S.sum(axis=0)})
        columns.insert(1, "indirect", columns["total"] - columns["direct"])
        each = columns.groupby(self.regime if self.regime is not None else lambda _: "all").mean()
        impacts = {f"{kind}[{r}]": value for (r, kind), value in each.stack().items()}

        def draw(rng: np.random.Generator) -> Draw:
            res = self.first.refit(mean + root @ rng.normal(size=len(mean)))
            cells = np.column_stack([res.params, res.bse, res.conf_int()])
            found = res.impacts()
            # The average, which comes last, is left out where there are regimes.
            pairs = zip(found.estimates.to_numpy().flat, found.bse.to_numpy().flat, strict=True)
            own = dict(zip(res.params.index, map(tuple, cells), strict=True))
            return own | dict(zip(impacts, pairs, strict=False))

        return replicate(draw, truth | impacts, replications)

    def size(self, replications: int) -> pd.DataFrame:
        """How often each test rejects at 5% when nothing varies."""
        (_, mean, root), rows = self.process(EQUAL), []
        for r in range(replications):
            res = self.first.refit(
                mean + root @ np.random.default_rng([1, r]).normal(size=len(mean))
            )
            tests = res.tests
            if "lambda" not in res.params:
                tests["Equal lambdas"] = res.equality_test("lambda")
            rows.append({name: test.pvalue < 0.05 for name, test in tests.items()})
        return pd.DataFrame(rows).mean().to_frame("size")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for key in sys.argv[2:] or CASES:
        study = Study(CASES[key][0])
        tables = study.coverage(CASES[key][1], count), study.size(count)
        print(f"\n{key}", *map(markdown, tables), sep="\n", flush=True)
