"""Coverage of 95% bootstrap intervals: ``python benchmarks/bootstrap.py [panels] [nested]``.

The first table takes one bootstrap draw from each of many panels, and pools those draws for the
quantiles. That costs two fits for each panel, in place of a thousand. With ``nested`` > 0, a second
table checks the shortcut by running ``sp.bootstrap`` in full on so many panels.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp
from spatialpanel.parallel import generator
from spatialpanel.simulation.experiments import resampler, study_of
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.request import Request

UNITS, INDEX, KINDS = 49, ("unit", "time"), ("wild", "parametric")
W = sp.Weights(delaunay(UNITS)[0]).standardize("row")


@dataclass
class Case:
    formula: str
    params: dict[str, float]
    periods: int
    shown: tuple[str, ...]  #: parameters, or ``indirect`` for that impact of x
    truth: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)

    def fits(self, panels: int) -> Iterator[sp.Results]:
        data, rng = long_frame(UNITS, self.periods), np.random.default_rng(0)
        data["x"], data["z"] = rng.normal(size=(2, len(data)))
        data["precision"] = 1 / (0.2 + 0.8 * data["x"] ** 2)
        true = scenario(Request(self.formula, data, W, self.params, 0, {}, INDEX, **self.truth))
        experiment = study_of(true, {"weights": None, **self.fit})[0]
        return (sp.Results(experiment(generator(0, j))) for j in range(panels))

    def true(self, name: str) -> float:
        if name != "indirect":
            return self.params[name]
        S = self.params["x"] * np.linalg.inv(np.eye(UNITS) - self.params["lambda"] * W.sparse)
        return float((S.sum() - np.trace(S)) / UNITS)

    def read(self, res: sp.Results) -> list[tuple[float, float]]:
        values, errors = res.params.to_dict(), res.bse.to_dict()
        if "indirect" in self.shown:
            impacts = res.impacts()
            values |= impacts.estimates.loc["x"].to_dict()
            errors |= impacts.bse.loc["x"].to_dict()
        return [(values[name], errors[name]) for name in self.shown]


LAG = ("y ~ W(y) + x | fe(unit, time)", {"x": 1, "lambda": 0.5}, 3, ("x", "lambda", "indirect"))
DYNAMIC = (
    "y ~ W(y) + lag(y) + x | fe(unit)",
    {"x": 1, "lambda": 0.2, "lag(y)": 0.6},
    7,
    ("lag(y)",),
)
CASES = {
    "Spatial lag, two-way effects, T = 3": Case(*LAG),
    "The same, variance rising with x²": Case(*LAG, truth={"weights": "precision"}),
    "Random effects, spatial errors, T = 4": Case(
        "y ~ x | re(unit, spatial='same')",
        {"Intercept": 0, "x": 1, "phi": 1, "rho": 0.4},
        4,
        ("phi", "rho"),
        {"error": "sar"},
        {"error": "sar"},
    ),
    "Dynamic, T = 6": Case(*DYNAMIC),
    'The same, `correction="none"`': Case(*DYNAMIC, fit={"correction": "none"}),
    "Endogenous regressor, GM, T = 3": Case(
        "y ~ x | fe(unit) | d ~ z",
        {"x": 1, "d": 1},
        3,
        ("d",),
        {"endogeneity": 0.8},
        {"method": "gm"},
    ),
}
#: Those for which the whole bootstrap is run on each panel.
IN_FULL = {
    "Equal variances": Case(*LAG),
    "Variance rising with x²": Case(*LAG, truth={"weights": "precision"}),
    'The same, `vcov="robust"`': Case(*LAG, truth={"weights": "precision"}, fit={"vcov": "robust"}),
}


def pooled(case: Case, panels: int) -> pd.DataFrame:
    rows = []
    for seed, res in enumerate(case.fits(panels), start=1):
        again = [resampler(res._estimate, kind)(generator(seed, 1)) for kind in KINDS]
        rows.append([case.read(fit) for fit in (res, *map(sp.Results, again))])
    values, errors = np.moveaxis(np.array(rows), -1, 0)
    miss = values[:, 0] - [case.true(name) for name in case.shown]

    def within(found: np.ndarray, draws: np.ndarray) -> np.ndarray:
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        return ((low <= found) & (found <= high)).mean(axis=0)

    columns = {"±1.96 s.e.": (np.abs(miss) <= 1.959964 * errors[:, 0]).mean(axis=0)}
    for j, kind in enumerate(KINDS, start=1):
        columns[kind] = within(miss / errors[:, 0], (values[:, j] - values[:, 0]) / errors[:, j])
    return pd.DataFrame(columns, pd.Index(case.shown, name="of"))


def nested(case: Case, panels: int) -> pd.DataFrame:
    true, covered = pd.Series({name: case.true(name) for name in case.shown}), []
    for seed, res in enumerate(case.fits(panels), start=1):
        found, (values, errors) = (
            sp.bootstrap(res, draws=39, seed=seed),
            np.transpose(case.read(res)),
        )
        table = {"±1.96 s.e.": (true - values).abs() <= 1.959964 * errors}
        for method in ("studentized", "basic", "percentile"):
            both = [found.conf_int(method=method), found.impacts.conf_int(method=method).loc["x"]]
            ends = pd.concat(both).loc[true.index]
            table[method] = true.between(ends["lower"], ends["upper"])
        covered.append(pd.DataFrame(table))
    return (sum(table.astype(float) for table in covered) / panels).rename_axis("of")


if __name__ == "__main__":
    panels, full = (*map(int, sys.argv[1:]), *(1000, 300)[len(sys.argv) - 1 :])
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    tables = {}
    for name, case in CASES.items():
        tables[name] = pooled(case, panels)
        print(name, tables[name], sep="\n", file=sys.stderr, flush=True)
    print(markdown(pd.concat(tables, names=["Model"])), flush=True)
    if full:
        tables = {name: nested(case, full) for name, case in IN_FULL.items()}
        print("\n" + markdown(pd.concat(tables, names=["Errors"])))
