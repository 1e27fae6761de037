"""Coverage and size for RandomCoefficients.

python benchmarks/varying_units.py [replications] [case ...]
"""

from __future__ import annotations

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from study import delaunay, estimates, long_frame, markdown

import spatialpanel as sp

Truth = dict[str, np.ndarray]


@dataclass(frozen=True)
class Case:
    estimator: str
    periods: int
    rho: float = 0.0
    lam: float = 0.0  #: the mean of lambda_i, which is uniform within 0.3 of it
    tau: float = 0.0
    units: int = 50


CASES = {
    "swamy": Case("swamy", 20),
    "mean-group": Case("mean-group", 20),
    "swamy-sar": Case("swamy", 20, rho=0.5),
    "mean-group-sar": Case("mean-group", 20, rho=0.5),
    "lambda-25": Case("mean-group", 25, lam=0.4),
    "lambda-100": Case("mean-group", 100, lam=0.4),
    "dynamic": Case("mean-group", 40, tau=0.4),
}


class Study:
    """One spatially correlated regressor, with slopes N(1, 0.3²) and unequal variances."""

    def __init__(self, case: Case) -> None:
        self.case, n, rng = case, case.units, np.random.default_rng(0)
        W = delaunay(n)[0].toarray()
        self.W, self.eye = W / W.sum(axis=1, keepdims=True), np.eye(n)
        self.x = 2 * np.linalg.solve(self.eye - 0.5 * self.W, rng.normal(size=(n, case.periods)))
        self.data = long_frame(n, case.periods).assign(x=self.x.T.ravel())
        self.first: sp.Results | None = None

    def draw(self, rng: np.random.Generator, spread: float) -> tuple[Truth, np.ndarray]:
        """Each unit's true values, and y. A ``spread`` of 0 makes the slopes equal."""
        case, n = self.case, self.case.units
        true = {"x": 1 + 0.3 * spread * rng.normal(size=n), "sigma2": rng.uniform(0.5, 1.5, n)}
        true["lambda"] = case.lam + spread * bool(case.lam) * rng.uniform(-0.3, 0.3, n)
        true["lag(y)"] = case.tau + spread * bool(case.tau) * rng.uniform(-0.2, 0.2, n)
        e = rng.normal(size=self.x.shape) * true["sigma2"][:, None] ** 0.5
        y = rng.normal(size=(n, 1)) + true["x"][:, None] * self.x
        y += np.linalg.solve(self.eye - case.rho * self.W, e)
        for t in range(1, case.periods if case.tau else 0):
            y[:, t] += true["lag(y)"] * y[:, t - 1]
        return true, np.linalg.solve(self.filter(true), y).T.ravel()

    def filter(self, true: Truth) -> np.ndarray:
        return self.eye - true["lambda"][:, None] * self.W

    def impacts(self, true: Truth) -> np.ndarray:
        S = np.linalg.solve(self.filter(true), np.diag(true["x"]))
        return np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / len(S)

    def fit(self, y: np.ndarray) -> sp.Results:
        case = self.case
        if self.first is not None and not case.tau:
            return self.first.refit(y)
        formula = f"y ~ x{' + W(y)' * bool(case.lam)}{' + lag(y)' * bool(case.tau)} | fe(unit)"
        self.first = sp.fit(
            formula,
            self.data.assign(y=y),
            self.W,
            index=("unit", "time"),
            error="sar" if case.rho else None,
            method=sp.RandomCoefficients(case.estimator),
        )
        return self.first

    def run(self, replications: int) -> pd.DataFrame:
        case, rng, rows = self.case, np.random.default_rng(1), []
        means = {"x": 1.0, "lambda": case.lam, "rho": case.rho, "lag(y)": case.tau}
        draws = 1000 if case.lam else 1
        population = np.mean([self.impacts(self.draw(rng, 1)[0]) for _ in range(draws)], axis=0)
        for _ in range(replications):
            true, y = self.draw(rng, 1)
            res = self.fit(y)
            rows += [_row(name, v - means[name], e) for name, (v, e) in estimates(res).items()]
            table = res.unit_params()
            cells = table.to_numpy().reshape(case.units, -1, table.shape[1]).swapaxes(0, 1)
            for name, own in zip(table.index.levels[1], cells, strict=True):
                value = true[name]
                inside = (own[:, 4] <= value) & (value <= own[:, 5])
                rows.append((f"{name} of a unit", (own[:, 0] - value).mean(), inside.mean()))
            if case.lam:
                found = res.impacts()
                misses = found.estimates.to_numpy()[0] - population
                names = [f"{kind} impact" for kind in found.bse.columns]
                rows += map(_row, names, misses, found.bse.to_numpy()[0])
            if case.estimator == "swamy":  # Its tests are those of the mean group.
                continue
            for name, test in self.fit(self.draw(rng, 0)[1]).tests.items():
                rows.append((f"{name} test accepts", np.nan, test.pvalue > 0.05))
        table = pd.DataFrame(rows, columns=["quantity", "bias", "coverage"])
        return table.astype({"coverage": float}).groupby("quantity", sort=False).mean()


def _row(name: str, miss: float, error: float) -> tuple[str, float, bool]:
    return name, miss, abs(miss) < 1.959964 * error


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    for key in sys.argv[2:] or CASES:
        found = Study(CASES[key]).run(int(sys.argv[1]) if sys.argv[1:] else 1000)
        print(f"\n{key}: {CASES[key]}\n{markdown(found)}", flush=True)
