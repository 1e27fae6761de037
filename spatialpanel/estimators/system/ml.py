"""Maximum likelihood, from a system to its estimates."""

from __future__ import annotations

from dataclasses import replace

from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.system.columns import Columns, Stacked
from spatialpanel.estimators.system.equations import System, precision_of
from spatialpanel.estimators.system.estimate import Alert, Found, sandwich
from spatialpanel.estimators.system.hypotheses import breusch_pagan, diagonal_ratio
from spatialpanel.estimators.system.information import covariance
from spatialpanel.estimators.system.likelihood import Solution, maximise
from spatialpanel.progress import step


def maximum_likelihood(system: System, vcov: Vcov) -> Found:
    step("reducing the rows")
    columns, free = (
        Columns.reduce(system, with_basis=not vcov.model_based),
        system.covariance == "free",
    )
    # The fit with uncorrelated equations is both the start and the null hypothesis of the tests.
    best = apart = maximise(replace(system, covariance="diagonal") if free else system, columns)
    tests = [breusch_pagan(system, apart.innovations)]
    if free:
        best = maximise(system, columns, apart.values)
        tests.append(diagonal_ratio(system, best.llf - apart.llf))
    if system.models[0].fixed and not system.models[0].restricted:
        tests = []  # They would count rows that the dummies have used up.
    step("standard errors")
    sigma = system.sigma(best.innovations)
    if vcov.model_based:
        matrix, name = covariance(system, best.values, sigma)[0], "classical (expected information)"
    else:
        regressors = [block[:, :-1] for block in columns.plain]
        stacked = Stacked(regressors, columns.places, len(best.values), columns.scale)
        gls = stacked.linear(precision_of(sigma))
        matrix, name = sandwich(system, columns, gls, best.innovations, vcov)
    return Found(
        method="ML",
        values=best.values,
        covariance=matrix,
        covariance_name=name,
        sigma=sigma,
        boundary=best.boundary,
        tests=tuple(tests),
        alerts=tuple(_notes(system, best)),
        llf=best.llf,
        converged=best.converged,
    )


def _notes(system: System, best: Solution) -> list[Alert]:
    first, notes = system.count("regressor"), []
    for llf, values in best.rivals:
        pairs = zip(system.parts.parameters[first:], values[first:], strict=True)
        place = ", ".join(f"{p.name} = {value:.4g}" for p, value in pairs)
        notes.append(f"The likelihood has a lower peak ({llf:.3f}) at {place}.")
    errors = [
        float(lag.total(lambda f, value=value: f.error(value)))  # type: ignore[misc]
        for g, model in enumerate(system.models)
        for lag, value in zip(
            (model.lag, model.errors.weights), system.unpack(best.values, g)[1:], strict=True
        )
        if lag is not None and not lag.exact
    ]
    if errors:
        notes.append(
            "The log-determinants are approximate: their error in the log-likelihood is at most "
            f"{sum(errors):.2g}."
        )
    return [(note, None) for note in notes]
