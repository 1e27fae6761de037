"""What the dependence tests take from a fit: a series for each unit, and who neighbours whom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers
from spatialpanel.diagnostics.correlations import sums_to_zero, wide
from spatialpanel.diagnostics.refit import Fitted, estimate_of
from spatialpanel.errors import ModelError, check_option, check_whole
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.robust.whiten import Whitener
from spatialpanel.formula.design import MAIN, Design


@dataclass(frozen=True, eq=False)
class Tested:
    values: Floats
    design: Design
    demeaned: bool  #: period effects have been removed from the values
    notes: tuple[str, ...] = ()
    lost: int = 1  #: the periods that each unit's mean and trends use up
    factors: bool = False  #: estimated common factors have been removed


def tested_values(res: Fitted, of: str) -> Tested:
    check_option("of", of, ("innovations", "residuals", "unit-regressions", "response"))
    estimate = estimate_of(res)
    model, design, values = estimate.model, estimate.model.design, estimate.residuals
    if of in ("response", "unit-regressions"):
        values = design.y if of == "response" else _unit_regressions(estimate)
        caveat = ("Regressors that move together across units make this test reject too often.",)
        demeaned = sums_to_zero(values, design.panel)
        return Tested(values, design, demeaned, caveat * (of != "response"))
    demeaned = "time" in model.fixed.roles or sums_to_zero(model.weighted(values), design.panel)
    notes: tuple[str, ...] = ()
    if any(
        _links_units(e.grouping.codes, design) for e in design.fixed if e.grouping.role == "other"
    ):
        notes = (
            "Effects for groups of units by period make residuals correlate within those groups, "
            "and this test does not allow for that.",
        )
    if of == "innovations" and (len(estimate.theta) or design.row_weights is not None):
        values = Whitener(model.errors.at(estimate.theta))(values)
    lost = max(1, sum(e.grouping.role == "unit" for e in design.fixed))
    if lost > 1 and not design.panel.balanced:
        notes += ("With unit trends on an unbalanced panel, the p-value is approximate.",)
    return Tested(values, design, demeaned, notes, lost, design.common is not None)


def neighbour_pairs(design: Design, order: int) -> tuple[Integers, Integers]:
    """The pairs i < j that W joins, either way and in any period, in at most ``order`` steps."""
    check_whole("order", order, 1)
    panel, weights = design.panel, design.weights.get(MAIN, design.error_weights)
    if weights is None:
        raise ModelError("A test between neighbours needs spatial weights: pass W to fit.")
    links = sparse.csr_array((panel.n_units,) * 2, dtype=bool)
    for block, t in zip(*np.unique(weights.block_of, return_index=True), strict=True):
        entries, units = weights.blocks[block].tocoo(), panel.unit[panel.span(t)]
        ends = units[entries.row], units[entries.col]
        links = links + sparse.csr_array((entries.data != 0, ends), links.shape)
    if weights.whole is not None:
        links = links + (weights.whole != 0)
    reach = links = links + links.T
    for _ in range(order - 1):
        before, reach = reach.nnz, reach + reach @ links
        if reach.nnz == before:
            break
    pairs = sparse.triu(reach, 1, format="coo")
    if not pairs.nnz:
        raise ModelError("A test between neighbours needs some, and no unit in the data has one.")
    return pairs.row.astype(np.int64), pairs.col.astype(np.int64)


def _links_units(codes: Integers, design: Design) -> bool:
    """Whether a grouping changes over time and has levels that several units share."""
    cells = len(np.unique(codes * design.panel.n_units + design.panel.unit))
    return cells > max(design.panel.n_units, int(codes.max()) + 1)


def _unit_regressions(estimate: Estimate) -> Floats:
    """The residuals of a least-squares regression, with an intercept, for each unit alone."""
    design, panel = estimate.model.design, estimate.model.design.panel
    if design.spatial_lag or design.endogenous:
        raise ModelError("of='unit-regressions' is for a model without W(y) or instruments.")
    columns = [np.ones(panel.n_rows), *design.X.T]
    X = np.stack([wide(column, panel) for column in columns], axis=2)
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    U, sizes, _ = np.linalg.svd(X / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    U *= (sizes > 1e-10)[:, None]
    short = np.bincount(panel.unit) <= (sizes > 1e-10).sum(axis=1)
    if short.any():
        raise ModelError(
            "of='unit-regressions' needs more periods than coefficients in every unit, which "
            f"{int(short.sum()):,} units lack. Use the model's own residuals."
        )
    y = wide(design.y, panel)
    left = y - np.einsum("itk,ik->it", U, np.einsum("itk,it->ik", U, y))
    return left[panel.unit, panel.period]
