"""``DynamicML``: the settings for a dynamic model's likelihood, and what it refuses."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

from spatialpanel.errors import ModelError, check_flag, check_option
from spatialpanel.estimators.dynamic.stability import with_stability
from spatialpanel.estimators.dynamic.terms import dynamics
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov

_ESTIMATORS = (
    "auto",
    "analytic",
    "recentred",
    "jackknife",
    "unconditional",
    "mixed",
    "korniotis",
    "uncorrected",
)


@dataclass(frozen=True)
class DynamicML(Method):
    """Likelihood-based estimators for a model with a lag of its response.

    Parameters
    ----------
    estimator
        ``"analytic"``: quasi-ML less its large-T bias (Yu, de Jong and Lee; Lee and Yu).
        ``"recentred"``: the root of the scores less their exact mean, for any T or panel.
        ``"auto"``: the first where its theory applies, and else the second.
        ``"jackknife"``: the half-panel jackknife.
        ``"unconditional"``: Elhorst's ML on first differences, for short stationary panels.
        ``"mixed"``: the same, with ``lambda`` from the bias-corrected estimator.
        ``"korniotis"``: bias-corrected least squares, for a model without ``W(y)``.
        ``"uncorrected"``: the quasi-ML estimate that ``"analytic"`` starts from.
    separable
        Impose η = −τλ on the coefficient of ``W(lag(y))``.
    spatial_differences
        Fit the model multiplied by I − W, which removes a spatial unit root.
    """

    estimator: str = "auto"
    _: KW_ONLY
    separable: bool = False
    spatial_differences: bool = False

    def __post_init__(self) -> None:
        check_option("estimator", self.estimator, _ESTIMATORS)
        for name in ("separable", "spatial_differences"):
            check_flag(name, getattr(self, name))

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.dynamic.chart import Tie
        from spatialpanel.estimators.dynamic.choice import Choice
        from spatialpanel.estimators.dynamic.conditional import tied
        from spatialpanel.estimators.dynamic.differences import spatially_differenced

        _check_model(model, vcov)
        if model.correction == "none" and self.estimator != "auto":
            raise ModelError(
                f"correction='none' contradicts DynamicML({self.estimator!r}). Leave out one."
            )
        if self.spatial_differences:
            model = spatially_differenced(model)
        tie = Tie.of(dynamics(model.design)) if self.separable else None
        estimate = Choice(model, vcov, tie).estimate(self.estimator)
        if self.spatial_differences:
            note = (
                "The model is in spatial first differences, which equal an effect for each "
                "period and connected group of units."
            )
            estimate = replace(estimate, notes=(*estimate.notes, note))
        return with_stability(tied(estimate) if tie else estimate)


def _check_model(model: Model, vcov: Vcov) -> None:
    from spatialpanel.estimators.dynamic.choice import lasts
    from spatialpanel.estimators.dynamic.conditional import links_periods

    design = model.design
    if not design.dynamic:
        raise ModelError(
            f"DynamicML needs a lag of the response, such as lag({design.response}). For a static "
            "model use method='ml'."
        )
    if design.endogenous:
        raise ModelError("Maximum likelihood takes no instruments. Pass method='gmm'.")
    if model.errors.spec.serial and not (vcov.model_based or links_periods(model, vcov)):
        raise ModelError(
            "With AR(1) errors beside a lagged response, the scores of psi and of the lag are "
            "correlated across a unit's periods, which this vcov would miss. Use vcov='cluster', "
            "which allows for heteroskedasticity too."
        )
    for effect in design.random:
        if lasts(model, effect.grouping):
            name = effect.grouping.name
            raise ModelError(
                f"re({name}) cannot be used with a lag of the response: the first observations "
                f"hold the same effects, which would bias every estimate. Use fe({name}), which "
                "is valid for random effects too."
            )
