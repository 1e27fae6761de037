"""Walk the grid of methods, lags, effects, errors and covariances on one tiny panel.

python tools/support.py                     write the tables of docs/support.md
python tools/support.py --all [METHOD ...]  check every cell, which is slow for some methods

A cell must give a fit or a refusal with a reason. Anything else is a fault.
"""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import spatialpanel as sp

PAGE = Path(__file__).parents[1] / "docs" / "support.md"
MARK = "<!-- tools/support.py writes what follows. -->\n"
UNITS, PERIODS, PLACE = 20, 36, ("east", "north")

LAGS = {"0": "", "W": " + W(y)", "T": " + lag(y)", "B": " + W(y) + lag(y)"}
#: Each choice, with the parameters that it must add.
EFFECTS = {
    "none": ["Intercept"],
    "fe(unit)": [],
    "fe(time)": [],
    "fe(unit, time)": [],
    "fe(unit) + trend(unit)": [],
    "re(unit)": ["phi"],
    're(unit, spatial="same")': ["phi"],
    're(unit, spatial="own")': ["phi", "rho_mu"],
    "re(time)": ["phi_time"],
    "re(unit) + fe(time)": ["phi"],
    "re(region/unit)": ["phi", "phi_region"],
    "csa()": [],
    "factors(1)": [],
}
ERRORS = {
    "none": [],
    "sar": ["rho"],
    "sma": ["rho"],
    "sec": ["rho"],
    "DistanceDecay": ["rho"],
    "ar1": ["psi"],
    "sar+ar1": ["rho", "psi"],
}
VCOVS = ["classical", "qml", "robust", "cluster", "driscoll-kraay", "SpatialHAC"]
OPTIONS = {"effects": list(EFFECTS), "error": list(ERRORS), "vcov": VCOVS}
OBJECTS = {
    "none": None,
    "DistanceDecay": sp.DistanceDecay(PLACE),
    "SpatialHAC": sp.SpatialHAC(PLACE, k=3),
}


@dataclass(frozen=True)
class Method:
    arguments: dict[str, Any]
    effects: str = "fe(unit)"  #: of its base model
    formulas: tuple[str, ...] = ("y ~ x{}",)
    periods: int = 12  #: how many of the panel's it is given
    paired: str = ""  #: the lags with which all pairs of choices are tried


METHODS = {
    "ml": Method({"method": "ml"}, paired="W"),
    "gm": Method({"method": "gm"}, paired="W"),
    "gmm": Method({"method": "gmm"}, paired="B"),
    "bayes": Method({"method": sp.Bayes(draws=20, burn_in=10, chains=1)}),
    "CCE": Method({"method": sp.CommonFactors("mean-group")}, "csa()", periods=PERIODS, paired="0"),
    "SUR, periods": Method({"method": sp.SUR()}, "none", periods=3, paired="W"),
    "SUR, formulas": Method({"method": sp.SUR()}, formulas=("y ~ x{}", "z ~ v"), paired="W"),
    "SUR, gm": Method({"method": sp.SUR("gm")}, formulas=("y ~ x{}", "z ~ v"), paired="W"),
    "Regimes": Method({"method": sp.Regimes("side")}),
    "Regimes, variance": Method({"method": sp.Regimes("side", variance=True)}),
    "Expansion": Method({"method": sp.Expansion("east")}),
    "Random coefficients": Method({"method": sp.RandomCoefficients()}, periods=16, paired="0"),
    "Two matrices": Method({}, formulas=("y ~ x + W(y, far){}",)),
    "Estimated W": Method({"W": sp.EstimatedWeights(PLACE)}, formulas=("y ~ x + W(x){}",)),
}


class Cell(NamedTuple):
    method: str
    lags: str
    effects: str
    error: str = "none"
    vcov: str = "classical"

    def given(self, **choices: str) -> Cell:
        """Effects that share the errors' process get one, unless it is among the choices."""
        shared = {"error": "sar"} if "same" in choices.get("effects", "") else {}
        return self._replace(**shared | choices)


class Fault(Exception):
    """A cell that neither works nor is refused with a reason."""


def panel() -> tuple[pd.DataFrame, sp.Weights, sp.Weights]:
    """Data that hold some of every kind of effect and error, and two matrices."""
    rng = np.random.default_rng(0)
    points, eye = rng.random((UNITS, 2)), np.eye(UNITS)
    rank = np.linalg.norm(points[:, None] - points, axis=2).argsort().argsort()
    near, far = (np.isin(rank, ranks) | np.isin(rank.T, ranks) for ranks in ([1, 2, 3], [7, 8]))
    W, far = near / near.sum(axis=1)[:, None], far / far.sum(axis=1)[:, None]
    x, v, e, z = rng.normal(size=(4, PERIODS, UNITS))
    region = np.arange(UNITS) % 5
    level = rng.normal(size=UNITS) + rng.normal(size=5)[region] + rng.normal(size=(PERIODS, 1))
    y = 2 * x + 2 * x @ W.T + level + e @ np.linalg.inv(eye - 0.4 * W).T
    for t in range(PERIODS):
        y[t] = np.linalg.solve(eye - 0.2 * W, y[t] + (0.2 * y[t - 1] if t else 0.0))
    time, unit = np.indices(y.shape).reshape(2, -1)
    columns = {"y": y, "x": x, "z": z + v + level, "v": v}
    data = pd.DataFrame({"unit": unit, "time": time, "region": region[unit], "side": unit % 2})
    data = data.assign(**{name: values.ravel() for name, values in columns.items()})
    data[list(PLACE)] = points[unit]
    return data, sp.Weights(W), sp.Weights(far)


