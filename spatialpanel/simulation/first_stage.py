"""Endogenous regressors, which are drawn with the response: d = E(d | instruments) + v.

The formula has no parameters for this first stage. It is the least-squares fit of d on the
exogenous regressors, the instruments and the fixed effects; or the sum of the instruments, with
Var v = 1, if the data have no d.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import Design
from spatialpanel.formula.expr import term_key, term_text
from spatialpanel.simulation.inverse import Inverse
from spatialpanel.simulation.redesign import Columns, coder_of, on_design, on_table, recipe_of
from spatialpanel.simulation.values import is_number


@dataclass(frozen=True, eq=False)
class Regression:
    """The endogenous terms, each as ``mean`` + ``residuals``; both are rows × terms."""

    design: Design
    inverses: tuple[Inverse, ...]
    mean: Floats
    residuals: Floats
    deviations: Floats  #: of v

    def columns(self, v: Floats) -> Columns:
        coder, found = coder_of(self.design), {}
        for inverse, values in zip(self.inverses, (self.mean + v).T, strict=True):
            column = np.array(coder.sample.columns[inverse.column], dtype=float)
            column[np.s_[:] if coder.keep is None else coder.keep] = inverse(
                values, partial(on_design, coder)
            )
            found[inverse.column] = on_table(self.design, column)
        return found


@dataclass(frozen=True, eq=False)
class FirstStage:
    """v = ε ``loadings`` + e ``root``, with independent e. The innovations ε have a column for
    each row of ``loadings``: the equation's own, or those of all the equations of a system."""

    regression: Regression
    loadings: Floats
    root: Floats

    @classmethod
    def correlated(cls, regression: Regression, endogeneity: Any) -> FirstStage:
        r = 0.5 if endogeneity is None else endogeneity
        if not is_number(r) or not -1 <= r <= 1:
            raise ModelError(f"endogeneity={r!r} is a correlation, and must be from -1 to 1.")
        sizes = regression.deviations
        return cls(regression, r * sizes[None], np.diag(np.sqrt(1 - r**2) * sizes))

    @classmethod
    def fitted(cls, regression: Regression, innovations: Floats) -> FirstStage:
        both = np.column_stack([innovations, regression.residuals])
        # The triangle of unit-length columns is the Cholesky factor of their correlations.
        root = np.asarray(np.linalg.qr(both / np.linalg.norm(both, axis=0), mode="r"))
        m = both.shape[1] - len(regression.deviations)
        rest = root[:, m:] * regression.deviations
        return cls(regression, np.linalg.lstsq(root[:m, :m], rest[:m], rcond=None)[0], rest[m:])

    def draw(self, innovations: Floats, rng: np.random.Generator) -> Columns:
        own = rng.standard_normal(self.regression.mean.shape) @ self.root
        return self.regression.columns(innovations.reshape(len(own), -1) @ self.loadings + own)


def regress(
    model: Model, absent: Collection[str] = (), responses: Collection[str] = ()
) -> Regression | None:
    """None if all that is endogenous is made from the response's past, or from the ``responses``
    of a system: the model itself makes it so."""
    design = model.design
    formula = recipe_of(design).model
    outcomes = {formula.response.reads[0][0], *responses}
    terms = [t for t in formula.regressors if term_key(t) in formula.endogenous]
    terms = [t for t in terms if not any(outcomes & factor.variables for factor in t)]
    if not terms:
        return None
    drawn: dict[str, Any] = {}
    for term in sorted(terms, key=lambda t: (len(t), t[0].size)):
        if not any(drawn.keys() & factor.variables for factor in term):
            if len(term) > 1:
                raise ModelError(
                    f"The endogenous term {term_text(term)} cannot be drawn, since none of its "
                    "factors is endogenous by itself. Give it a column of its own."
                )
            drawn[Inverse.of(term[0]).column] = term[0]
    changing = {*outcomes, *drawn}
    X = design.X[:, [not changing & c.variables for c in design.columns]]
    Z = design.Z[:, [not changing & c.variables for c in design.instruments]]
    if not Z.shape[1]:
        raise ModelError(
            f"To draw the endogenous {next(iter(drawn))!r}, the formula needs an instrument that "
            "is made neither from it nor from the response."
        )
    coder, given = coder_of(design), np.array([name not in absent for name in drawn])
    values = np.column_stack([on_design(coder, expr) for expr in drawn.values()])
    within, basis = model.fixed.demeaned(values), model.fixed.demeaned(np.hstack([X, Z]))
    basis /= np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(basis, within, rcond=None)
    residuals = within - basis @ slopes
    free = max(len(X) - int(rank) - model.fixed.rank, 1)
    spread = np.linalg.norm(residuals, axis=0) / np.sqrt(free)
    mean = np.where(given, values - residuals, Z.sum(axis=1, keepdims=True))
    inverses = tuple(map(Inverse.of, drawn.values()))
    return Regression(design, inverses, mean, residuals, np.where(given, spread, 1.0))
