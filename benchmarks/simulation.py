"""Whether each family's fit recovers what ``simulate`` draws, and its bootstrap errors.

``python benchmarks/simulation.py [draws] [part of a model's name]``
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp

UNITS = 100
LINKS, POINTS = delaunay(UNITS)
W, OTHER = (sp.Weights(m).standardize("row") for m in (LINKS, delaunay(UNITS, 1)[0]))
PLACE = ("east", "north")
SAR, FE = {"x": 1, "lambda": 0.4}, "y ~ W(y) + x | fe(unit)"
DYNAMIC = ("y ~ W(y) + lag(y) + W(lag(y)) + x | fe(unit)", SAR | {"lag(y)": 0.3, "W(lag(y))": 0.1})
SIGMA = [[1, 0.5], [0.5, 2]]

#: By name: the formula, the parameters, and further arguments of ``simulate``.
CASES: dict[str, tuple[Any, dict[str, float], dict[str, Any]]] = {
    "Durbin, two-way effects": ("y ~ W(y) + x + W(x) | fe(unit, time)", SAR | {"W(x)": 1}, {}),
    "Lag and SAR + AR(1) errors": (FE, SAR | {"rho": 0.3, "psi": 0.4}, {"error": "sar+ar1"}),
    "SMA errors": ("y ~ x | fe(unit)", {"x": 1, "rho": 0.4}, {"error": "sma"}),
    "SEC errors": ("y ~ x | fe(unit)", {"x": 1, "rho": 3}, {"error": "sec"}),
    "Distance decay": ("y ~ x - 1", {"x": 1, "rho": 0.1}, {"error": sp.DistanceDecay(PLACE)}),
    "Random effects": ("y ~ W(y) + x - 1 | re(unit)", SAR | {"phi": 1}, {}),
    "Random effects, own process": (
        "y ~ x - 1 | re(unit, spatial='own')",
        {"x": 1, "phi": 1, "rho": 0.3, "rho_mu": 0.5},
        {"error": "sar"},
    ),
    "Nested random effects": (
        "y ~ x - 1 | re(region/unit)",
        {"x": 1, "phi": 1, "phi_region": 1},
        {},
    ),
    "Instruments": (f"{FE} | d ~ z", SAR | {"d": 1}, {"method": "gm"}),
    "Dynamic, ML": (*DYNAMIC, {"periods": 16}),
    "Dynamic, GMM": (*DYNAMIC, {"method": sp.GMM(collapse=True)}),
    "Principal components": ("y ~ W(y) + x | fe(unit) + factors(2)", SAR, {"periods": 30}),
    "CCE, slopes by unit": (
        "y ~ x | csa()",
        {"x": 1},
        {"periods": 20, "method": sp.CommonFactors("mean-group"), "dispersion": {"x": 0.5}},
    ),
    "Several lags": (
        "y ~ W(y) + W(y, m) + x | fe(unit)",
        SAR | {"lambda_m": 0.3},
        {"W_named": {"m": OTHER}},
    ),
    "Estimated weights": (
        "y ~ x + W(x) | fe(unit)",
        {"x": 1, "W(x)": 2, "decay": 2},
        {"W": sp.EstimatedWeights(PLACE)},
    ),
    "SUR": (
        [FE, "b ~ z | fe(unit)"],
        {"x[y]": 1, "lambda[y]": 0.4, "z[b]": 1, "rho[y]": 0.2, "rho[b]": 0.5},
        {"error": "sar", "sigma2": SIGMA},
    ),
    "Simultaneous equations": (
        [f"{FE} | b ~ z", "b ~ z | fe(unit) | y ~ x"],
        {"x[y]": 1, "b[y]": -0.5, "lambda[y]": 0.4, "z[b]": 1, "y[b]": 0.5},
        {"method": "gm", "sigma2": SIGMA},
    ),
    "Regimes": (FE, {"x[0]": 1, "x[1]": 2, "lambda": 0.4}, {"method": sp.Regimes("half")}),
    "Regimes of λ and variance": (
        FE,
        {"x": 1, "lambda[0]": 0.2, "lambda[1]": 0.5, "variance_ratio[1]": 2},
        {"method": sp.Regimes("half", (), lag=True, variance=True)},
    ),
    "Expansion": (
        FE,
        SAR | {"x[east]": 1, "x[north]": -1},
        {"method": sp.Expansion(PLACE)},
    ),
    "Random coefficients": (
        "y ~ x | fe(unit)",
        {"x": 1},
        {"periods": 20, "method": sp.RandomCoefficients(), "dispersion": {"x": 0.5}},
    ),
    "Bayesian": (FE, SAR, {"method": sp.Bayes(draws=1000, burn_in=200, chains=2)}),
}


def span(values: pd.Series, digits: int) -> str:
    return "–".join(dict.fromkeys(f"{v:.{digits}f}" for v in (values.min(), values.max())))


def row(formula: Any, params: dict[str, float], more: dict[str, Any], draws: int) -> dict[str, Any]:
    more = {"W": W, "index": ("unit", "time"), **more}
    data = long_frame(UNITS, more.pop("periods", 6))
    data["x"], data["z"] = np.random.default_rng(0).normal(size=(2, len(data)))
    data[list(PLACE)] = POINTS[data["unit"]]
    data["region"], data["half"] = data["unit"] % 25, 1 * (data["east"] > 0.5)
    study = sp.monte_carlo(formula, data, params=params, draws=draws, impacts=False, **more)
    bias = study.params["bias"].abs() / study.params["std_dev"]
    found = {
        "Largest bias / s.d.": f"{bias.max():.2f}",
        "Coverage": span(study.params["coverage"], 3),
        "Failed": len(study.failures),
    }
    data = sp.simulate(formula, data, params=params, **more)
    res = sp.fit(formula, data, **{k: more[k] for k in more.keys() - {"sigma2", "dispersion"}})
    for kind in ("wild", "parametric"):
        try:
            ratio = sp.bootstrap(res, kind, draws=draws // 2, impacts=False).bse / res.bse
        except sp.ModelError:
            ratio = None
        found[f"{kind.capitalize()} / analytic s.e."] = (
            "refused" if ratio is None else span(ratio, 2)
        )
    return found


if __name__ == "__main__":
    draws, part = (*sys.argv[1:], *("200", "")[len(sys.argv) - 1 :])
    warnings.simplefilter("ignore", sp.SpatialPanelWarning)
    rows = {}
    for name in filter(lambda name: part in name, CASES):
        rows[name] = row(*CASES[name], int(draws))
        print(name, rows[name], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows).T.rename_axis("Model")))
