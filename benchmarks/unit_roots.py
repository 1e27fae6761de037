"""Size and power of the panel unit-root tests at the 5% level; the tables of docs/unit-roots.md.

    python benchmarks/unit_roots.py [size] [serial] [spatial] [power] [unbalanced] [speed]

Each cell is the percentage rejected by the simulated p-value, and in brackets by the tables.
Replications are evaluated as one array, through the code that the public functions call.
To spare a simulation for each, the critical value is interpolated in the serial coefficient.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp
from spatialpanel.diagnostics.unit_roots.null import Null, null_draws
from spatialpanel.diagnostics.unit_roots.run import TESTS, build
from spatialpanel.diagnostics.unit_roots.serial import serial_coefficient
from spatialpanel.diagnostics.unit_roots.settings import Rule

BURN = 30
Shocks = Callable[[np.random.Generator, tuple[int, int, int]], np.ndarray]


def independent(rng, shape):
    """Unequal variances, which no test but Choi's (2002) forbids."""
    return rng.standard_normal(shape) * rng.uniform(0.5, 1.5, shape[1:])


def period_effects(rng, shape):
    return independent(rng, shape) + rng.standard_normal((*shape[:2], 1))


def factor(low: float, high: float) -> Shocks:
    def draw(rng, shape):
        common = rng.standard_normal((*shape[:2], 1))
        return independent(rng, shape) + rng.uniform(low, high, shape[1:]) * common

    return draw


def spatial(kind: str, rho: float) -> Shocks:
    """SAR, SMA or error components, on the row-standardised contiguity of random points."""

    def draw(rng, shape):
        W = delaunay(shape[2])[0].toarray()
        W /= W.sum(axis=1, keepdims=True)
        own, eye = rng.standard_normal(shape), np.eye(shape[2])
        if kind == "sec":
            return own + rho * rng.standard_normal(shape) @ W.T
        return own @ (np.linalg.inv(eye - rho * W) if kind == "sar" else eye + rho * W).T

    return draw


#: The dependence that each test is made for.
OWN = {"choi_2002": period_effects, "phillips_sul": factor(1, 3), "pesaran_cips": factor(-1, 3)}


