"""The expanded design: a column x_c h_p for each varying regressor and each basis function.

A Durbin term is lagged first and multiplied after, so its coefficient is that of the unit which
receives the spillover. The same holds for λ, whose lags are D_r W.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.lags.family import GROUPS
from spatialpanel.estimators.model import LAMBDA, Model
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.parts import Parts
from spatialpanel.estimators.regimes.bases import Drift, Groups, scaled_rows
from spatialpanel.estimators.unitwise.terms import named_terms
from spatialpanel.formula.design import MAIN, Column, Design
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.linalg.memory import memory_limit
from spatialpanel.panel.spatial import PanelWeights

#: The source of a shift in level where fixed effects have taken the intercept's column.
SHIFT = -1
RATIO = "variance_ratio"
_CONSTANT = Column("Intercept", "1", "Intercept")


@dataclass(frozen=True)
class Slot:
    """One expanded column."""

    name: str
    term: str  #: the name that its source has in a plain fit
    source: int  #: that column's position, or ``SHIFT``
    part: int | None  #: its basis function; None if the coefficient does not vary


@dataclass(frozen=True, eq=False)
class Variation:
    basis: Groups | Drift
    slots: tuple[Slot, ...]
    spatial_lag: bool  #: W(y) is in the formula
    lag: bool = False  #: λ differs by regime
    variance: bool = False

    @classmethod
    def plan(
        cls,
        model: Model,
        basis: Groups | Drift,
        terms: Sequence[str] | None,
        lag: bool = False,
        variance: bool = False,
    ) -> Variation:
        names = {j: p.name for j, p in enumerate(model.parameters) if p.role == "regressor"}
        if _takes_shifts(model.design) and "Intercept" not in names.values():
            names = {SHIFT: "Intercept", **names}
        varied = _varied(model.design, names, terms)
        count = len(basis.labels)
        _check_size(model.design, len(names) + len(varied) * (count - 1))
        wanted: dict[int, Sequence[int | None]] = {
            j: range(count) if j in varied else [None] * (j != SHIFT) for j in names
        }
        if SHIFT in varied:
            wanted[SHIFT] = _free_shifts(model, basis.values(model.design))
            if terms is not None and not wanted[SHIFT]:
                raise ModelError(
                    "The fixed effects absorb every difference in the Intercept. Leave it out of "
                    "terms."
                )
        slots = (_by_regime if isinstance(basis, Groups) else _by_term)(basis, names, wanted)
        if not (lag or variance or any(slot.part is not None for slot in slots)):
            raise ModelError("The model has no coefficient that can vary. Add a regressor.")
        if isinstance(basis, Groups):
            _check_rows(model.design, basis, slots, lag + variance)
        return cls(basis, tuple(slots), model.design.spatial_lag, lag, variance)

    def expand(self, design: Design) -> Design:
        """The design of fitted or new rows."""
        h, slots = self.basis.values(design), self.slots
        X = np.empty((len(h), len(slots)), order="F")
        for j, slot in enumerate(slots):
            X[:, j] = 1.0 if slot.source == SHIFT else design.X[:, slot.source]
            if slot.part is not None:
                X[:, j] *= h[:, slot.part]
        columns = tuple(self._column(slot, design) for slot in slots)
        endogenous = tuple(j for j, slot in enumerate(slots) if slot.source in design.endogenous)
        design = replace(design, X=X, columns=columns, endogenous=endogenous)
        if any(slots[j].part is not None for j in endogenous):
            Z = np.asfortranarray((design.Z[:, :, None] * h[:, None]).reshape(len(h), -1))
            labels = self.basis.labels
            named = (_labelled(column, own) for column in design.instruments for own in labels)
            design = replace(design, Z=Z, instruments=tuple(named))
        return design

    def _column(self, slot: Slot, design: Design) -> Column:
        column = _CONSTANT if slot.source == SHIFT else design.columns[slot.source]
        label = "" if slot.part is None else self.basis.labels[slot.part]
        return replace(_labelled(column, label), name=slot.name)

    def lags(self, design: Design) -> dict[Parameter, PanelWeights]:
        if not self.lag:
            return {LAMBDA: design.weights[MAIN]} if self.spatial_lag else {}
        found, masks = dict[Parameter, PanelWeights](), self.basis.values(design).T
        for label, mask in zip(self.basis.labels, masks, strict=True):
            meaning = "" if found else "spatial lag of the response, in the regime that receives it"
            parameter = Parameter(f"lambda[{label}]", "lag", meaning)
            found[parameter] = scaled_rows(design.weights[MAIN], mask)
        return found

    @property
    def ratios(self) -> list[Parameter]:
        first, *others = self.basis.labels
        meaning = f"error variance of the regime, relative to that of {first}"
        meanings = [f"{meaning}; its t-value tests 0, not 1", *[""] * len(others)]
        pairs = zip(others * self.variance, meanings, strict=False)
        return [Parameter(f"{RATIO}[{label}]", "variance", meaning) for label, meaning in pairs]


@dataclass(frozen=True, eq=False)
class VaryingFormula(StoredFormula):
    """The recipe of an expanded design, which expands new rows as well."""

    variation: Variation

    @property
    def plain(self) -> StoredFormula:
        return StoredFormula(**_stored(self))

    def apply(
        self, new_data: Any, W: Any = None, *, extras: tuple[str, ...] = (), **others: Any
    ) -> Design:
        variation, basis = self.variation, self.variation.basis
        design = self.plain.apply(new_data, W, extras=(*extras, *basis.columns), **others)
        design = variation.expand(design)
        if isinstance(basis, Groups) and (variation.lag or variation.variance):
            lags = {p.name: weights for p, weights in variation.lags(design).items()}
            groups = {GROUPS: pd.Series(basis.codes(design))}
            design = replace(
                design, weights={**design.weights, **lags}, extras={**design.extras, **groups}
            )
        return design

    def derivatives(self, design: Design, variable: str, lag: int) -> dict[str, Floats]:
        raise ModelError("The coefficients vary over the rows; their derivatives are in impacts().")


def _stored(recipe: object) -> dict[str, Any]:
    return {field.name: getattr(recipe, field.name) for field in fields(StoredFormula)}


def expanded(model: Model, variation: Variation) -> Model:
    """It shares the factorisations of ``model``."""
    recipe = VaryingFormula(**_stored(model.design.recipe), variation=variation)
    design = replace(variation.expand(model.design), recipe=recipe)
    return replace(model, design=design, errors=replace(model.errors, design=design))


def variation_of(design: Design) -> Variation:
    assert isinstance(design.recipe, VaryingFormula)
    return design.recipe.variation


def plain_terms(design: Design) -> Design:
    """An expanded design with the formula's own columns and recipe, though without their values."""
    recipe = design.recipe
    assert isinstance(recipe, VaryingFormula)
    return replace(design, X=design.X[:, :0], columns=recipe.assembled.columns, recipe=recipe.plain)


