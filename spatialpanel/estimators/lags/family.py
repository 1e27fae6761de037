"""A model with several spatial lags, as a family of standard models.

    y = Σ_j λ_j W_j(κ) y + X(κ)β + Dα + u,   Cov u = σ²Ω(θ, κ)

κ holds the decays and then the groups' variances. Given κ and λ, this is the standard model with
the one matrix B = Σ λ_j W_j and a coefficient of 1, which is how the standard code is reused.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.axes import Axis, Interval
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.lags.axes import Positive
from spatialpanel.estimators.lags.decays import ERRORS, RESPONSE, Decays
from spatialpanel.estimators.lags.filter import combine
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.formula.design import Design
from spatialpanel.panel.spatial import PanelWeights

#: The key in ``Design.extras`` of each row's variance group. No formula can name it.
GROUPS = "`groups`"
_VARIANCE = Positive(1e-8, 1.0, 1e8, (1 / 16, 16.0))


@dataclass(frozen=True)
class Lag:
    """One spatial lag of the response."""

    parameter: Parameter
    key: str  #: of its matrix in ``Design.weights``
    text: str  #: for messages, as ``W(y, trade)``


@dataclass(frozen=True, eq=False)
class Family:
    """Parameters are ordered as β, λ, θ, κ."""

    source: Design  #: holds the matrices and groups, and is what ``lay`` takes
    base: Model  #: the effects and the error structure, with no lag
    lags: tuple[Lag, ...]
    decays: Decays | None = None
    variances: tuple[Parameter, ...] = ()  #: of every group but the first, relative to it

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        others = (
            *(lag.parameter for lag in self.lags),
            *self.base.errors.parameters,
            *(self.decays.parameters if self.decays else ()),
            *self.variances,
        )
        taken = {p.name for p in others}
        names = [f"`{c.name}`" if c.name in taken else c.name for c in self.source.columns]
        return (*(Parameter(name, "regressor") for name in names), *others)

    @property
    def n_decays(self) -> int:
        return len(self.decays.parameters) if self.decays else 0

    def slot(self, user: str) -> int | None:
        """The position in κ of the decay that ``RESPONSE`` or ``ERRORS`` takes, if any."""
        return self.decays.slot(user) if self.decays else None

    def split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """λ, θ and κ, from values that start with λ."""
        first, second = len(self.lags), len(self.lags) + len(self.base.errors.parameters)
        return values[:first], values[first:second], values[second:]

    @cached_property
    def axes(self) -> list[Axis]:
        """Those of θ and κ."""
        axes = self.base.errors.axes(wide=True)
        rho = self.base.errors.position("rho")
        if self.slot(ERRORS) is not None and rho is not None and type(own := axes[rho]) is Interval:
            axes[rho] = replace(own, lower=-1.0, upper=1.0)  # That range holds at every decay.
        decays = [self.decays.links.axis] * self.n_decays if self.decays else []
        return [*axes, *decays, *[_VARIANCE] * len(self.variances)]

    def lay(self, design: Design, kappa: Floats) -> Design:
        """``source``, or its like for new rows, at given κ."""
        if self.decays is not None:
            design = self.decays.lay(design, kappa[: self.n_decays])
        if not self.variances:
            return design
        if GROUPS not in design.extras:
            raise ModelError("The new rows are not assigned to the groups that have a variance.")
        variances = np.append(1.0, kappa[self.n_decays :])[design.extras[GROUPS].to_numpy()]
        given = 1.0 if design.row_weights is None else design.row_weights
        return replace(design, row_weights=given / variances)

    def at(self, kappa: Floats) -> Model:
        """The model at given κ, without its lags. What κ leaves alone is shared."""
        base, design = self.base, self.lay(self.source, kappa)
        fixed, errors = base.fixed, base.errors
        if self.variances:
            fixed = FixedEffects(design.fixed, design.panel, design.row_weights)
            errors = replace(errors, design=design, fixed=fixed)
        if self.slot(ERRORS) is not None and design.error_weights is not None:
            second = SpatialLag.build(design.error_weights, seed=base.seed)
            errors = replace(errors, design=design, weights=second)
        return replace(base, design=design, fixed=fixed, errors=errors)

    def matrices(self, design: Design) -> list[PanelWeights]:
        """The W_j of a design that has been laid."""
        if absent := [lag.text for lag in self.lags if lag.key not in design.weights]:
            raise ModelError(f"The new rows have no weights for {listing(absent)}.")
        return [design.weights[lag.key] for lag in self.lags]

    def lag_state(self, kappa: Floats) -> float:
        """All that the W_j depend on."""
        slot = self.slot(RESPONSE)
        return 0.0 if slot is None else float(kappa[slot])

    def with_lag(self, model: Model, lam: Floats) -> Model:
        """``model``, which ``at`` made, with B as its spatial lag."""
        if not self.lags:
            return model
        total = combine(self.matrices(model.design), lam)
        return replace(model, lag=SpatialLag.build(total, seed=model.seed))

    @cached_property
    def row_sums(self) -> Floats | None:
        """The c_j with W_j 1 = c_j 1, if every matrix has one at every decay."""
        if self.decays and self.slot(RESPONSE) is not None and not self.decays.links.by_row:
            return None
        sums = [SpatialLag.build(w).row_sum for w in self.matrices(self.base.design)]
        return None if None in sums else np.array(sums, dtype=float)
