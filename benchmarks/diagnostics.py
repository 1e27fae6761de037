"""Size and power of every test in ``sp.diagnostics``, as a Markdown table.

python benchmarks/diagnostics.py [--null PANELS] [--alternative PANELS] [STUDY ...]
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp
from spatialpanel import diagnostics as d
from spatialpanel.diagnostics.refit import Relatives
from spatialpanel.estimators.robust.settings import Vcov

bsk, bsjk, kwon = d.baltagi_song_koh, d.baltagi_song_jung_koh, d.baltagi_song_kwon
bep = d.baltagi_egger_pfaffermayr
SPLM, PLM = {"convention": "splm"}, {"convention": "plm"}


@dataclass(frozen=True)
class Truth:
    """y = λWy + x1 + x2 + θWx1 + effects + u, with unit innovation variance."""

    lam: float = 0.0
    rho: float = 0.0
    psi: float = 0.0
    phi: float = 0.0
    rho_mu: float = 0.0
    theta: float = 0.0
    period: float = 0.0  #: standard deviation of the period effects
    factor: float = 0.0  #: mean loading of a common factor; loadings are uniform from 0
    correlated: float = 0.0  #: slope of the unit effects on the unit means of x1
    unequal: float = 0.0  #: slope of their log variance on the same


@dataclass(frozen=True)
class Study:
    """Tests of one fit. Each comes with its alternative, as changes to the null."""

    formula: str
    null: Truth
    tests: list
    units: int = 60
    periods: int = 5
    options: dict = field(default_factory=dict)
    missing: float = 0.0


def row(function, *arguments, against=None, **options):
    shown = [*map(repr, arguments), *(f"{k}={v!r}" for k, v in options.items() if k != "draws")]
    label = f"`{function.__name__}({', '.join(shown)})`".replace("'", '"')
    return label, lambda res: function(res, *arguments, **options), against


LAG, ERROR, EFFECTS, SERIAL = {"lam": 0.2}, {"rho": 0.3}, {"phi": 0.2}, {"psi": 0.3}
FACTOR, CORRELATED, UNEQUAL = {"factor": 0.4}, {"correlated": 0.5}, {"unequal": 0.7}
X, SAR = "y ~ x1 + x2", {"error": "sar"}
LM = [
    row(d.lm_lag, against=LAG),
    row(d.lm_error, against=ERROR),
    row(d.lm_lag, robust=True, against=LAG),
    row(d.lm_error, robust=True, against=ERROR),
    row(d.lm_joint, against=LAG),
    row(d.moran, against=ERROR),
]

STUDIES = {
    "pooled": Study(
        X,
        Truth(),
        [
            *LM,
            row(bsk, "joint", against=ERROR),
            row(bsk, "joint-two-sided", against=ERROR),
            row(bsk, "effects", against=EFFECTS),
            row(bsk, "error", against=ERROR),
            row(bsk, "effects", standardize=True, against=EFFECTS),
            row(bsk, "error", standardize=True, against=ERROR),
            row(bsk, "error", standardize=True, **SPLM),
            row(bsjk, "joint", against=SERIAL),
            row(d.baltagi_liu, "joint", against=LAG),
            row(d.fixed_effects, "both", against=EFFECTS),
        ],
    ),
    "two-way": Study(
        X + " | fe(unit, time)",
        Truth(phi=1, period=1),
        [
            *LM,
            row(d.lm_error, **SPLM),
            row(d.pesaran_cd, against=FACTOR),
            row(d.pesaran_cd, **PLM),
            row(d.pesaran_cd, order=1, against=ERROR),
            row(d.scaled_lm, against={"rho": 0.6}),
        ],
    ),
    "unbalanced": Study(
        X + " | fe(unit)",
        Truth(phi=1),
        [
            row(d.lm_joint, against=LAG),
            row(d.moran, against=ERROR),
            row(d.pesaran_cd, against=FACTOR),
        ],
        missing=0.15,
    ),
    "dependence": Study(
        X + " | fe(unit)",
        Truth(phi=1),
        [
            row(d.pesaran_cd, against=FACTOR),
            row(d.pesaran_cd, order=1, against=ERROR),
            row(d.scaled_lm, against={"rho": 0.6}),
            row(d.scaled_lm, **PLM),
            row(d.friedman, against=FACTOR),
            row(d.frees, against={"rho": 0.6}),
        ],
        periods=10,
    ),
    "long": Study(
        X + " | fe(unit)", Truth(phi=1), [row(d.breusch_pagan, against=ERROR)], units=10, periods=60
    ),
    "factor": Study(
        X + " | fe(unit)",
        Truth(phi=1, factor=1),
        [row(d.randomized_w, draws=39, against=ERROR)],
        periods=10,
    ),
    "error": Study(
        X,
        Truth(rho=0.5),
        [
            row(d.lm_lag, against=LAG),
            row(bsk, "effects|error", against=EFFECTS),
            row(d.pace_lesage, against={"theta": 0.5}),
            row(d.common_factor, against={"theta": 0.5}),
        ],
        options=SAR,
    ),
    "lag": Study(
        "y ~ W(y) + x1 + x2",
        Truth(lam=0.4),
        [
            row(d.lm_error, against=ERROR),
            row(d.baltagi_liu, "effects|lag", against=EFFECTS),
            row(d.fixed_effects, "unit", against=EFFECTS),
            row(d.fixed_effects, "unit", method="lr", against=EFFECTS),
            row(d.fixed_effects, "time", against={"period": 0.3}),
        ],
    ),
    "random": Study(
        X + " | re(unit)",
        Truth(phi=1),
        [
            row(bsk, "error|effects", against=ERROR),
            row(d.baltagi_liu, "lag|effects", against=LAG),
            row(bep, "random", against=ERROR),
            row(bep, "random", method="lr", against=ERROR),
            row(kwon, "joint", against=UNEQUAL),
            row(kwon, "heteroskedasticity", against=UNEQUAL),
            row(d.hausman, against=CORRELATED),
            row(d.mundlak, against=CORRELATED),
        ],
    ),
    "unequal": Study(
        X + " | re(unit)",
        Truth(phi=1, unequal=0.7),
        [row(kwon, "error|heteroskedasticity", against=ERROR)],
    ),
    "random-lag": Study(
        "y ~ W(y) + x1 + x2 | re(unit)", Truth(phi=1, lam=0.4), [row(d.hausman, against=CORRELATED)]
    ),
    "anselin": Study(
        X + " | re(unit)",
        Truth(phi=1, rho=0.5),
        [
            row(bep, "anselin", against={"rho_mu": 0.6}),
            row(bep, "anselin", method="lr", against={"rho_mu": 0.6}),
            row(kwon, "heteroskedasticity|error", against=UNEQUAL),
            row(bsjk, "serial", against=SERIAL),
            row(bsjk, "serial", **SPLM),
        ],
        options=SAR,
    ),
    "kkp": Study(
        X + ' | re(unit, spatial="same")',
        Truth(phi=1, rho=0.5, rho_mu=0.5),
        [
            row(bep, "kkp", against={"rho_mu": -0.3}),
            row(bep, "kkp", method="lr", against={"rho_mu": -0.3}),
            row(d.hausman, against=CORRELATED),
        ],
        options=SAR,
    ),
    "serial-effects": Study(
        X + " | re(unit)",
        Truth(phi=1, psi=0.5),
        [row(bsjk, "error", against=ERROR), row(bsjk, "error", **SPLM)],
        options={"error": "ar1"},
    ),
    "serial-error": Study(
        X,
        Truth(rho=0.5, psi=0.5),
        [row(bsjk, "effects", against={"phi": 2.0}), row(bsjk, "effects", **SPLM)],
        options={"error": "sar+ar1"},
    ),
}


class Laboratory:
    """A study's regressors and weights, compiled once; each draw brings a new response."""

    def __init__(self, study: Study) -> None:
        n, rng = study.units, np.random.default_rng(1)
        W = sp.Weights(delaunay(n)[0]).standardize("row")
        data = long_frame(n, study.periods)
        data["x1"] = rng.normal(size=len(data)) + rng.normal(size=n)[data["unit"]]
        data["x2"], data["y"] = rng.normal(size=(2, len(data)))
        data = data[rng.random(len(data)) >= study.missing]
        fit = sp.fit(study.formula, data, W, index=("unit", "time"), **study.options)
        self.model, self.W = fit._estimate.model, W.sparse.toarray()
        self.panel, self.weights = self.model.design.panel, self.model.design.weights["W"]
        self.x1, self.x2 = data["x1"].to_numpy(), data["x2"].to_numpy()
        self.means = data.groupby("unit")["x1"].mean().to_numpy()

    def spread(self, value, rows):
        """(I − value W)⁻¹ rows, period by period."""
        if not value:
            return rows
        blocks = (self.weights.blocks[b].toarray() for b in self.weights.block_of)
        parts = zip(blocks, np.split(rows, self.panel.starts[1:-1]), strict=True)
        return np.concatenate([np.linalg.solve(np.eye(len(W)) - value * W, v) for W, v in parts])

    def draw(self, truth: Truth, rng):
        n, periods = self.panel.n_units, self.panel.n_periods
        unit, period = self.panel.unit, self.panel.period
        noise = rng.normal(size=(periods, n))
        noise[0] /= np.sqrt(1 - truth.psi**2)
        for t in range(1, periods):
            noise[t] += truth.psi * noise[t - 1]
        mu = np.sqrt(truth.phi * np.exp(truth.unequal * self.means)) * rng.normal(size=n)
        mu = np.linalg.solve(np.eye(n) - truth.rho_mu * self.W, mu) + truth.correlated * self.means
        loadings = truth.period + truth.factor * rng.uniform(0, 2, n)
        y = self.x1 + self.x2 + truth.theta * self.weights.lag(self.x1) + mu[unit]
        y += loadings[unit] * rng.normal(size=periods)[period]
        y = self.spread(truth.lam, y + self.spread(truth.rho, noise[period, unit]))
        model = replace(self.model, design=replace(self.model.design, y=y))
        return Relatives(sp.api.parse_method("ml").estimate(model, Vcov()))

    def rejections(self, truth: Truth, tests, replications: int) -> dict[str, float]:
        """A test that refuses a panel has not rejected; refusals are counted on stderr."""
        rejected, refused = Counter(), Counter()
        for r in range(replications):
            fit = self.draw(truth, np.random.default_rng([2, r]))
            for label, test, _ in tests:
                if r >= _panels(label, replications):
                    continue
                try:
                    rejected[label] += test(fit).pvalue <= 0.05
                except sp.ModelError:
                    refused[label] += 1
        if refused:
            print("refused:", dict(refused), file=sys.stderr)
        return {label: 100 * rejected[label] / _panels(label, replications) for label, *_ in tests}


