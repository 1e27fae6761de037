"""Calibration, coverage, model choice, agreement with ML and speed of Bayesian fits.

python benchmarks/bayes.py calibration|coverage|choice [replications] [design ...]
python benchmarks/bayes.py produc
python benchmarks/bayes.py speed FOLDER [normal|student]

FOLDER holds ncovr.csv and ncovr.gal.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown, replicate

import spatialpanel as sp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from dense.bayes import Calibration, uniformity

UNITS, HORIZON, INDEX = 100, 5, ("unit", "time")

CALIBRATIONS = {
    "lag, two-way": Calibration(lag=True, effects="two-way"),
    "error, fixed": Calibration(error=True, effects="fe"),
    "lag, random": Calibration(lag=True, effects="re"),
    "error, random": Calibration(error=True, effects="kkp"),
    "dynamic, pooled": Calibration(lag=True, dynamic=True),
    "Student lag, two-way": Calibration(lag=True, effects="two-way", student=True),
    "Student error, fixed": Calibration(error=True, effects="fe", student=True),
    "Student error, random": Calibration(error=True, effects="re", student=True),
}


def calibration(replications: str = "500", *names: str) -> None:
    """The p-value of each parameter's test that the truth's rank among the draws is uniform."""
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    for name in names or CALIBRATIONS:
        design = CALIBRATIONS[name]
        innovations = "student" if design.student else "normal"
        method = sp.Bayes(
            draws=990, burn_in=200, chains=1, innovations=innovations, prior=design.prior
        )

        def draw(arguments: dict[str, Any], method: sp.Bayes = method) -> pd.DataFrame:
            return sp.fit(**arguments, method=method).posterior().draws[::10]

        pvalues = uniformity(design.ranks(draw, int(replications)), 10)
        print(f"{name}: " + ", ".join(f"{k} {p:.3f}" for k, p in pvalues.items()), flush=True)


@dataclass(frozen=True)
class Design:
    """x has a slope of 1, and the innovations and effects a variance of 1."""

    truth: dict[str, float]
    effects: str = "fe(unit, time)"
    periods: int = 5
    W: np.ndarray = field(default_factory=lambda: contiguity(0))

    @property
    def dynamic(self) -> bool:
        return "lag(y)" in self.truth

    @property
    def formula(self) -> str:
        terms = [name for name in self.truth if "(" in name] + ["W(y)"] * ("lambda" in self.truth)
        return f"y ~ {' + '.join(['x', *terms])} | {self.effects}"

    def matrix(self, own: float, name: str, sign: float = 1.0) -> np.ndarray:
        return own * np.eye(UNITS) + sign * self.truth.get(name, 0.0) * self.W

    def impacts(self) -> dict[str, float]:
        """Of x; in a dynamic model, `HORIZON` periods after a lasting change."""
        past = self.matrix(self.truth.get("lag(y)", 0.0), "W(lag(y))")
        S = np.zeros((UNITS, UNITS))
        for _ in range(HORIZON + 1):
            S = np.linalg.solve(self.matrix(1, "lambda", -1), past @ S + self.matrix(1, "W(x)"))
        return {"direct": S.trace() / UNITS, "indirect": (S.sum() - S.trace()) / UNITS}

    def data(self, rng: np.random.Generator) -> pd.DataFrame:
        """A dynamic process starts 30 periods before its first observation."""
        kept, nu = self.periods + self.dynamic, self.truth.get("nu")
        shape = (kept + 30 * self.dynamic, UNITS)
        x = rng.normal(size=shape) + rng.normal(size=UNITS)
        e = (
            rng.normal(size=shape)
            if nu is None
            else rng.standard_t(nu, shape) * (1 - 2 / nu) ** 0.5
        )
        u = np.linalg.solve(self.matrix(1, "rho", -1), e.T).T + rng.normal(size=UNITS)
        shocks = 1.0 + x @ self.matrix(1, "W(x)").T + u
        shocks += rng.normal(size=(len(x), 1)) * ("time" in self.effects)
        reach, y = np.linalg.inv(self.matrix(1, "lambda", -1)), [np.zeros(UNITS)]
        past = self.matrix(self.truth.get("lag(y)", 0.0), "W(lag(y))")
        for shock in shocks:
            y.append(reach @ (past @ y[-1] + shock))
        return long_frame(UNITS, kept).assign(x=x[-kept:].ravel(), y=np.ravel(y[-kept:]))

    def draw(self, rng: np.random.Generator) -> dict[str, tuple[float, ...]]:
        innovations = "student" if "nu" in self.truth else "normal"
        result = sp.fit(
            self.formula,
            self.data(rng),
            self.W,
            index=INDEX,
            error="sar" if "rho" in self.truth else None,
            method=sp.Bayes(draws=1500, burn_in=150, chains=1, innovations=innovations),
            seed=int(rng.integers(2**31)),
        )
        found = {
            name: (draws.mean(), draws.std(), *draws.quantile([0.025, 0.975]))
            for name, draws in result.posterior().draws.items()
        }
        table = result.impacts(horizon=HORIZON if self.dynamic else None).tidy().set_index("impact")
        ends = table[["estimate", "std_error", "conf_low", "conf_high"]]
        return found | {kind: tuple(row) for kind, row in ends.iterrows()}


def contiguity(seed: int) -> np.ndarray:
    return sp.Weights(delaunay(UNITS, seed)[0]).standardize("row").sparse.toarray()


LAG, DURBIN, ERROR = {"lambda": 0.4}, {"lambda": 0.4, "W(x)": 0.5}, {"rho": 0.4}
RANDOM, STUDENT = {"Intercept": 1.0, "phi": 1.0}, {"nu": 5.0}
PAST = {"lag(y)": 0.4, "W(lag(y))": -0.1}
DESIGNS = {
    "Durbin, two-way": Design(DURBIN),
    "error, two-way": Design(ERROR),
    "lag, random": Design(LAG | RANDOM, "re(unit)"),
    "error, random": Design(ERROR | RANDOM, "re(unit)"),
    "Student Durbin, two-way": Design(DURBIN | STUDENT),
    "Student error, random": Design(ERROR | RANDOM | STUDENT, "re(unit)"),
    "dynamic Durbin, two-way": Design(DURBIN | PAST),
    "dynamic error, fixed": Design(ERROR | {"lag(y)": 0.4}, "fe(unit)"),
    "dynamic lag, random": Design(LAG | PAST | RANDOM, "re(unit)"),
    "dynamic Student lag, fixed": Design(LAG | PAST | STUDENT, "fe(unit)"),
}


def coverage(replications: str = "500", *names: str) -> None:
    for name in names or DESIGNS:
        design = DESIGNS[name]
        truth = {"x": 1.0, **design.truth, "sigma2": 1.0}
        truth |= design.impacts() if "lambda" in truth else {}
        table = replicate(design.draw, truth, int(replications))
        table.insert(0, "true", pd.Series(truth))
        print(f"{name}\n{markdown(table)}\n", flush=True)


MODELS = {"SAR": LAG, "SDM": DURBIN, "SEM": ERROR, "SDEM": ERROR | {"W(x)": 0.5}}
MODELS["SLX"] = {"W(x)": 0.5}


def choice(replications: str = "50", *names: str) -> None:
    """Mean probabilities by the true model. The rival W has each unit's 6 nearest neighbours."""
    rival, rows = sp.weights.knn(delaunay(UNITS)[1], 6).standardize("row"), {}
    for name in names or MODELS:
        design, found = Design(MODELS[name]), []
        for r in range(int(replications)):
            data, W = design.data(np.random.default_rng(r)), {"true W": design.W, "rival": rival}
            each = sp.model_probabilities("y ~ x | fe(unit, time)", data, W)
            found.append(pd.concat([each.by_model, each.by_weights[:1]]))
        rows[name] = pd.DataFrame(found).mean()
    print(markdown(pd.DataFrame(rows).T.rename_axis("truth"), 2))


