"""The estimator of models with ``csa()`` or ``factors()``, and what it refuses."""

from __future__ import annotations

from dataclasses import dataclass

from spatialpanel.errors import ModelError, check_option, check_whole, listing
from spatialpanel.estimators.dynamic.stability import with_stability
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors.number import CRITERIA
from spatialpanel.estimators.factors.observed import Observed
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.formula.design import Common


@dataclass(frozen=True)
class CommonFactors(Method):
    """Settings for a formula with ``csa()`` or ``factors()``.

    Parameters
    ----------
    slopes
        ``"common"``: all units share the slopes, and the fit is quasi-ML. ``"pooled"`` and
        ``"mean-group"``: Pesaran's CCE estimators of the mean of slopes that differ by unit,
        with his nonparametric standard errors.
    criterion
        How ``factors()`` chooses their number: Bai and Ng's ``"ic1"`` or ``"ic2"``, or Ahn and
        Horenstein's eigenvalue ratio ``"er"`` or growth ratio ``"gr"``.
    max_factors
        The most that it may choose. By default 8, or a third of the units or periods if less.
    """

    slopes: str = "common"
    criterion: str = "ic2"
    max_factors: int | None = None

    def __post_init__(self) -> None:
        check_option("slopes", self.slopes, ("common", "pooled", "mean-group"))
        check_option("criterion", self.criterion, CRITERIA)
        if self.max_factors is not None:
            check_whole("max_factors", self.max_factors, 1, truths=True)

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.factors.common_slopes import fit_chosen, fit_given
        from spatialpanel.estimators.factors.surface import Surface
        from spatialpanel.estimators.factors.unit_slopes import fit_cce

        common = model.design.common
        if common is None:
            raise ModelError(
                "CommonFactors needs csa() or factors() in the formula, as in 'y ~ x | csa()'."
            )
        chosen = not common.averaged and common.count is None
        if not chosen and (self.criterion != "ic2" or self.max_factors is not None):
            raise ModelError(
                f"criterion and max_factors choose the number in factors(), so {common.text} has "
                "no use for them."
            )
        _check_model(model, common)
        _check_panel(model, common)
        if self.slopes != "common":
            _check_cce(model, common, self.slopes, vcov)
        observed = Observed.of(model.design)
        if common.averaged and (short := observed.left < 1).any():
            units = observed.panel.units
            raise ModelError(
                f"{common.text} gives each unit {len(observed.names)} coefficients, which use up "
                f"all periods of {units.name} {listing(units[short])}. Leave out these units, or "
                "list fewer averages."
            )
        surface = Surface.build(model, observed)
        if self.slopes != "common":
            return with_stability(fit_cce(surface, self.slopes == "pooled"))
        if chosen:
            return with_stability(fit_chosen(surface, self.criterion, self.max_factors, vcov))
        return with_stability(fit_given(surface, common.count or 0, vcov))


def _check_model(model: Model, common: Common) -> None:
    design, spec = model.design, model.errors.spec
    others = [e.grouping.name for e in design.fixed if e.grouping.role == "other"]
    for found, what, advice in (
        (design.endogenous, "instruments", "Remove the last part of the formula."),
        (design.random, "random effects", "The loadings are fixed effects; use fe()."),
        (others, f"fixed effects for {listing(others)}", "Use those of units and periods."),
        (design.row_weights is not None, "observation weights", "Try vcov='robust'."),
        (spec.serial, "error='ar1'", "Add a lag of the response, or pass vcov='cluster'."),
        (spec.spatial not in (None, "sar"), "this error process", "Use error='sar'."),
        (not model.parameters, "a model without regressors", "Add one."),
    ):
        if found:
            raise ModelError(f"{common.text} cannot be combined with {what}. {advice}")
    if design.panel.n_units < 3:
        raise ModelError(f"{common.text} needs many units, and there are {design.panel.n_units}.")


def _check_panel(model: Model, common: Common) -> None:
    panel, errors = model.design.panel, model.errors.weights
    if not common.averaged:
        what, advice = common.text, "csa() allows that."
    elif errors is not None:
        what, advice = f"{common.text} with error='sar'", "Without it, that is allowed."
    elif "time" in model.fixed.roles:
        what, advice = f"{common.text} with time effects", "The averages can take their place."
    else:
        return
    if not panel.balanced:
        raise ModelError(
            f"{what} does not cover an unbalanced panel, and this one lacks "
            f"{panel.n_units * panel.n_periods - panel.n_rows:,} rows. {advice}"
        )
    if any(lag is not None and len(lag.filters) > 1 for lag in (model.lag, errors)):
        raise ModelError(f"{what} does not cover weights that vary over time. {advice}")


def _check_cce(model: Model, common: Common, slopes: str, vcov: Vcov) -> None:
    dynamic = model.design.dynamic
    for found, reason in (
        (not common.averaged, "is a CCE estimator, and needs csa() in place of factors()"),
        (
            model.lag is not None,
            f"rests on least squares for each unit, where W({model.design.response}) is endogenous",
        ),
        (
            model.errors.parameters,
            "has no error process, and its standard errors allow for spatial correlation already",
        ),
        ("time" in model.fixed.roles, "has the averages in place of time effects"),
        (type(vcov) is not Vcov, "has its own robust standard errors, and takes no vcov"),
        (
            slopes == "pooled" and dynamic and model.correction == "auto",
            "is inconsistent in a dynamic model if slopes differ, and has no bias correction. "
            "Choose slopes='mean-group', or pass correction='none'",
        ),
    ):
        if found:
            raise ModelError(
                f"slopes={slopes!r} {reason}. The default, slopes='common', allows it."
            )
