"""The estimate of a system."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    SpatialPanelWarning,
    listing,
    warn,
)
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.parts import label_text
from spatialpanel.estimators.robust.meat import meat
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.system.columns import Columns, Linear
from spatialpanel.estimators.system.equations import System
from spatialpanel.inference import HypothesisTest

#: A note for the summary, and the warning that goes with it, if any.
Alert = tuple[str, type[SpatialPanelWarning] | None]


@dataclass(frozen=True)
class Plan:
    """How a system is estimated; `SUR` has the meanings."""

    estimator: str
    order: int
    instruments: str
    vcov: Vcov


@dataclass(frozen=True, eq=False)
class SystemEstimate(Extended):
    """``residuals`` holds one equation after another, and ``sigma2`` is their mean variance."""

    reader: ClassVar[str | None] = "system"
    kind: ClassVar[str] = "a system of equations"

    system: System = field(kw_only=True)
    sigma: Floats = field(kw_only=True)  #: Σ
    plan: Plan = field(kw_only=True)

    @property
    def n_parameters(self) -> int:
        system, model = self.system, self.system.models[0]
        dummies = 0 if model.restricted else system.size * model.fixed.rank
        return len(self.values) + system.n_covariances + dummies

    @property
    def bic(self) -> float | None:
        penalty = self.n_parameters * float(np.log(self.system.size * self.system.n))
        return None if self.llf is None else penalty - 2.0 * self.llf

    def equation(self, g: int) -> Estimate:
        system = self.system
        label = label_text(system.parts.labels[g])
        note = f"This is equation {label} of a system of {system.size}, estimated with the others."
        residuals, sigma2 = self.residuals.reshape(system.size, -1)[g], float(self.sigma[g, g])
        notes = (note, *self.notes)
        return system.parts.extract(self, g, system.models[g], sigma2, residuals, notes=notes)


@dataclass(frozen=True, eq=False)
class Found:
    """What an estimator found, before anything is warned of."""

    method: str
    values: Floats
    covariance: Floats
    covariance_name: str
    sigma: Floats
    boundary: tuple[str, ...]
    tests: tuple[HypothesisTest, ...]
    alerts: tuple[Alert, ...]
    llf: float | None = None
    converged: bool = True


def sandwich(
    system: System, columns: Columns, estimator: Linear, innovations: Floats, vcov: Vcov
) -> tuple[Floats, str]:
    """A row's score adds up all its equations, so any correlation between them is allowed."""
    assert columns.basis is not None
    model, rows = system.models[0], columns.basis @ innovations
    terms = (columns.basis @ estimator.basis) * (rows @ estimator.mix)
    dependence = vcov.dependence(model)
    return meat(model, dependence, terms @ estimator.gain.T), dependence.name


def report(system: System, found: Found, plan: Plan) -> SystemEstimate:
    alerts = [*found.alerts, *_alerts(system, found)]
    for message, category in alerts:
        if category is not None:
            warn(message, category)
    caution = (
        () if plan.vcov.model_based else ("It assumes independent rows with equal variances.",)
    )
    return SystemEstimate(
        model=system.model,
        method=f"SUR {found.method}",
        values=found.values,
        covariance=found.covariance,
        covariance_name=found.covariance_name,
        sigma2=float(found.sigma.diagonal().mean()),
        residuals=system.residuals(found.values).ravel("F"),
        llf=found.llf,
        converged=found.converged,
        boundary=found.boundary,
        notes=tuple(message for message, _ in alerts),
        tests=tuple(replace(test, notes=caution) for test in found.tests),
        labels=system.parts.parameters,
        system=system,
        sigma=found.sigma,
        plan=plan,
    )


def _alerts(system: System, found: Found) -> list[Alert]:
    named = {p.name: j for j, p in enumerate(system.parts.parameters)}
    alerts: list[Alert] = [
        (
            f"{name} = {found.values[named[name]]:.6g} is at or beyond an end of its range, where "
            "its standard error and the usual tests do not apply.",
            BoundaryWarning,
        )
        for name in found.boundary
    ]
    if not found.converged:
        message = "The search did not converge, so these are not maximum-likelihood estimates."
        alerts.append((message, ConvergenceWarning))
    if lost := [name for name, j in named.items() if np.isinf(found.covariance[j, j])]:
        message = f"The likelihood is flat in {listing(lost)}, whose standard errors are infinite."
        alerts.append((message, InferenceWarning))
    if system.covariance == "free" and system.n < 10 * system.size:
        message = (
            f"The covariance of {system.size} equations rests on {system.n:,} rows. With fewer "
            "than ten for each equation, standard errors are too small and tests reject too often."
        )
        alerts.append((message, InferenceWarning))
    return alerts