def produc() -> None:
    """The largest distance of a posterior mean from ML's estimate, in ML's standard errors."""
    panel, slopes = sp.datasets.load("produc"), "log(pcap) + log(pc) + log(emp) + unemp"
    models = {"lag": " + W(log(gsp))", "Durbin": f" + W(log(gsp)) + W({slopes})", "error": ""}
    table = pd.DataFrame()
    for name, terms in models.items():
        for effects in ("", "fe(state)", "fe(state, year)", "re(state)"):
            formula = f"log(gsp) ~ {slopes}{terms}" + f" | {effects}" * bool(effects)
            options = {"index": ("state", "year"), "error": None if terms else "sar"}
            fit = partial(sp.fit, formula, panel.data, panel.W, **options)
            ml, bayes = fit(), fit(method="bayes")
            gaps = (bayes.params - ml.params).abs() / ml.bse
            table.loc[name, effects or "pooled"] = gaps.drop("phi", errors="ignore").max()
        table.loc[name, "its phi"] = gaps["phi"]
    print(markdown(table.rename_axis("model"), 2))


def timed(work: Callable[[], Any], repeats: int) -> tuple[Any, float]:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def speed(folder: str, innovations: str = "normal") -> None:
    """CPU time of whole fits: by ML, and with 10,000 draws after tuning and burn-in."""
    data = pd.read_csv(Path(folder) / "ncovr.csv")
    W, rows = sp.read_weights(Path(folder) / "ncovr.gal").standardize("row"), {}
    cases = {
        "lag, fixed": ("HR ~ W(HR) + RD + PS | fe(fips)", None),
        "error, fixed": ("HR ~ RD + PS | fe(fips)", "sar"),
        "Durbin, two-way": ("HR ~ W(HR) + RD + PS + W(RD + PS) | fe(fips, year)", None),
        "lag, random": ("HR ~ W(HR) + RD + PS | re(fips)", None),
        "error, random": ("HR ~ RD + PS | re(fips)", "sar"),
        "dynamic lag, fixed": ("HR ~ W(HR) + lag(HR) + W(lag(HR)) + RD + PS | fe(fips)", None),
    }
    for name, (formula, error) in list(cases.items())[: None if innovations == "normal" else 1]:
        fit = partial(sp.fit, formula, data, W, index=("fips", "year"), error=error)
        ml = timed(fit, 3)[1]
        result, seconds = timed(partial(fit, method=sp.Bayes(innovations=innovations)), 1)
        size = int(result.posterior().diagnostics["ess_bulk"].min())
        rows[name] = {"ML, s": ml, "Bayes, s": seconds, "ML fits": seconds / ml, "least ESS": size}
    print(markdown(pd.DataFrame.from_dict(rows, "index").rename_axis("model")))


if __name__ == "__main__":
    studies = {f.__name__: f for f in (calibration, coverage, choice, produc, speed)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*sys.argv[2:])
