"""How the estimate of a system of equations is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.battery import Diagnostics
from spatialpanel.errors import DataError, ModelError, listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.refit import refit
from spatialpanel.estimators.system.build import period_design
from spatialpanel.estimators.system.equations import intercepts, named_terms
from spatialpanel.estimators.system.estimate import SystemEstimate
from spatialpanel.estimators.system.scope import feedback
from spatialpanel.estimators.system.solve import solve
from spatialpanel.formula.design import Design, Recipe
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.families import parts
from spatialpanel.results.families.system_summary import SystemSummary, effects, family_of, sigma
from spatialpanel.results.families.system_tests import diagnostics, lr_test
from spatialpanel.results.impacts import ImpactRequest, Impacts
from spatialpanel.results.newrows import find
from spatialpanel.results.prediction import NewData, predict
from spatialpanel.results.reading import Reading


def read(estimate: SystemEstimate) -> Reading:
    return _ByPeriod(estimate) if estimate.system.by_period else _ByResponse(estimate)


class _System(Reading):
    estimate: SystemEstimate

    @cached_property
    def _each(self) -> list[Estimate]:
        return [self.estimate.equation(g) for g in range(self.estimate.system.size)]

    @property
    def family(self) -> str:
        return f"SUR-{family_of(self.estimate.system)[0]}"

    @property
    def effects_text(self) -> str:
        return effects(self.estimate.system)

    def summary(self) -> SystemSummary:
        return SystemSummary(self.estimate)

    def equations(self) -> Mapping[Any, Estimate]:
        return dict(zip(self.estimate.system.parts.labels, self._each, strict=True))

    def cov_equations(self) -> pd.DataFrame:
        return sigma(self.estimate)

    def equality_test(self, terms: str | Sequence[str] | None) -> HypothesisTest:
        system = self.estimate.system
        asked = [terms] if isinstance(terms, str) else terms
        if isinstance(asked, list | tuple):
            asked = [name for word in asked for name in self._varying(word)]
        return parts.equality_test(self.estimate, system.parts, asked, intercepts(system.models))

    def _varying(self, word: str) -> list[str]:
        """The word's terms that vary; if none does, all of them, to be refused by name."""
        system = self.estimate.system
        names = named_terms(system.parts, system.models, word)
        return [name for name in names if len(system.parts.positions(name)) > 1] or names

    def impacts(self, asked: ImpactRequest) -> Impacts:
        system = self.estimate.system
        found = parts.stacked_impacts(self.estimate, system.parts, self._each, asked)
        notes, lams = [], [p.name for p in self.estimate.parameters if p.role == "lag"]
        if edge := [name for name in lams if name in self.estimate.boundary]:
            notes.append(f"These impacts are unreliable: {listing(edge)} is on the boundary.")
        if feedback(system):
            notes.append(
                "Each equation holds the other responses fixed, so their feedback is not included."
            )
        return replace(found, notes=(*found.notes, *notes))

    def effects(self, centered: bool, alpha: float) -> pd.DataFrame:
        each = self.equations().items()
        tables = {label: Reading(part).effects(centered, alpha) for label, part in each}
        return parts.stack_frames("equation", tables)

    def diagnostics(self) -> Diagnostics:
        return diagnostics(self.estimate)

    def lr_test(self, other: Estimate) -> HypothesisTest:
        return lr_test(self.estimate, other)

    def predict(
        self, new: NewData, kind: str, intervals: bool | str, alpha: float, one_step: bool
    ) -> pd.Series | pd.DataFrame:
        if isinstance(kind, str) and kind == "blup":
            self.estimate.refuse("kind='blup'")
        return self._predict(new, (kind, intervals, alpha, one_step))

    def _predict(self, new: NewData, how: tuple[Any, ...]) -> pd.Series | pd.DataFrame:
        raise NotImplementedError


@dataclass(frozen=True)
class _Applied:
    """Stands in for a recipe whose design of the new data is at hand."""

    design: Design

    def apply(self, *data: Any, **options: Any) -> Design:
        return self.design


class _ByPeriod(_System):
    """The equations one after another are the panel's rows, so most is as for one equation."""

    def _predict(self, new: NewData, how: tuple[Any, ...]) -> pd.Series | pd.DataFrame:
        if new.table is None:
            rows = np.concatenate([np.sort(part.model.design.panel.rows) for part in self._each])
            return pd.concat([predict(part, new, *how) for part in self._each]).iloc[rows.argsort()]
        fitted = self.estimate.model.design
        design = fitted.recipe.apply(
            new.table, new.W, W_error=new.W_error, W_named=new.W_named, weights=new.weights
        )
        places = find(fitted.panel.clock, design.panel.clock)
        if (places < 0).any():
            raise DataError(
                f"Each period has its own equation, and there is none for "
                f"{fitted.panel.periods.name} {listing(design.panel.periods[places < 0])}. To "
                "carry one forward, use equations()[period].predict(data)."
            )
        out = None
        for t, g in enumerate(places):
            part, own = self._each[g], period_design(design, t)
            model = replace(
                part.model, design=replace(part.model.design, recipe=cast(Recipe, _Applied(own)))
            )
            found = predict(replace(part, model=model), new, *how)
            out = found if out is None else out
            out.iloc[own.panel.rows] = found.to_numpy()[own.panel.rows]
        return out


class _ByResponse(_System):
    """What has a value on each row has a column for each equation."""

    @property
    def formula(self) -> str:
        return "; ".join(model.design.formula for model in self.estimate.system.models)

    @property
    def response(self) -> str:
        return ", ".join(model.design.response for model in self.estimate.system.models)

    def resid(self) -> pd.DataFrame:
        return self._beside([Reading(part).resid() for part in self._each])

    def fitted(self) -> pd.DataFrame:
        return self._beside([Reading(part).fitted() for part in self._each])

    def _predict(self, new: NewData, how: tuple[Any, ...]) -> pd.DataFrame:
        return self._beside([predict(part, new, *how) for part in self._each])

    def _beside(self, each: Sequence[Any]) -> pd.DataFrame:
        labels = self.estimate.system.parts.labels.rename("equation")
        values: Floats = np.column_stack([part.to_numpy() for part in each])
        if each[0].ndim == 2:
            labels = pd.MultiIndex.from_product([labels, each[0].columns])
        return pd.DataFrame(values, each[0].index, labels)

    def refit(self, y: Any) -> Estimate:
        system = self.estimate.system
        if feedback(system):
            raise ModelError(
                "refit keeps the regressors as they are, but here some are other equations' "
                "responses. Put the new responses in the data and call fit."
            )
        pairs = zip(self._each, _responses(y, system.parts.labels), strict=True)
        models = [_with_response(part, values) for part, values in pairs]
        return solve(replace(system, model=models[0], models=tuple(models)), self.estimate.plan)


def _responses(y: Any, labels: pd.Index) -> list[Any]:
    if isinstance(y, pd.DataFrame | Mapping):
        if all(label in y for label in labels):
            return [y[label] for label in labels]
    elif isinstance(y, np.ndarray) and y.shape[1:] == (len(labels),):
        return list(y.T)
    raise DataError(
        f"refit needs a new response for each of the equations {listing(labels)}: a DataFrame or "
        "dict with those names, or an array with a column for each."
    )


def _with_response(part: Estimate, y: Any) -> Model:
    """``refit`` checks and orders the values; here it has nothing to estimate."""
    return refit(replace(part, again=lambda model: replace(part, model=model)), y).model
