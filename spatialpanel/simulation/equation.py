"""One equation with known parameters, from which responses are drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import Design
from spatialpanel.simulation.first_stage import FirstStage
from spatialpanel.simulation.inverse import Inverse
from spatialpanel.simulation.recursion import BurnIn, Recursion, response_lags
from spatialpanel.simulation.redesign import (
    Columns,
    coder_of,
    on_design,
    on_table,
    on_used_rows,
    recipe_of,
    with_columns,
)
from spatialpanel.simulation.shocks import Errors, Shocks
from spatialpanel.simulation.spread import Spread


@dataclass(frozen=True, eq=False)
class Equation:
    """y = spread(Xβ + effects + u)."""

    model: Model
    beta: Floats  #: a vector, or a row for each row of the design
    spread: Spread
    shocks: Shocks
    effects: Floats  #: fixed effects and common factors, over the design's rows
    first_stage: FirstStage | None
    start: Floats  #: the response's column where the model does not give it
    burn_in: int = 0
    #: In place of ``shocks``: gives u, and the endogenous regressors that go with it.
    resampled: Callable[[np.random.Generator], tuple[Floats, Columns]] | None = None

    @cached_property
    def inverse(self) -> Inverse:
        return Inverse.of(recipe_of(self.model.design).model.response)

    def check(self) -> None:
        """Refuse a formula whose response cannot be drawn and put in a column."""
        name, design = self.inverse.column, self.model.design
        for factor in (f for term in recipe_of(design).model.regressors for f in term):
            if any(read == name and k < 1 for read, k in factor.reads):
                raise ModelError(
                    f"The response is drawn into its first column, {name!r}, which {factor.text} "
                    "uses too. Give the response a column of its own."
                )
        if response_lags(design):
            _ = self.recursion

    def draw(self, rng: np.random.Generator, innovations: Floats | None = None) -> Columns:
        """The response's column, and those of any endogenous regressors."""
        if self.resampled is not None:
            return self.respond(*self.resampled(rng))
        errors = self.shocks.draw(rng, innovations)
        burn_in = self.burner(errors, rng) if self.burn_in else None
        return self.respond(errors.total, self._regressors(errors, rng), burn_in)

    def respond(self, u: Floats, regressors: Columns, burn_in: BurnIn | None = None) -> Columns:
        """The columns that given errors and endogenous regressors lead to."""
        model = self._with(regressors)
        design, right = model.design, self._trend(model, self._static) + u
        if not response_lags(design):
            return {**regressors, **self.columns(self.spread(right), design)}
        same = model is self.model
        recursion = self.recursion if same else Recursion(design, self.inverse, self.spread)
        column = recursion.run(right, self.by_row, self.start, burn_in)
        return {**regressors, self.inverse.column: on_table(design, column)}

    def trend(self, regressors: Columns) -> Floats:
        """Xβ + effects, with these values of the endogenous regressors."""
        return self._trend(self._with(regressors), self.beta)

    def columns(self, y: Floats, design: Design) -> Columns:
        """The response's column, from a static model's response as the formula writes it."""
        coder, column = coder_of(design), self.start.copy()
        values = self.inverse(y, lambda expr: on_design(coder, expr))
        column[np.s_[:] if coder.keep is None else coder.keep] = values
        return {self.inverse.column: on_table(design, column)}

    def response(self, rng: np.random.Generator) -> Floats:
        """A draw of y itself on the design's rows, for a model in which nothing is made from it."""
        u = self.shocks.draw(rng).total if self.resampled is None else self.resampled(rng)[0]
        return self.spread(self.trend({}) + u)

    def written(self, columns: Columns) -> Floats:
        """The response of a draw as the formula writes it, over the caller's rows."""
        design = with_columns(self.model, columns).design
        return np.asarray(on_used_rows(design, design.y))

    def burner(self, errors: Errors, rng: np.random.Generator) -> Callable[[int], Floats]:
        """Before the panel, a unit's regressors and fixed effects are resampled from its rows.

        What is random in them comes from another draw, so that the start knows no later shock.
        """
        other = self.shocks.draw(rng) if self.first_stage or errors.passing.any() else errors
        known = self._trend(self._with(self._regressors(other, rng)), self._static)
        known = known + errors.lasting + other.passing

        def rights(t: int) -> Floats:
            rows = self.recursion.resample(t, self.burn_in, rng)
            return np.asarray(known[rows] + self.shocks.before(errors, t, self.burn_in, rng).T)

        return rights

    @cached_property
    def recursion(self) -> Recursion:
        return Recursion(self.model.design, self.inverse, self.spread)

    @property
    def by_row(self) -> Floats:
        return np.broadcast_to(self.beta, self.model.design.X.shape)

    def _regressors(self, errors: Errors, rng: np.random.Generator) -> Columns:
        return {} if self.first_stage is None else self.first_stage.draw(errors.innovations, rng)

    def _with(self, regressors: Columns) -> Model:
        return with_columns(self.model, regressors, response=False) if regressors else self.model

    @cached_property
    def _static(self) -> Floats:
        """β, with zeros for the terms that hold the response's past."""
        beta = self.beta.copy()
        for term in self.recursion.feedback.terms if response_lags(self.model.design) else ():
            beta[..., term.positions] = 0.0
        return beta

    def _trend(self, model: Model, beta: Floats) -> Floats:
        X = model.design.X
        return self.effects + (X @ beta if beta.ndim == 1 else np.einsum("ik,ik->i", X, beta))
