"""The settings of ``method="gm"``."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

from spatialpanel.errors import ModelError, check_flag, check_option, check_whole
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Cluster, Dependence, Robust, Vcov

_HIGHEST_ORDER = 10


@dataclass(frozen=True)
class GM(Method):
    """Instrumental variables and generalised moments. ``method="gm"`` is ``GM()``.

    Parameters
    ----------
    estimator
        With random effects, ``"ec2sls"``, ``"g2sls"`` or ``"between"``; with fixed unit effects,
        ``"within"``. ``"auto"`` follows the formula, and takes EC2SLS for random effects.
    weighting
        Of the moments for ``rho`` and the variances: Kapoor, Kelejian and Prucha's
        ``"initial"``, ``"partial"`` or ``"full"``. ``"auto"`` is ``"initial"``, as in splm, and
        ``"full"`` with a robust ``vcov``.
    order
        The instruments for the spatial lag are WX, ..., W^order X.
    lag_instruments
        Also use those lags of the formula's excluded instruments.
    quadratic
        Estimate all parameters together, with quadratic moments beside the instruments (Lin and
        Lee). ``lambda`` is then identified even if the regressors are weak or absent.
    count_effects
        Take the fixed effects off the residual degrees of freedom. False reproduces splm, whose
        standard errors are then too small.
    """

    estimator: str = "auto"
    _: KW_ONLY
    weighting: str = "auto"
    order: int = 2
    lag_instruments: bool = False
    quadratic: bool = False
    count_effects: bool = True

    def __post_init__(self) -> None:
        check_option("estimator", self.estimator, ("auto", "within", "between", "g2sls", "ec2sls"))
        check_option("weighting", self.weighting, ("auto", "initial", "partial", "full"))
        check_whole("order", self.order, 1, _HIGHEST_ORDER)
        for name in ("lag_instruments", "quadratic", "count_effects"):
            check_flag(name, getattr(self, name))
        if self.quadratic and (self.weighting not in ("auto", "full") or not self.count_effects):
            raise ModelError(
                "GM(quadratic=True) always weights its moments in full and counts the effects. "
                "Leave weighting and count_effects out."
            )

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.moments import instruments, scope
        from spatialpanel.estimators.moments.components import estimate_components
        from spatialpanel.estimators.moments.joint import joint
        from spatialpanel.estimators.moments.regress import Data
        from spatialpanel.estimators.moments.report import report
        from spatialpanel.estimators.moments.rows import Rows
        from spatialpanel.estimators.moments.stepwise import stepwise

        scope.check_model(model, vcov)
        scope.check_estimator(model, self.estimator)
        if self.quadratic:
            scope.check_quadratic(model)
        # Moments have no incidental-parameter bias, so the correction only counts rows.
        rows = Rows(replace(model, correction="auto" if self.count_effects else "none"))
        dependence = _dependence(model, vcov)
        data = Data(rows, instruments.excluded(rows, self.order, self.lag_instruments))
        if self.quadratic:
            return report(rows, joint(data, dependence))
        robust, weighting, estimator = dependence is not None, self.weighting, self.estimator
        if weighting == "auto":
            weighting = "full" if robust else "initial"
        if estimator == "auto" and model.design.random:
            estimator = "ec2sls"
        components = None
        if model.errors.parameters:
            components = estimate_components(data, weighting, robust)
        return report(rows, stepwise(data, components, estimator, dependence))


def _dependence(model: Model, vcov: Vcov) -> Dependence | None:
    if vcov.model_based:
        return None
    # With unequal variances no one quasi-demeaning makes a unit's rows independent.
    if model.design.random and isinstance(vcov, Robust):
        vcov = Cluster()
    return vcov.dependence(model)
