"""The subspaces on which quadratic moments are taken: within units, between units and groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import sparse

from spatialpanel._core.demean import split_periods
from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.algebra import independent, indicators
from spatialpanel.estimators.lag import by_period
from spatialpanel.estimators.moments.columns import lengths
from spatialpanel.estimators.moments.forms import Form
from spatialpanel.estimators.moments.iv import REDUNDANT
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.sample import stack

#: From this order on, a product for each period beats transposing them all for one product.
_LARGE = 2_000


@dataclass(frozen=True, eq=False)
class Stratum:
    """A projection of the rows.

    In a regular panel it is a projection over time, by ``part``, ⊗ ``form`` over the units.
    Otherwise ``form`` acts on all rows and ``part`` is "all".
    """

    form: Form
    part: Literal["all", "within", "between"]
    copies: int  #: the rank of the projection over time

    @cached_property
    def rank(self) -> int:
        return round(self.copies * self.form.trace(Form(self.form.size)))

    def reduce(self, *blocks: Floats) -> Floats:
        """The projection of columns; between units, as one period that stands for all."""
        out = stack(blocks)
        if self.part != "all":
            periods = len(out) // self.form.size
            means = split_periods(out, np.full(periods, periods**-0.5))
            out = means if self.part == "between" else out
        return apply(self.form, out, overwrite=True)

    def restore(self, reduced: Floats, rows: int) -> Floats:
        """The inverse of ``reduce``."""
        periods = rows // len(reduced)
        return reduced if periods == 1 else np.tile(reduced.T * periods**-0.5, periods).T

    def project(self, values: Floats) -> Floats:
        return self.restore(self.reduce(values), len(values)).reshape(values.shape, order="F")


def apply(form: Form, values: Floats, overwrite: bool = False) -> Floats:
    """A form's product with vectors on the panel's rows; ``overwrite`` may reuse their memory."""
    return values if form.is_identity else each_period(form.apply, values, form.size, overwrite)


def each_period(
    function: Callable[[Floats], Floats], values: Floats, size: int, overwrite: bool = False
) -> Floats:
    """A linear map of ``size`` rows, on each period of each column."""
    if size < _LARGE:
        return by_period(function, values, size)
    periods = values.reshape(size, -1, order="F")
    out = periods if overwrite else np.empty(periods.shape, order="F")
    for j, period in enumerate(periods.T):
        out[:, j] = function(period)
    return out.reshape(values.shape, order="F")


def within(rows: Rows) -> Stratum:
    """What is left of the filtered errors once every effect is removed.

    The filter turns dummies D into D − ρMD, so MD is removed with D. The moments then hold
    exactly, whatever the fixed effects are.
    """
    model, panel = rows.model, rows.model.design.panel
    if rows.regular:
        form, ones = Form(panel.n_units), np.ones((panel.n_units, 1))
        if "time" in model.fixed.roles:
            form = _off(form, [ones] if rows.M is None else [ones, rows.matrix(rows.M) @ ones])
        if "unit" in model.fixed.roles or model.design.random:
            return Stratum(form, "within", panel.n_periods - 1)
        return Stratum(form, "all", panel.n_periods)
    form = Form(panel.n_rows)
    if model.design.random:
        form -= _onto(rows, panel.unit)
    for d in rows.leading.dummies:
        form -= Form.outer(rows.scaled_sparse(d.matrix) @ sparse.diags_array(np.sqrt(d.gain)))
    others = rows.dummies_beside(rows.leading)
    if others.size:
        form = _off(form, [others] if rows.M is None else [others, rows.lag(others)])
    return Stratum(form, "all", 1)


def entangles(rows: Rows, stratum: Stratum) -> bool:
    """Whether the within projection mixes different units too much for zero-diagonal moments.

    Each dimension that it removes across units may bias them by a constant, and their spread is
    of the order of √rows. Period effects weigh on all units alike, and do not count.
    """
    model, panel = rows.model, rows.model.design.panel
    own = sum(d.grouping.role == "unit" for d in rows.leading.dummies) + bool(model.design.random)
    harmless = own * panel.n_units + 2 * panel.n_periods * ("time" in model.fixed.roles)
    return panel.n_rows - stratum.rank - harmless > np.sqrt(panel.n_rows)


def between(rows: Rows) -> list[Stratum]:
    """For each random effect, finest first, its means less those of the next coarser one."""
    panel = rows.model.design.panel
    groupings = sorted((e.grouping for e in rows.model.design.random), key=lambda g: -len(g.levels))
    if rows.regular:
        means = [Form(panel.n_units), *(_onto(rows, g.codes) for g in groupings[1:])]
    else:
        means = [_onto(rows, g.codes) for g in groupings]
    forms = [*(fine - coarse for fine, coarse in pairwise(means)), means[-1]]
    return [Stratum(form, "between" if rows.regular else "all", 1) for form in forms]


def loadings(rows: Rows, codes: Integers) -> Sparse:
    """An effect's dummies; in a regular panel, as they act on √T times the unit means."""
    panel, levels = rows.model.design.panel, int(codes.max()) + 1
    if rows.regular:
        return indicators(codes[: panel.n_units], levels) * np.sqrt(panel.n_periods)
    return rows.scaled_sparse(indicators(codes, levels))


def _onto(rows: Rows, codes: Integers) -> Form:
    return Form.outer(loadings(rows, codes) @ sparse.diags_array(rows.sizes(codes) ** -0.5))


def _off(projection: Form, columns: list[Floats]) -> Form:
    """A projection that also removes these columns."""
    values = stack(columns)
    floor = REDUNDANT * lengths(values)
    q, r = np.linalg.qr(projection.apply(values))
    kept = independent(r, range(r.shape[1]), floor)
    return projection - Form.outer(q @ np.linalg.qr(r[:, kept])[0]) if kept else projection
