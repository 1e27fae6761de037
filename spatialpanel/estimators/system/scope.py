"""Systems that have no estimator here, refused with the reason."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import DriscollKraay, QuasiML, Vcov
from spatialpanel.estimators.system.equations import System
from spatialpanel.formula.design import Design
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.panel.codes import nested


def check_equation(model: Model) -> None:
    design, spec = model.design, model.errors.spec
    if design.random:
        raise ModelError(
            "SUR takes no random effects. With an equation for each period, the free covariance "
            "already allows for those of the units; with several responses, use fe()."
        )
    if spec.serial or spec.spatial not in (None, "sar"):
        raise ModelError(
            "SUR takes error='sar' or no error process. With an equation for each period, the "
            "free covariance already allows any serial correlation."
        )
    if design.common is not None:
        raise ModelError(f"SUR takes no common factors. Remove {design.common.text}.")
    if dynamic := [column.name for column in design.columns if column.dynamic]:
        raise ModelError(
            f"SUR is for static models, and {listing(dynamic)} is made from the response's past. "
            "Remove it, or fit one equation with method='ml' or 'gmm'."
        )
    if design.row_weights is not None:
        raise ModelError("SUR takes no observation weights. Leave weights= out.")


def check_periods(design: Design) -> None:
    panel = design.panel
    if panel.n_periods < 2:
        raise ModelError(
            "SUR with one formula has an equation for each period, but the data have one period. "
            "Pass index=(unit, time), or a list of formulas."
        )
    for grouping in (effect.grouping for effect in design.fixed):
        if grouping.role == "unit":
            raise ModelError(
                f"With an equation for each period, fe({grouping.name}) makes each unit's "
                "residuals sum to zero, so their covariance is singular and the likelihood has no "
                "maximum. Remove it: the free covariance allows for random unit effects, and "
                "between(x) for their correlation with x."
            )
        if not nested(grouping.codes, panel.period):
            raise ModelError(
                f"fe({grouping.name}) spans several periods, which are separate equations. For "
                f"effects in each, use fe({grouping.name}:{panel.periods.name}); for common ones, "
                "dummies among the regressors, named in SUR(equal=...)."
            )
    if not panel.balanced:
        short = panel.units[np.bincount(panel.unit) < panel.n_periods]
        raise ModelError(
            "An equation for each period needs every unit in every period, but some are missing "
            f"for {panel.units.name} {listing(short)}. Leave out those units or those periods."
        )
    for name, values in design.extras.items():
        grid = values.to_numpy().reshape(panel.n_periods, -1)
        if (grid != grid[0]).any():
            raise ModelError(
                f"{name!r} changes within units. With an equation for each period, the robust "
                "covariance keeps a unit's periods together, so it must be constant."
            )


def same_effects(a: Design, b: Design) -> bool:
    """Whether the fixed effects of two designs on the same rows group them alike."""
    return all(
        any(
            (e.slope is None) == (f.slope is None)
            and nested(e.grouping.codes, f.grouping.codes)
            and nested(f.grouping.codes, e.grouping.codes)
            for f in other.fixed
        )
        for one, other in ((a, b), (b, a))
        for e in one.fixed
    )


def check_effects(models: Sequence[Model]) -> None:
    if not all(same_effects(models[0].design, model.design) for model in models[1:]):
        raise ModelError(
            "The equations of a system must have the same fixed effects, over the same groups of "
            "rows. Give each formula the same fe(), and write any others as C(...) regressors."
        )
    if models[0].errors.weights is not None and not all(map(keeps_effects, models)):
        raise ModelError(
            "With error='sar', SUR needs fixed effects that can be transformed away: those of "
            "units on a balanced panel with one W, and those of periods if all rows of W have the "
            "same sum, which islands prevent. Write the others as regressors, as in C(year)."
        )


def keeps_effects(model: Model) -> bool:
    """Whether the model's weights map the span of its dummies into itself."""
    lags = [lag for lag in (model.lag, model.errors.weights) if lag is not None]
    if not model.fixed or not lags:
        return True
    level = "time" not in model.fixed.roles or all(lag.row_sum is not None for lag in lags)
    return model.errors.separable and level


def feedback(system: System) -> list[tuple[int, int]]:
    """The equation and column of each regressor that is made from another response."""
    if system.by_period:
        return []
    recipes = [cast(StoredFormula, model.design.recipe) for model in system.models]
    sources = [recipe.model.response.variables for recipe in recipes]
    return [
        (g, j)
        for g, model in enumerate(system.models)
        for j, column in enumerate(model.design.columns)
        if any(source and source <= column.variables for source in sources[:g] + sources[g + 1 :])
    ]


def check_estimator(system: System, estimator: str, vcov: Vcov) -> None:
    for g, j in feedback(system):
        if j not in (design := system.models[g].design).endogenous:
            name = design.columns[j].name
            raise ModelError(
                f"{name!r} in the equation of {design.response!r} is made from another equation's "
                f"response, so it is endogenous. Instrument it, as in '... | {name} ~ z', and "
                "pass method='gm'."
            )
    if estimator == "ml" and system.instrumented:
        raise ModelError("Maximum likelihood takes no instruments. Pass SUR(estimator='gm').")
    if estimator == "gm" and system.models[0].fixed and not system.models[0].restricted:
        raise ModelError(
            "correction='none' belongs to the likelihood: moments always count the fixed "
            "effects. Leave it out."
        )
    if isinstance(vcov, QuasiML):
        raise ModelError("SUR has no vcov='qml'. Use vcov='classical' or 'robust'.")
    if system.by_period and isinstance(vcov, DriscollKraay):
        raise ModelError(
            "Driscoll-Kraay errors need many periods for each coefficient, and here each period "
            "is an equation. Use vcov='robust', or SpatialHAC(...)."
        )
    if not vcov.model_based and (system.filtered or (estimator == "ml" and system.lagged)):
        raise ModelError(
            "SUR has robust covariances for models without spatial errors, and with a spatial lag "
            "only under estimator='gm'. Use those, or vcov='classical'."
        )