@dataclass(frozen=True)
class Case:
    units: int = 50
    periods: int = 25
    trend: str = "c"
    lags: int | str = "bic"
    shocks: Shocks | None = None
    serial: tuple[float, float] | None = None  #: the range of the changes' AR(1) coefficients
    root: float = 1.0
    replications: int = 2000

    def panels(self, test: str, rng: np.random.Generator, count: int) -> np.ndarray:
        burn = BURN if self.serial or self.root < 1 else 0
        draw = self.shocks or OWN.get(test, independent)
        y = draw(rng, (burn + self.periods, count, self.units))
        serial = [rng.uniform(*self.serial, y.shape[1:])] if self.serial else []
        for coefficient in [*serial, self.root]:
            for t in range(1, len(y)):
                y[t] += coefficient * y[t - 1]
        y = y[burn:] + (self.trend != "n") * rng.normal(0, 5, y.shape[1:])
        slopes = (self.trend == "ct") * rng.standard_normal(y.shape[1:])
        return y + slopes * np.arange(self.periods)[:, None, None]

    def rejected(self, test: str) -> str:
        if test == "choi_2002" and self.trend == "n":
            return ""
        statistic, rng = build(test, Rule(self.trend, self.lags)), np.random.default_rng(1)
        values, serial = [], []
        for _ in range(self.replications // 100):
            y = self.panels(test, rng, 100)
            scores = statistic.evaluate(y)[0][2:]
            values.extend(statistic.combine(scores.sum(axis=2), scores.shape[2], self.periods))
            serial.extend(serial_coefficient(statistic, [panel]) for panel in y.transpose(1, 0, 2))
        sign = -1 if statistic.upper_tail else 1
        simulated = np.mean(sign * np.array(values) < self.critical(statistic, np.array(serial)))
        tabled = [statistic.published(v, scores.shape[2], self.periods).pvalue for v in values]
        return f"{100 * simulated:.1f} ({100 * np.mean(np.array(tabled) <= 0.05):.0f})"

    def critical(self, statistic, serial: np.ndarray) -> np.ndarray:
        """Each replication's critical value, from a line through two serial coefficients."""
        sign, shape = -1 if statistic.upper_tail else 1, ((self.periods, self.units),)
        centre, spread = float(serial.mean()), float(serial.std())
        low, high = (
            np.sort(sign * null_draws(Null(statistic, shape, phi, 999, 0), None))[49]
            for phi in (centre - spread, centre + spread)
        )
        return (low + high) / 2 + (high - low) / 2 * (serial - centre) / (spread or 1.0)


STUDIES = {
    "size": {
        "10 × 50": Case(10, 50),
        "50 × 25": Case(),
        "50 × 25, n": Case(trend="n"),
        "50 × 25, ct": Case(trend="ct"),
        "1,000 × 12": Case(1000, 12, replications=1000),
    },
    "serial": {
        "20 × 100": Case(20, 100, serial=(0.2, 0.4), replications=1000),
        "50 × 25": Case(serial=(0.2, 0.4)),
        "50 × 25, negative": Case(serial=(-0.4, -0.2)),
        "500 × 25, 1 lag": Case(500, lags=1, serial=(0.2, 0.4), replications=1000),
    },
    "spatial": {
        "none": Case(lags=0, shocks=spatial("sar", 0.0)),
        "SAR 0.4": Case(lags=0, shocks=spatial("sar", 0.4)),
        "SAR 0.8": Case(lags=0, shocks=spatial("sar", 0.8)),
        "SMA 0.8": Case(lags=0, shocks=spatial("sma", 0.8)),
        "SEC": Case(lags=0, shocks=spatial("sec", 10**0.5)),
        "factor": Case(lags=0, shocks=factor(-1, 3)),
    },
    "power": {
        "root 0.9": Case(root=0.9, lags=1, replications=1000),
        "root 0.7, ct": Case(root=0.7, lags=1, trend="ct", replications=1000),
    },
}


def unbalanced(replications: int = 1000) -> pd.DataFrame:
    """Size through the public call, for 30 units of 15 or 25 periods with t(5) shocks."""
    names = ["breitung", "im_pesaran_shin", "maddala_wu", "choi_2001", "chang"]
    rng, data = np.random.default_rng(1), long_frame(30, 25)
    kept, pvalues = (data["unit"] < 15) | (data["time"] >= 10), []
    for _ in range(replications):
        data["y"] = rng.standard_t(5, (25, 30)).cumsum(axis=0).ravel()
        options = {"index": ("unit", "time"), "tests": names, "lags": 0}
        pvalues.append(sp.explore.unit_roots("y", data[kept], **options)["pvalue"])
    return (100 * (pd.concat(pvalues, axis=1) <= 0.05).mean(axis=1)).to_frame("size")


def speed(units: int = 10_000, periods: int = 20) -> pd.DataFrame:
    """CPU seconds of a whole call, with one lag."""
    data = long_frame(units, periods)
    data["y"] = np.random.default_rng(0).standard_normal((periods, units)).cumsum(axis=0).ravel()
    seconds: dict[str, dict[str, float]] = {"tables": {}, "simulation": {}}
    for test in TESTS:
        for inference, column in seconds.items():
            start = time.process_time()
            function = getattr(sp.diagnostics, test)
            function("y", data, index=("unit", "time"), lags=1, inference=inference)
            column[test] = time.process_time() - start
    return pd.DataFrame(seconds)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*STUDIES, "unbalanced", "speed"]:
        if name not in STUDIES:
            table = {"unbalanced": unbalanced, "speed": speed}[name]()
        else:
            cases = STUDIES[name].items()
            table = pd.DataFrame({key: {t: case.rejected(t) for t in TESTS} for key, case in cases})
        print(f"{name}\n\n{markdown(table.rename_axis('test'), 1)}\n", flush=True)