@dataclass
class Grid:
    """Fits each cell once."""

    seen: dict[Cell, np.ndarray | None] = field(default_factory=dict)
    panel: tuple[pd.DataFrame, sp.Weights, sp.Weights] = field(default_factory=panel)

    def fit(self, cell: Cell) -> sp.Results:
        (data, W, far), method = self.panel, METHODS[cell.method]
        effects = "" if cell.effects == "none" else f" | {cell.effects}"
        formulas = [formula.format(LAGS[cell.lags]) + effects for formula in method.formulas]
        arguments = {"W": W, "W_named": {"far": far} if "far" in formulas[0] else None}
        return sp.fit(
            formulas if len(formulas) > 1 else formulas[0],
            data[data["time"] < method.periods],
            index=("unit", "time"),
            error=OBJECTS.get(cell.error, cell.error),
            vcov=OBJECTS.get(cell.vcov, cell.vcov),
            **arguments | method.arguments,
        )

    def numbers(self, cell: Cell) -> np.ndarray | None:
        """The estimates and standard errors, or None if the cell is refused."""
        if cell not in self.seen:
            self.seen[cell] = self._checked(cell)
        return self.seen[cell]

    def works(self, cell: Cell) -> bool:
        return self.numbers(cell) is not None

    def _checked(self, cell: Cell) -> np.ndarray | None:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("error", RuntimeWarning)
                warnings.simplefilter("always", sp.SpatialPanelWarning)
                res = self.fit(cell)
        except sp.SpatialPanelError as error:
            if len(str(error).split()) < 6:
                raise Fault(f"{cell} is refused without a reason: {error}") from error
            return None
        except Exception as error:
            raise Fault(f"{cell} raises {error!r}") from error
        numbers = np.array([res.params, res.bse])
        # An infinite error is an answer only for a parameter that a warning names as flat.
        flat = {str(each.message).partition(" is not identified")[0] for each in caught}
        bounded = np.isfinite(res.bse) | res.bse.index.isin(flat)
        if not (np.isfinite(res.params).all() and bounded.all() and (res.bse > 0).all()):
            raise Fault(f"{cell} gives {res.params.to_dict()} with errors {res.bse.to_dict()}")
        lags = ["lambda"] * (cell.lags in "WB") + ["lag(y)"] * (cell.lags in "TB")
        found = {re.sub(r"\[.*", "", name) for name in res.params.index}
        if lost := {*lags, *EFFECTS[cell.effects], *ERRORS[cell.error]} - found:
            raise Fault(f"{cell} has no estimate of {sorted(lost)}")
        return numbers

    def entry(self, method: str, axis: str, option: str) -> str:
        """The lags with which a choice works, and a star if it only repeats an earlier one."""
        cells = [base(method, lags).given(**{axis: option}) for lags in LAGS]
        working = [cell for cell in cells if self.works(cell)]
        earlier = OPTIONS[axis][: OPTIONS[axis].index(option)]
        repeats = bool(working) and any(
            all(same(self.numbers(c), self.numbers(c._replace(**{axis: other}))) for c in working)
            for other in earlier
            if "same" not in option or other == "re(unit)"
        )
        text = "all" if working == cells else " ".join(cell.lags for cell in working) or "–"
        return text + "\\*" * repeats

    def refused_pairs(self, method: str, lags: str) -> Iterator[tuple[str, list[str]]]:
        """Choices that work alone but not together."""
        start = base(method, lags)
        alone = {
            axis: [
                option
                for option in options
                if option != getattr(start, axis) and self.works(start.given(**{axis: option}))
            ]
            for axis, options in OPTIONS.items()
        }
        for first, second in combinations(OPTIONS, 2):
            for one in alone[first]:
                cells = {two: start.given(**{first: one, second: two}) for two in alone[second]}
                if refused := [two for two, cell in cells.items() if not self.works(cell)]:
                    yield shown(first, one), [shown(second, two) for two in refused]


def base(method: str, lags: str) -> Cell:
    return Cell(method, lags, METHODS[method].effects)


def same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is not None and b is not None and a.shape == b.shape and np.allclose(a, b, 1e-9, 0)


def shown(axis: str, option: str) -> str:
    if option == "none":
        return f"No {axis}"
    quoted = axis != "effects" and option not in OBJECTS
    return f'`{axis}="{option}"`' if quoted else f"`{option}`"


def table(head: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def tables(grid: Grid) -> str:
    names, parts = list(METHODS), []
    for title, methods in (("One set of coefficients", names[:5]), ("Other families", names[5:])):
        rows = (
            [shown(axis, option), *(grid.entry(method, axis, option) for method in methods)]
            for axis, options in OPTIONS.items()
            for option in options
        )
        parts += [f"## {title}", table(["Choice", *methods], rows)]
    pairs = (
        [name, lags, one, ", ".join(others)]
        for name, method in METHODS.items()
        for lags in method.paired
        for one, others in grid.refused_pairs(name, lags)
    )
    parts += ["## Pairs that are refused", table(["Method", "Lags", "Choice", "With"], pairs)]
    return "\n" + "\n\n".join(parts) + "\n"


def page(grid: Grid) -> str:
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + tables(grid)


def check(grid: Grid, cells: Iterable[Cell]) -> int:
    """Print each fault, and return their number."""
    faults = 0
    for cell in cells:
        try:
            grid.numbers(cell)
        except Fault as fault:
            faults += 1
            print(fault, flush=True)
    return faults


if __name__ == "__main__":
    if sys.argv[1:2] == ["--all"]:
        every = product(sys.argv[2:] or METHODS, LAGS, *OPTIONS.values())
        sys.exit(check(Grid(), map(Cell._make, every)) > 0)
    PAGE.write_text(page(Grid()), encoding="utf-8")
