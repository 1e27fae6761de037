"""From an estimator's numbers to the ``Estimate``, with what needs care."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    SpatialPanelWarning,
    warn,
)
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.inference import HypothesisTest


@dataclass(frozen=True, eq=False)
class Found:
    """Estimates in the order of ``Rows.order``, then θ."""

    method: str
    values: Floats
    covariance: Floats
    covariance_name: str
    sigma2: float
    residuals: Floats  #: scaled as the rows are
    tests: Sequence[HypothesisTest]
    notes: Sequence[str]
    at_edge: Sequence[str] = ()  #: the parameters that the search left at an end of their range
    negative: dict[str, float] = field(default_factory=dict)  #: variance ratios, set to zero
    converged: bool = True
    entangled: bool = False  #: the robust quadratic moments hold only roughly


def report(rows: Rows, found: Found) -> Estimate:
    model = rows.model
    back = np.argsort([*rows.order, *range(len(rows.order), len(found.values))]).astype(int)
    values = found.values[back]
    named = {p.name: float(v) for p, v in zip(model.parameters, values, strict=True)}
    edges = {
        name: f"{name} = {named[name]:.6g} is on the boundary of its range: the moments point "
        "beyond it, and its standard error and the usual tests do not apply."
        for name in found.at_edge
    }
    for name, ratio in found.negative.items():
        edges[name] = (
            f"The moments give a negative variance, {name} = {ratio:.4g}, so it was set to zero. "
            "There is no sign of these effects, and the usual tests of it do not apply."
        )
    if model.lag is not None:
        lower, upper = model.lag.bounds_around(np.array([named["lambda"]]))
        if not lower < named["lambda"] < upper:
            edges["lambda"] = (
                f"lambda = {named['lambda']:.6g} is outside its range ({lower:.6g}, {upper:.6g}), "
                "where the model has no stable solution and impacts have no meaning. Check the "
                "instruments, or use GM(quadratic=True) or method='ml'."
            )
    alerts: list[tuple[str, type[SpatialPanelWarning]]]
    alerts = [(message, BoundaryWarning) for message in edges.values()]
    if not found.converged:
        alerts.append(("The search for the moments' minimum did not converge.", ConvergenceWarning))
    if found.entangled:
        message = (
            "Removing these fixed effects mixes the errors of different units, so the quadratic "
            "moments and their standard errors are only partly robust to heteroskedasticity. "
            "They are fully robust with unit and period effects, given a balanced panel and a "
            "constant W if the errors are spatial."
        )
        alerts.append((message, InferenceWarning))
    for message, category in alerts:
        warn(message, category)
    covariance = found.covariance[np.ix_(back, back)]
    return Estimate(
        model=model,
        method=found.method,
        values=values,
        covariance=(covariance + covariance.T) / 2,
        covariance_name=found.covariance_name,
        sigma2=found.sigma2,
        residuals=rows.scaled(found.residuals, -1),
        converged=found.converged,
        boundary=tuple(edges),
        notes=(*(message for message, _ in alerts), *found.notes),
        tests=tuple(found.tests),
    )
