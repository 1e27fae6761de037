"""The settings of a system of equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from spatialpanel.errors import ModelError, check_option
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.ml import MaximumLikelihood
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.progress import watching

if TYPE_CHECKING:
    from spatialpanel.estimators.system.equations import System


@dataclass(frozen=True)
class SUR(Method):
    """Seemingly unrelated regressions: an equation for each period, or for each of several
    formulas, with errors that are correlated between the equations.

    Parameters
    ----------
    estimator
        ``"ml"``, or ``"gm"`` for three-stage least squares with moments for spatial errors.
    equal
        What the equations share: regressors by name, ``"lambda"``, ``"rho"``, ``"slopes"`` (the
        regressors but the intercept) or ``"all"``; or a list of these.
    covariance
        Between the equations: ``"free"``, ``"diagonal"``, or ``"scalar"`` for one variance.
    order
        With ``"gm"``, the instruments for the spatial lag are WX, ..., W^order X.
    instruments
        With ``"gm"``, each equation has its ``"own"``, or ``"all"`` those of the system.
        ``"spreg"`` reproduces that package, whose estimator is not consistent in general.
    """

    estimator: str = "ml"
    _: KW_ONLY
    equal: str | Sequence[str] = ()
    covariance: str = "free"
    order: int = 2
    instruments: str = "own"

    def __post_init__(self) -> None:
        check_option("estimator", self.estimator, ("ml", "gm"))
        check_option("covariance", self.covariance, ("free", "diagonal", "scalar"))
        check_option("instruments", self.instruments, ("own", "all", "spreg"))
        GM(order=self.order)  # checks it
        words = (self.equal,) if isinstance(self.equal, str) else self.equal
        if not isinstance(words, list | tuple) or not all(isinstance(w, str) for w in words):
            raise ModelError(f"equal={self.equal!r} must name terms, as in ('slopes', 'lambda').")
        object.__setattr__(self, "equal", tuple(words))
        if self.estimator == "ml" and (self.order, self.instruments) != (
            SUR.order,
            SUR.instruments,
        ):
            raise ModelError("order= and instruments= go with SUR(estimator='gm').")

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.system.build import by_period

        return self._solve(by_period(model, self.equal, self.covariance), vcov)

    def _solve(self, system: System, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.system.estimate import Plan
        from spatialpanel.estimators.system.solve import solve

        if self.order != SUR.order and not system.lagged:
            raise ModelError("order= is for the instruments of a spatial lag, and there is none.")
        if self.instruments != SUR.instruments and not (system.lagged or system.instrumented):
            raise ModelError("No equation has an endogenous regressor. Leave instruments= out.")
        return solve(system, Plan(self.estimator, int(self.order), self.instruments, vcov))


def fit_system(call: Call, method: Method) -> Estimate:
    """One formula gives an equation for each period, and several give one each."""
    from spatialpanel.estimators.system.build import by_response

    settings = _settings(method)
    if not isinstance(call.formula, list | tuple | Mapping):
        return settings.fit(call.model(), call.vcov)
    system = by_response(call, settings.equal, settings.covariance)
    with watching():
        return settings._solve(system, call.vcov)


def _settings(method: Method) -> SUR:
    if isinstance(method, SUR):
        return method
    if type(method) is MaximumLikelihood:
        return SUR()
    if isinstance(method, GM) and method == GM(order=method.order):
        return SUR("gm", order=method.order)
    raise ModelError(
        f"Several formulas are fitted by method='ml', 'gm' or SUR(...), and not by {method!r}."
    )
