"""Moran eigenvector filtering of a panel regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.api import caller_variables
from spatialpanel.errors import (
    InferenceWarning,
    ModelError,
    WeightsError,
    check_option,
    check_whole,
    warn,
)
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.sample import reduce_rows
from spatialpanel.explore.candidates import Candidates
from spatialpanel.explore.eigenvectors import total_weight
from spatialpanel.explore.stepwise import Residuals, Search, Step
from spatialpanel.formula import build_design
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.formula.limits import MAX_COLUMNS
from spatialpanel.formula.syntax import parse
from spatialpanel.inference import check_alpha, p_values
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import Table
from spatialpanel.weights.matrices import canonical


@dataclass(frozen=True, eq=False, repr=False)
class EigenvectorFilter:
    """The chosen eigenvectors, ready for ``fit(formula, data, W, index=...)``.

    ``steps`` has a row for the model without them, then one for each ``term`` as it was added:
    the residuals' Moran's I (``statistic``, ``expected``, ``zscore``, ``pvalue``) and ``rss``.
    """

    formula: str  #: the caller's, with ``terms`` among the regressors
    data: pd.DataFrame  #: a copy with a column for each term, missing on rows that were not used
    terms: tuple[str, ...]  #: ``ev3`` is the third vector; ``ev3_1975`` is that in 1975, else 0
    steps: pd.DataFrame
    criterion: str

    def __repr__(self) -> str:
        text = f"Eigenvector filter with {len(self.terms)} terms\n{self.steps}"
        if self.terms and self.criterion != "all":
            text += "\nSelection makes the fit's standard errors too small; see criterion='all'."
        return text


def eigenvector_filter(
    formula: str,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    coefficients: str = "auto",
    criterion: str = "moran",
    alpha: float = 0.05,
    count: int | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> EigenvectorFilter:
    """Add Moran eigenvectors to a least-squares regression, one at a time.

    Parameters
    ----------
    formula, data, W, index, missing, context
        As for ``fit``: a pooled model or one with fixed effects, without ``W(response)``.
    coefficients
        ``"common"`` gives a vector one coefficient, and ``"period"`` one in each period where it
        is chosen. Unit effects absorb a common one, so ``"auto"`` is ``"period"`` with them, or
        if W varies, and otherwise ``"common"``.
    criterion, alpha
        ``"moran"`` adds the term that brings the residuals' Moran's I nearest its expectation,
        until its two-sided p-value exceeds ``alpha`` (after Tiefelsdorf and Griffith 2007).
        ``"aic"`` and ``"bic"`` add the term that fits best, while that criterion falls. Standard
        errors after any of these are too small. ``"all"`` selects nothing: it adds every term
        that is not collinear. For inference, fit that with ``method="gm"``, whose σ² allows
        for the number of terms.
    count
        The most vectors to choose from; by default, as for `moran_eigenvectors`. They have the
        sign of the residuals' autocorrelation.
    """
    check_option("coefficients", coefficients, ("auto", "common", "period"))
    check_option("criterion", criterion, ("moran", "aic", "bic", "all"))
    check_alpha(alpha)
    if count is not None:
        check_whole("count", count, 1)
    context = caller_variables() if context is None else context
    design = build_design(formula, data, W, index=index, missing=missing, context=context)
    _check_scope(design)
    common, panel, weights = _is_common(design, coefficients), design.panel, design.weights[MAIN]
    fixed, stacked = FixedEffects(design.fixed, panel), SpatialLag(weights, ()).matrix
    scale = panel.n_rows / total_weight(stacked)
    reduce_rows([design.X, design.y], [*(c.name for c in design.columns), design.response], fixed)
    residuals = Residuals(design.y, design.X, fixed, canonical(scale / 2 * (stacked + stacked.T)))
    steps = [residuals.step()]
    negative = steps[0].zscore < 0 and _pvalue(steps[0]) <= alpha
    candidates = Candidates.build(panel, weights, count, negative, common)
    room = MAX_COLUMNS - len(design.columns) - 1
    if criterion == "all" and len(candidates) > room:
        raise ModelError(
            f"criterion='all' would add {len(candidates):,} terms, and the model has room for "
            f"{room:,}. Lower count, or fit the model with error='sar' in place of a filter."
        )
    chosen = _select(Search(residuals, candidates), steps, criterion, alpha, room)
    if criterion == "moran" and _pvalue(steps[-1]) <= alpha:
        warn(
            f"After {len(chosen)} terms no other lowers the residuals' autocorrelation, whose "
            f"z-score is still {steps[-1].zscore:.2f}. Raise count"
            + (", or pass coefficients='period'." if common and panel.n_periods > 1 else "."),
            InferenceWarning,
        )
    table = Table(data)
    terms = _names(candidates, chosen, table)
    extended = _with_columns(data, table, panel, terms, candidates.columns(chosen))
    log = _log(steps, terms)
    return EigenvectorFilter(_with_terms(formula, terms), extended, terms, log, criterion)


def _check_scope(design: Design) -> None:
    if MAIN not in design.weights:
        raise WeightsError("Eigenvector filtering needs spatial weights. Pass them as W.")
    refused = {
        f"W({design.response}), whose place the eigenvectors take": design.spatial_lag,
        "random effects": design.random,
        "instruments": design.endogenous,
        "common factors": design.common,
    }
    for part, present in refused.items():
        if present:
            raise ModelError(
                f"Eigenvectors are chosen by least squares, pooled or with fixed effects. Choose "
                f"them in a formula without {part}."
            )


def _is_common(design: Design, coefficients: str) -> bool:
    if any(effect.grouping.role == "unit" for effect in design.fixed):
        obstacle = "Unit effects absorb an eigenvector that has one coefficient for all periods."
    elif design.weights[MAIN].whole is None:
        obstacle = "W varies, so each period has eigenvectors of its own."
    else:
        return coefficients != "period" or design.panel.periods.name is None
    if coefficients == "common":
        raise ModelError(f"{obstacle} Pass coefficients='period'.")
    return False


def _pvalue(step: Step) -> float:
    return float(p_values(np.array(step.zscore)))


def _select(search: Search, steps: list[Step], criterion: str, alpha: float, room: int) -> Integers:
    """The candidates in the order chosen; ``steps`` grows with them."""
    chosen: list[int] = []
    # Fixed effects leave this many observations, as in the likelihood that ``fit`` reports.
    n = len(search.residuals.e) - search.residuals.fixed.rank
    while len(chosen) < min(room, len(search.candidates)):
        (rss, excess), now = search.options(), steps[-1]
        if criterion == "moran":
            best = int(excess.argmin())
            better = _pvalue(now) <= alpha and excess[best] < abs(now.ratio - now.mean)
        elif criterion == "all":
            best = int(np.isfinite(rss).argmax())
            better = bool(np.isfinite(rss[best]))
        else:
            best = int(rss.argmin())
            better = n * np.log(rss[best] / now.rss) + (2 if criterion == "aic" else np.log(n)) < 0
        if not better:
            break
        search.add(best)
        chosen.append(best)
        steps.append(search.residuals.step())
    return np.array(chosen, dtype=np.int64)


def _names(candidates: Candidates, chosen: Integers, table: Table) -> tuple[str, ...]:
    vector, period = (each[chosen] for each in candidates.places)
    labels = candidates.panel.periods.astype(str)
    names: dict[str, None] = {}
    for k, t in zip(vector, period, strict=True):
        label = "".join(c if c.isascii() and c.isalnum() else "_" for c in labels[t])
        name = f"ev{k + 1}" if candidates.common else f"ev{k + 1}_{label}"
        while name in table or name in names:
            name += "_"
        names[name] = None
    return tuple(names)


def _with_terms(formula: str, terms: tuple[str, ...]) -> str:
    end = parse(formula).regressors.end
    return formula[:end] + "".join(f" + {term}" for term in terms) + formula[end:]


def _with_columns(
    data: Any, table: Table, panel: Panel, terms: tuple[str, ...], columns: Floats
) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        data = pd.DataFrame({name: table.read(name) for name in table.columns})
    values = np.full((table.n_rows, len(terms)), np.nan)
    values[panel.rows] = columns
    return pd.concat([data, pd.DataFrame(values, data.index, list(terms))], axis=1)


def _log(steps: list[Step], terms: tuple[str, ...]) -> pd.DataFrame:
    rows = [
        (term, step.ratio, step.mean, step.zscore, _pvalue(step), step.rss)
        for term, step in zip(("", *terms), steps, strict=True)
    ]
    names = ["term", "statistic", "expected", "zscore", "pvalue", "rss"]
    return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="step"), names)