def _labelled(column: Column, label: str) -> Column:
    if not label:
        return column
    return replace(column, name=f"{column.name}[{label}]", base=f"{column.base}[{label}]")


def _takes_shifts(design: Design) -> bool:
    """Were the level held equal, the other coefficients would depend on each regressor's origin."""
    assert isinstance(design.recipe, StoredFormula)
    return bool(design.fixed) and design.recipe.model.intercept


def _varied(design: Design, names: dict[int, str], terms: Sequence[str] | None) -> list[int]:
    columns = [_CONSTANT if j == SHIFT else design.columns[j] for j in names]
    if terms is None:
        return [j for j, column in zip(names, columns, strict=True) if not column.dynamic]
    if design.spatial_lag and {"lambda", f"W({design.response})"} & {*terms}:
        raise ModelError("terms are regressors. For a lambda in each regime use Regimes(lag=True).")
    chosen = named_terms(terms, columns, list(names.values())) if terms else []
    if dynamic := [columns[j].name for j in chosen if columns[j].dynamic]:
        raise ModelError(
            f"{listing(dynamic)} is made from the response's past, and the bias corrections and "
            "long-run impacts need one coefficient for it. Leave it out of terms."
        )
    return [list(names)[j] for j in chosen]


def _check_size(design: Design, width: int) -> None:
    rows = design.panel.n_rows
    if width >= rows or 24 * rows * width > memory_limit():
        raise ModelError(
            f"The varying terms make {width:,} coefficients, too many for {rows:,} rows or for the "
            "memory. Use fewer regimes, terms or degrees, or RandomCoefficients() for units."
        )


def _check_rows(design: Design, basis: Groups, slots: Sequence[Slot], others: int) -> None:
    """A regime that is fitted exactly has no variance, and its likelihood no maximum."""
    parts = [slot.part for slot in slots if slot.part is not None]
    needed = np.bincount(np.array(parts, dtype=np.int64), minlength=len(basis.levels)) + others
    if (short := np.bincount(basis.codes(design)) < needed).any():
        raise ModelError(
            f"{basis.column} {listing(basis.levels[short])} has fewer rows than the "
            f"{needed[short].max()} parameters of a regime. Merge small regimes, or vary fewer "
            "terms."
        )


def _free_shifts(model: Model, h: Floats) -> list[int]:
    """The basis functions that neither the fixed effects nor later ones span. So the first regime
    is the reference for the others."""
    r = np.asarray(np.linalg.qr(model.fixed.demeaned(h), mode="r"))
    floor, kept = 1e-9 * np.linalg.norm(h, axis=0), list[int]()
    for p in reversed(range(h.shape[1])):
        if abs(np.linalg.qr(r[:, [*kept, p]])[1][-1, -1]) > floor[p]:
            kept.append(p)
    return sorted(kept)


def _by_regime(basis: Any, names: dict[int, str], wanted: dict[int, Sequence[Any]]) -> list[Slot]:
    held = [
        [j for j in names if g in wanted[j] or None in wanted[j]] for g in range(len(basis.levels))
    ]
    shared = {names[j] for j in names if None in wanted[j]}
    terms = [[Parameter(names[j], "regressor") for j in own] for own in held]
    parts, slots = Parts.build("regime", basis.levels, terms, shared), {}
    for g, (own, places) in enumerate(zip(held, parts.places, strict=True)):
        for j, at in zip(own, places, strict=True):
            part = None if names[j] in shared else g
            slots[at] = Slot(parts.parameters[at].name, names[j], j, part)
    return [slots[at] for at in sorted(slots)]


def _by_term(basis: Any, names: dict[int, str], wanted: dict[int, Sequence[Any]]) -> list[Slot]:
    labels = basis.labels
    return [
        Slot(f"{name}[{labels[p]}]" if p else name, name, j, p)
        for j, name in names.items()
        for p in wanted[j]
    ]