def _panels(label: str, replications: int) -> int:
    """splm's conditional tests are slow and no default, so they get few panels."""
    slow = label.startswith("`baltagi_song_jung_koh") and "splm" in label
    return min(replications, 50) if slow else replications


def run(name: str, null: int, alternative: int) -> pd.DataFrame:
    study, start = STUDIES[name], time.process_time()
    laboratory = Laboratory(study)
    power: dict[str, float] = {}
    size = laboratory.rejections(study.null, study.tests, null)
    changes = {tuple(against.items()) for *_, against in study.tests if against}
    for change in map(dict, sorted(changes)):
        tests = [test for test in study.tests if test[2] == change]
        power |= laboratory.rejections(replace(study.null, **change), tests, alternative)
    print(f"{name}: {time.process_time() - start:.1f} s", file=sys.stderr)
    words = partial(map, "{0[0]} = {0[1]:g}".format)
    rows = [
        (
            name,
            label,
            _panels(label, null),
            size[label],
            ", ".join(words((against or {}).items())),
            power.get(label),
        )
        for label, _, against in study.tests
    ]
    table = pd.DataFrame(rows, columns=["Study", "Test", "Panels", "Size", "Alternative", "Power"])
    table["Power"] = ["" if pd.isna(p) else f"{p:.0f}" for p in table["Power"]]
    return table.set_index("Study")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--null", type=int, default=2000, help="replications for the size")
    parser.add_argument("--alternative", type=int, default=50, help="and for the power")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    for position, name in enumerate(arguments.studies):
        lines = markdown(run(name, arguments.null, arguments.alternative), 1).splitlines()
        print("\n".join(lines[2 * bool(position) :]), flush=True)
