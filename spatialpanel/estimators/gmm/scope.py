"""What dynamic GMM cannot fit, refused with the reason."""

from __future__ import annotations

from spatialpanel.errors import ModelError
from spatialpanel.estimators.gmm.settings import GMM
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Cluster, Robust, Vcov


def check_scope(model: Model, settings: GMM, vcov: Vcov) -> None:
    design, panel = model.design, model.design.panel
    plain = all(e.slope is None and e.grouping.role != "other" for e in design.fixed)
    if panel.periods.name is None or not panel.ordered:
        raise ModelError(
            "method='gmm' needs a panel whose periods have an order. Pass index=(unit, time), "
            "with numbers, dates or an ordered categorical for time."
        )
    if design.random or not plain or "unit" not in model.fixed.roles:
        unit, time = panel.units.name, panel.periods.name
        raise ModelError(
            f"method='gmm' removes unit effects, and period effects if asked: write | fe({unit}) "
            f"or | fe({unit}, {time}). It takes no random effects, trends or further groupings; "
            "enter those as regressors with C()."
        )
    if not design.columns and not design.spatial_lag:
        raise ModelError("The formula has no regressor for method='gmm' to estimate.")
    if design.row_weights is not None:
        raise ModelError(
            "method='gmm' takes no observation weights: its second step weights the moments "
            "for any heteroskedasticity."
        )
    if settings.quadratic and not design.spatial_lag:
        raise ModelError(
            "quadratic=True adds moments for lambda, but the formula has no W(response)."
        )
    _check_vcov(vcov, str(panel.units.name))
    _check_errors(model, settings)


def _check_vcov(vcov: Vcov, unit: str) -> None:
    by_unit = isinstance(vcov, Cluster) and vcov.columns in ((), (unit,))
    if not (by_unit or type(vcov) in (Vcov, Robust)):
        raise ModelError(
            f"method='gmm' does not take vcov={type(vcov).__name__}: its weights, standard errors "
            f"and tests all rest on moments clustered by {unit!r}. Leave vcov out; for dependence "
            "between units, add period effects or error='sar'."
        )


def _check_errors(model: Model, settings: GMM) -> None:
    spec, weights = model.errors.spec, model.design.error_weights
    if spec.serial:
        raise ModelError(
            "method='gmm' does not take error='ar1', under which no lag of the response is a "
            "valid instrument. Add one more lag of the response and of the regressors instead."
        )
    if spec.spatial is None:
        return
    if spec.spatial != "sar":
        raise ModelError(f"method='gmm' takes error='sar', but not error={spec.spatial!r}.")
    if settings.kind == "system":
        raise ModelError(
            "System GMM does not take error='sar': the filter would spread each unit's effect "
            "over its neighbours' level equations. Use kind='difference' or 'orthogonal'."
        )
    if settings.quadratic:
        raise ModelError(
            "quadratic=True does not go with error='sar', where those moments estimate rho."
        )
    if weights is None or not model.design.panel.balanced or len(weights.blocks) > 1:
        raise ModelError(
            "method='gmm' with error='sar' needs a balanced panel and error weights that are "
            "constant in time; otherwise the filtered unit effects do not difference out."
        )
