"""``RandomCoefficients``, and what it refuses."""

from __future__ import annotations

from dataclasses import dataclass

from spatialpanel.errors import ModelError, check_option, listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.linalg.memory import memory_limit

#: With a λ for each unit, the Hessian is a dense matrix of this order.
MOST_LAMBDAS = 4_000


@dataclass(frozen=True)
class RandomCoefficients(Method):
    """Each unit has its own coefficients and error variance; ``params`` are their means.

    With ``error="sar"`` the errors share one spatial process. With ``W(y)`` in the formula each
    unit has its own ``lambda`` too, by Aquaro, Bailey and Pesaran's quasi-ML. See
    ``Results.unit_params`` and ``Results.equality_test``.

    Parameters
    ----------
    estimator
        ``"swamy"``: GLS, which weights the units by their precision, and shrinks each unit's
        coefficients towards the mean. ``"mean-group"``: the plain mean of the units' estimates.
        ``"auto"``: the first, unless the formula has a spatial or time lag of the response.
    """

    estimator: str = "auto"

    def __post_init__(self) -> None:
        check_option("estimator", self.estimator, ("auto", "swamy", "mean-group"))

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.unitwise.fit import fit_units

        _check_model(model, vcov)
        dynamic = any(column.dynamic for column in model.design.columns)
        by_swamy = self.estimator == "swamy" or (
            self.estimator == "auto" and not (dynamic or model.lag)
        )
        if model.lag is not None:
            _check_lag(model, by_swamy)
        spatial = model.lag or model.errors.parameters
        if dynamic and model.correction == "auto" and (by_swamy or spatial):
            raise ModelError(
                "A lag of the response biases each unit's coefficients by order 1/T, and only the "
                "mean-group estimator without W(y) or spatial errors corrects that. If the panel "
                "is long, pass correction='none'."
            )
        return fit_units(model, by_swamy)


def _check_model(model: Model, vcov: Vcov) -> None:
    design, spec = model.design, model.errors.spec
    others = [e.grouping.name for e in design.fixed if e.grouping.role != "unit"]
    shocks = "For shocks that all units share, use csa() with CommonFactors(slopes='mean-group')."
    for found, what, advice in (
        (design.common, "common factors", "Use CommonFactors(slopes='mean-group')."),
        (design.endogenous, "instruments", "Remove the last part of the formula."),
        (design.random, "re()", "Each unit's Intercept is a random coefficient already."),
        (others, f"fixed effects for {listing(others)}", f"Use fe(unit) or trend(unit). {shocks}"),
        (spec.serial, "error='ar1'", "The mean-group errors allow for serial correlation already."),
        (spec.spatial not in (None, "sar"), "this error process", "Use error='sar'."),
        (
            type(vcov) is not Vcov,
            "vcov",
            "It has its own standard errors.",
        ),
        (not (design.columns or model.lag), "a model without regressors", "Add one."),
        (design.panel.n_periods < 2, "a cross-section", "See Regimes(...) and Expansion(...)."),
        (design.panel.n_units < 2, "a single unit", "Use method='ml'."),
    ):
        if found:
            raise ModelError(f"RandomCoefficients cannot be combined with {what}. {advice}")


def _check_lag(model: Model, by_swamy: bool) -> None:
    assert model.lag is not None
    lag, count = f"W({model.design.response})", model.design.panel.n_units
    if by_swamy:
        raise ModelError(
            f"Swamy's estimator rests on least squares for each unit, where {lag} is endogenous. "
            "Use RandomCoefficients('mean-group'), which gives each unit its own lambda."
        )
    if model.errors.parameters:
        raise ModelError(
            f"A lambda for each unit cannot be combined with error='sar'. Remove {lag} or the "
            "error process; Durbin terms such as W(x) can stand in for the latter."
        )
    # The impacts hold a few dense matrices for each distinct set of units and weights.
    if count > MOST_LAMBDAS or 48 * len(model.lag.filters) * count**2 > memory_limit():
        raise ModelError(
            f"A lambda for each unit needs dense matrices over the units, and is limited to "
            f"{MOST_LAMBDAS:,} units, or fewer if the units or weights change over time; the data "
            f"have {count:,}. Use Regimes(..., lag=True) for a lambda in each group of units."
        )
    if not model.lag.exact:
        raise ModelError(
            "A lambda for each unit has no approximate log-determinant. Use logdet='auto'."
        )
