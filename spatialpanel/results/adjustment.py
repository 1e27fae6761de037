"""How a dynamic model absorbs a shock: its path, the convergence effects and the half-lives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import ModelError, check_whole
from spatialpanel.estimators.dynamic.roots import Roots, largest_root, moduli
from spatialpanel.estimators.dynamic.terms import Level
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.formula.design import MAIN
from spatialpanel.inference import critical_value
from spatialpanel.results.channels import Channel
from spatialpanel.results.equation import Equation, is_dynamic
from spatialpanel.results.fitted import require_stable
from spatialpanel.results.horizons import MOST_PERIODS, Horizons
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import KINDS, read_change
from spatialpanel.results.over_time import OverTime
from spatialpanel.results.propagation import SamePeriod
from spatialpanel.results.uncertainty import delta_errors, require_identified

_NOTES = (
    "own: with the neighbours held fixed. common: of a shock that all units share.",
    "slowest: of the pattern over the units that lasts longest.",
)


@dataclass(frozen=True, repr=False, eq=False)
class Convergence(Printable):
    """How fast the response returns to its equilibrium."""

    effects: ImpactTable  #: of a higher level on the next period's change; negative if it converges
    half_life: pd.DataFrame  #: ``root``, ``estimate``, ``std_error``, ``conf_low``, ``conf_high``

    def _blocks(self) -> Iterator[Text | Table]:
        yield Text("Convergence effects: of the level on its next change")
        yield from list(self.effects._blocks())[1:]
        lives = zip(self.half_life.index, self.half_life.to_numpy(), strict=True)
        rows = tuple((name, *(f"{value:.4f}" for value in row)) for name, row in lives)
        header = ("", "Root", "Half-life", "Std. Error", "Lower", "Upper")
        yield Table("Half-life of a shock, in periods:", header, rows, _NOTES * (len(rows) > 1))


def impulse_response(estimate: Estimate, units: Any, periods: int, cumulative: bool) -> ImpactTable:
    """F_h(W) times the shock, for h up to ``periods``."""
    check_whole("periods", periods, 0, MOST_PERIODS, truths=True)
    when = Horizons.read(range(periods + 1), cumulative)
    equation, shock = _equation(estimate, "impulse responses"), Channel(())
    labels = estimate.model.design.panel.units.rename("unit")
    propagation = OverTime(equation, when.periods, when.cumulative, [shock])
    found = propagation.of_change(read_change(units, labels)).at(shock)
    codes = np.divmod(np.arange(len(found)), len(labels))
    index = pd.MultiIndex([when.labels, labels], codes, names=["horizon", "unit"])
    return _table(equation, found[:, None], index, ["effect"], (when.note, *equation.notes))


def convergence(estimate: Estimate, alpha: float) -> Convergence:
    equation = _equation(estimate, "convergence effects")
    return Convergence(_effects(equation), _half_lives(equation, critical_value(alpha)))


def _equation(estimate: Estimate, what: str) -> Equation:
    if not is_dynamic(estimate):
        response = estimate.model.design.response
        raise ModelError(f"The model has no {what}: it lacks a term such as lag({response}).")
    require_stable(estimate, what)
    equation = Equation(estimate)
    require_identified(estimate, equation.positions)
    return equation


def _table(
    equation: Equation, found: Floats, index: pd.Index, kinds: Any, notes: tuple[str, ...]
) -> ImpactTable:
    """``found`` is rows × kinds × (1 + len(γ))."""
    errors = delta_errors(equation.estimate, equation.positions, found[..., 1:])
    frames = [pd.DataFrame(values, index, list(kinds)) for values in (found[..., 0], errors)]
    return ImpactTable(frames[0], frames[1], "the delta method", None, notes)


def _effects(equation: Equation) -> ImpactTable:
    """∂Δz_t/∂z_{t−1} = (I − δW)⁻¹[(τ − 1)I + (δ + η)W], from the error-correction form."""
    measure, own = SamePeriod(equation.model, equation.fitted[0]).average(), equation.own
    parts = [((), own, equation.fitted @ own - 1), ((MAIN,), 1 - own, equation.fitted @ (1 - own))]
    value, slopes = np.zeros(3), np.zeros((3, len(own)))
    for chain, pick, coefficient in parts[: 1 if equation.lag is None else 2]:
        found = measure.at(Channel(chain))
        value += coefficient * found[:, 0]
        slopes += np.outer(found[:, 0], pick)
        slopes[:, 0] += coefficient * found[:, 1:].sum(axis=1)
    found = np.column_stack([value, slopes @ equation.jacobian])[None]
    return _table(equation, found, pd.Index(["convergence"]), KINDS, equation.notes)


def _half_lives(equation: Equation, reach: float) -> pd.DataFrame:
    """log ½ / log |root|. The intervals are those of the roots, transformed."""

    def level(row: Floats) -> Level:
        return Level(row[0], *np.split(row[1:], 2))

    fitted, omega = equation.fitted, {"own": 0.0}
    if equation.lag is not None:
        roots = [Roots(f) for f in equation.lag.filters if f.matrix.nnz]
        omega["common"] = max((r.top for r in roots), default=0.0)
        found = moduli(level(fitted), equation.critical)
        # At large N the largest root may belong to a complex eigenvalue that is not known.
        if found.max() >= largest_root(level(fitted), roots)[0] * (1 - 1e-4):
            omega["slowest"] = equation.critical[found.argmax()]
    points, steps = np.array(list(omega.values())), 1e-6 * np.eye(len(fitted))
    root = moduli(level(fitted), points)
    gaps = [moduli(level(fitted + s), points) - moduli(level(fitted - s), points) for s in steps]
    gradient = np.transpose(gaps) / 2e-6 @ equation.jacobian
    error = delta_errors(equation.estimate, equation.positions, gradient)
    life = _half_life(root)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.where(root < 1, error * life**2 / (root * np.log(2.0)), np.nan)
    ends = {"conf_low": root - reach * error, "conf_high": root + reach * error}
    table = {"root": root, "estimate": life, "std_error": spread}
    return pd.DataFrame(table | {k: _half_life(v) for k, v in ends.items()}, list(omega))


def _half_life(root: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.where(root < 1, np.log(0.5) / np.log(np.maximum(root, 0.0)), np.inf)
