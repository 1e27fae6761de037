"""Bias and coverage with several spatial lags and with estimated weights.

python benchmarks/lags.py [replications] [design ...]
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from study import delaunay, long_frame, markdown, replicate

import spatialpanel as sp

UNITS = 60
PLACE = ("east", "north")
TWO = {"lambda": 0.4, "lambda_trade": 0.25}
LAGS, DURBIN = "y ~ W(y) + W(y, trade) + x", "y ~ W(y) + x + W(x)"


@dataclass(frozen=True)
class Design:
    formula: str
    truth: dict[str, float]
    options: dict[str, Any] = field(default_factory=dict)
    missing: float = 0.0
    periods: int = 6


DESIGNS = {
    "two-way": Design(f"{LAGS} | fe(unit, time)", TWO),
    "unbalanced": Design(f"{LAGS} | fe(unit, time)", TWO, missing=0.1),
    "random": Design(f"{LAGS} | re(unit)", {**TWO, "rho": 0.3}, {"error": "sar"}),
    "cluster": Design(f"{LAGS} | fe(unit)", TWO, {"vcov": "cluster"}),
    "gm": Design(f"{LAGS} | fe(unit)", TWO, {"method": "gm"}),
    "inverse": Design(
        f"{DURBIN} | fe(unit, time)",
        {"lambda": 0.4, "W(x)": 0.8, "decay": 2.0},
        {"W": sp.EstimatedWeights(PLACE)},
    ),
    "inverse-cluster": Design(
        f"{DURBIN} | fe(unit, time)",
        {"lambda": 0.4, "W(x)": 0.8, "decay": 2.0},
        {"W": sp.EstimatedWeights(PLACE), "vcov": "cluster"},
    ),
    "spectral": Design(
        f"{DURBIN} | fe(unit, time)",
        {"lambda": 0.5, "W(x)": 1.5, "decay": 10.0},
        {"W": sp.EstimatedWeights(PLACE, kind="exponential", standardize="spectral")},
    ),
    "separate": Design(
        f"{DURBIN} | fe(unit)",
        {
            "lambda": 0.5,
            "W(x)": 1.5,
            "rho": 0.6,
            "decay_lambda": 10.0,
            "decay_x": 25.0,
            "decay_rho": 20.0,
        },
        {"W": sp.EstimatedWeights(PLACE, kind="exponential", separate=True), "error": "sar"},
    ),
}
DESIGNS["separate-long"] = replace(DESIGNS["separate"], periods=20)


class Experiment:
    """The regressor, effects and weights stay fixed, and the errors are drawn afresh."""

    def __init__(self, design: Design) -> None:
        self.design, rng, true = design, np.random.default_rng(0), design.truth
        contiguity, self.points = delaunay(UNITS)
        self.W = sp.Weights(contiguity).standardize("row")
        trade = sp.weights.knn(rng.random((UNITS, 2)), 4).standardize("row")
        data = long_frame(UNITS, design.periods)
        data[list(PLACE)] = self.points[data["unit"]]
        data["x"], data["y"] = 2 * rng.normal(size=(2, len(data)))
        self.data = data = data[rng.random(len(data)) >= design.missing].reset_index(drop=True)
        eye = np.eye(len(data))
        B = true["lambda"] * self.matrix("lambda") + true.get("lambda_trade", 0) * self.laid(trade)
        self.reach = np.linalg.inv(eye - B)
        self.noise = np.linalg.inv(eye - true.get("rho", 0) * self.matrix("rho"))
        S = self.reach @ (eye + true.get("W(x)", 0) * self.matrix("x"))
        self.mean = S @ data["x"].to_numpy()
        self.truth = {
            **true,
            "direct": S.trace() / len(S),
            "indirect": (S.sum() - S.trace()) / len(S),
        }
        data["y"] = self.response(rng)
        options = {"W": self.W, "W_named": {"trade": trade}, **design.options}
        self.fit = sp.fit(design.formula, data, index=("unit", "time"), **options)

    def matrix(self, user: str) -> np.ndarray:
        settings, true = self.design.options.get("W"), self.design.truth
        if settings is None:
            return self.laid(self.W)
        build = (
            sp.weights.inverse_distance if settings.kind == "inverse" else sp.weights.exponential
        )
        W = build(self.points, true[f"decay_{user}" if settings.separate else "decay"])
        return self.laid(W.standardize(settings.standardize))

    def laid(self, W: sp.Weights) -> np.ndarray:
        full = W.sparse.toarray()
        blocks = [full[np.ix_(units, units)] for _, units in self.data.groupby("time")["unit"]]
        if self.design.missing:
            blocks = [block / block.sum(axis=1, keepdims=True).clip(1e-12) for block in blocks]
        return linalg.block_diag(*blocks)

    def response(self, rng: np.random.Generator) -> np.ndarray:
        effects = rng.normal(size=UNITS)[self.data["unit"]]
        return self.mean + self.reach @ (effects + self.noise @ rng.normal(size=len(self.data)))

    def draw(self, rng: np.random.Generator) -> dict[str, tuple[float, ...]]:
        result = self.fit.refit(self.response(rng))
        table = result.tidy().set_index("term")[["estimate", "std_error", "conf_low", "conf_high"]]
        found = {name: tuple(row) for name, row in table.iterrows()}
        impacts = result.impacts()
        for kind in ("direct", "indirect"):
            found[kind] = impacts.estimates.loc["x", kind], impacts.bse.loc["x", kind]
        return found


def main(replications: str = "500", *names: str) -> None:
    for name in names or DESIGNS:
        experiment = Experiment(DESIGNS[name])
        table = replicate(experiment.draw, experiment.truth, int(replications))
        table.insert(0, "true", pd.Series(experiment.truth))
        print(f"{name}\n{markdown(table)}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
