"""Maximum likelihood, from a model to its estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    ModelError,
    SpatialPanelWarning,
    warn,
)
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.information import Information, information
from spatialpanel.estimators.likelihood import Solution, maximise
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.quasi import quasi_meat
from spatialpanel.estimators.robust.sandwich import kernel_meat
from spatialpanel.estimators.robust.settings import QuasiML, Vcov
from spatialpanel.progress import step


@dataclass(frozen=True)
class MaximumLikelihood(Method):
    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        if model.design.endogenous:
            raise ModelError("Maximum likelihood takes no instruments. Pass method='gm'.")
        return report(maximise(model), vcov)


def covariance(solution: Solution, found: Information, vcov: Vcov) -> tuple[Floats, str]:
    """The estimates' covariance, and its name."""
    if not vcov.model_based:
        dependence = vcov.dependence(solution.model)
        return found.covariance(kernel_meat(solution, found, dependence)), dependence.name
    if isinstance(vcov, QuasiML):
        return found.covariance(
            quasi_meat(solution, found)
        ), "quasi-ML sandwich (non-normal errors)"
    return found.covariance(), "classical (expected information)"


def report(solution: Solution, vcov: Vcov) -> Estimate:
    """The estimate at a peak. Whatever needs care is both warned of and kept for the summary."""
    model = solution.model
    step("standard errors")
    found = information(model, solution)
    matrix, name = covariance(solution, found, vcov)
    lam = [] if model.lag is None else [solution.lam]
    values = np.concatenate([solution.beta, lam, solution.theta])
    names = [p.name for p in model.parameters]
    alerts = _alerts(solution, dict(zip(names, values, strict=True)))
    alerts += [
        (
            f"{name} is not identified at these estimates: the likelihood is flat in it, and its "
            "standard error is infinite.",
            InferenceWarning,
        )
        for name, known in zip(names, found.identified, strict=True)
        if not known
    ]
    for message, category in alerts:
        warn(message, category)
    notes = [
        *(message for message, _ in alerts),
        *_rivals(solution),
        *approximation_notes(solution),
    ]
    if model.lag is not None and not vcov.model_based:
        notes.append(
            "Robust errors do not remove the bias that heteroskedasticity or omitted spatial "
            "correlation gives an ML estimate of lambda. Compare with method='gm'."
        )
    return Estimate(
        model=model,
        method="ML",
        values=values,
        covariance=matrix,
        covariance_name=name,
        sigma2=solution.sigma2,
        residuals=solution.residuals,
        llf=solution.llf,
        converged=solution.converged,
        boundary=solution.boundary,
        notes=tuple(notes),
    )


def _alerts(
    solution: Solution, values: dict[str, float]
) -> list[tuple[str, type[SpatialPanelWarning]]]:
    alerts: list[tuple[str, type[SpatialPanelWarning]]] = [
        (
            f"{name} = {values[name]:.6g} is on the boundary of its range, where its standard "
            "error and the usual tests do not apply.",
            BoundaryWarning,
        )
        for name in solution.boundary
    ]
    if not solution.converged:
        message = "The search did not converge, so these are not maximum-likelihood estimates."
        alerts.append((message, ConvergenceWarning))
    return alerts


def _rivals(solution: Solution) -> list[str]:
    model, notes = solution.model, []
    names = [p.name for p in model.parameters if p.role != "regressor"]
    for llf, lam, theta in solution.rivals:
        values = [*([] if model.lag is None else [lam]), *theta]
        place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(names, values, strict=True))
        notes.append(f"The likelihood has a lower peak ({llf:.3f}) at {place}.")
    return notes


def approximation_notes(solution: Solution) -> list[str]:
    model, notes = solution.model, []
    terms = [("lambda", model.lag, solution.lam)]
    if model.errors.spec.spatial == "sar":
        terms.append(("rho", model.errors.weights, solution.covariance.theta.rho))
    for name, lag, value in terms:
        if lag is not None and not lag.exact:
            error = sum(c * f.error(value) for c, f in zip(lag.counts, lag.filters, strict=True))
            method = next(f.method for f in lag.filters if not f.exact)
            notes.append(
                f"The log-determinant for {name} is approximate ({method}): its error in the "
                f"log-likelihood is at most {error:.2g}."
            )
    return notes
