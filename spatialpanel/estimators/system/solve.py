"""From a system to its estimate, by either estimator."""

from __future__ import annotations

from spatialpanel.estimators.system.equations import System
from spatialpanel.estimators.system.estimate import Plan, SystemEstimate, report
from spatialpanel.estimators.system.ml import maximum_likelihood
from spatialpanel.estimators.system.scope import check_estimator
from spatialpanel.estimators.system.stages import three_stages


def solve(system: System, plan: Plan) -> SystemEstimate:
    check_estimator(system, plan.estimator, plan.vcov)
    if plan.estimator == "ml":
        return report(system, maximum_likelihood(system, plan.vcov), plan)
    return report(system, three_stages(system, plan.order, plan.instruments, plan.vcov), plan)
