"""Bias and coverage of the static ML estimators: the tables of docs/accuracy.md.

python benchmarks/static_study.py [--replications 1000] [--only PATTERN]
"""

import argparse
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from study import markdown, replicate

import spatialpanel as sp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from dense.experiments import Experiment

UNIT, BOTH = ("unit",), ("unit", "time")
SDM = {"lag": True, "durbin": True}
PLACE = ("east", "north")

DESIGNS = {
    "SDM, two-way": Experiment(100, 5, {**SDM, "fixed": BOTH}),
    "SDM, two-way, binary W": Experiment(100, 5, {**SDM, "fixed": BOTH}, kind="binary"),
    "SAC, unit effects": Experiment(100, 5, {"lag": True, "error": "sar", "fixed": UNIT}),
    "SDM, two-way, 20% missing": Experiment(100, 5, {**SDM, "fixed": BOTH}, missing=0.2),
    "SEM, two-way, 20% missing": Experiment(100, 5, {"error": "sar", "fixed": BOTH}, missing=0.2),
    "SDM, two-way, W by period": Experiment(100, 5, {**SDM, "fixed": BOTH}, kind="varying"),
    "SAR, unit trends": Experiment(60, 6, {"lag": True, "fixed": ("unit", "trend")}),
    "SAR, re(unit, time)": Experiment(50, 30, {"lag": True, "random": BOTH}),
    "SEM, re(unit) + fe(time)": Experiment(
        100, 5, {"error": "sar", "random": UNIT, "fixed": ("time",)}
    ),
    "SEM, re(region/unit)": Experiment(
        120, 4, {"error": "sar", "random": ("region", "unit")}, regions=40
    ),
    "SEM, re(unit), 20% missing": Experiment(100, 5, {"error": "sar", "random": UNIT}, missing=0.2),
    "sma+ar1, two-way": Experiment(80, 8, {"error": "sma+ar1", "fixed": BOTH}),
    "sec, re(unit)": Experiment(100, 8, {"error": "sec", "random": UNIT}),
    "distance decay, SAR, unit effects": Experiment(
        80, 6, {"lag": True, "error": "decay", "fixed": UNIT}
    ),
}

#: Each is a design whose errors break the classical assumptions, and the covariance made for it.
ROBUST = {
    "skewed, SAR, re(unit)": (
        Experiment(400, 4, {"lag": True, "random": UNIT}, noise="skewed"),
        "qml",
    ),
    "heteroskedastic, SEM, unit effects": (
        Experiment(40, 12, {"error": "sar", "fixed": UNIT}, noise="heteroskedastic"),
        "robust",
    ),
    "serial, SAR, unit effects": (
        Experiment(100, 5, {"lag": True, "fixed": UNIT}, noise="serial"),
        "cluster",
    ),
    "common shocks, unit effects": (
        Experiment(20, 100, {"fixed": UNIT}, noise="factor"),
        "driscoll-kraay",
    ),
    "spatial, SLX, pooled": (
        Experiment(900, 2, {"durbin": True}, noise="spatial"),
        sp.SpatialHAC(PLACE, 0.15),
    ),
}


def study(experiment: Experiment, replications: int, **options: object) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        first = sp.fit(**experiment.draw(np.random.default_rng(0), sp.DistanceDecay), **options)

    def draw(rng: np.random.Generator) -> dict[str, tuple[float, ...]]:
        result = first.refit(experiment.response(rng))
        rows = np.column_stack([result.params, result.bse, result.conf_int()])
        return dict(zip(first.params.index, map(tuple, rows), strict=True))

    truth = {
        name: value for name, value in experiment.truth.items() if name not in ("Intercept", "x2")
    }
    return replicate(draw, truth, replications)


def cells(table: pd.DataFrame) -> str:
    return ", ".join(f"`{name}` {100 * share:.1f}" for name, share in table["coverage"].items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the designs that match this pattern")
    given = parser.parse_args()
    rows, robust = {}, {}
    for name in [name for name in DESIGNS if re.search(given.only, name)]:
        table = study(DESIGNS[name], given.replications)
        worst = f"{(table['bias'].abs() / table['rmse']).max():.2f}"
        rows[name] = {
            "N × T": DESIGNS[name].size,
            "Largest bias / RMSE": worst,
            "Coverage, %": cells(table),
        }
        print(name, rows[name], file=sys.stderr, flush=True)
    for name in [name for name in ROBUST if re.search(given.only, name)]:
        experiment, vcov = ROBUST[name]
        robust[name] = {
            "N × T": experiment.size,
            "`vcov`": vcov if isinstance(vcov, str) else type(vcov).__name__,
            "Classical, %": cells(study(experiment, given.replications)),
            "Robust, %": cells(study(experiment, given.replications, vcov=vcov)),
        }
        print(name, robust[name], file=sys.stderr, flush=True)
    for table in filter(None, (rows, robust)):
        print(markdown(pd.DataFrame(table).T.rename_axis("Design")), end="\n\n")


if __name__ == "__main__":
    main()
