"""Maximum likelihood for a `Family`, from its model to its estimate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    ModelError,
    SpatialPanelWarning,
    listing,
    warn,
)
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.identification import check_lag
from spatialpanel.estimators.lags.decays import ERRORS, RESPONSE
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.lags.family import GROUPS, Family, Lag
from spatialpanel.estimators.lags.information import Scores
from spatialpanel.estimators.lags.search import Solution, maximise
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.robust.settings import QuasiML, Vcov
from spatialpanel.formula.design import Design
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.progress import step

Alert = tuple[str, type[SpatialPanelWarning]]


def fit_lags(
    model: Model,
    vcov: Vcov,
    lags: Mapping[Parameter, PanelWeights],
    groups: Integers | None = None,
    variances: Sequence[Parameter] = (),
) -> LagsEstimate:
    """Fit ``model`` with these lags in place of its own; the package's docstring has details."""
    plain = replace(model, design=replace(model.design, spatial_lag=False), lag=None)
    return LagsML(family_of(model, lags, groups, variances)).estimate(plain, vcov)


def family_of(
    model: Model,
    lags: Mapping[Parameter, PanelWeights],
    groups: Integers | None,
    variances: Sequence[Parameter],
) -> Family:
    design = replace(model.design, spatial_lag=False)
    weights = {**design.weights, **{p.name: matrix for p, matrix in lags.items()}}
    source, fixed = replace(design, weights=weights), model.fixed
    if variances:
        assert groups is not None and groups.max() == len(variances)
        given = np.ones(len(groups)) if design.row_weights is None else design.row_weights
        extras = {**design.extras, GROUPS: pd.Series(groups)}
        source = replace(source, extras=extras, row_weights=given)
        fixed = FixedEffects(design.fixed, design.panel, given)
    errors = replace(model.errors, design=source, fixed=fixed)
    base = replace(model, design=source, fixed=fixed, lag=None, errors=errors)
    named = tuple(Lag(p, p.name, f"the lag of {p.name}") for p in lags)
    return Family(source, base, named, variances=tuple(variances))


@dataclass(frozen=True, eq=False)
class LagsML(Method):
    """The ``model`` that it is given supplies the response, on the family's rows."""

    family: Family

    def estimate(self, model: Model, vcov: Vcov) -> LagsEstimate:
        family = with_response(self.family, model)
        if family.source.endogenous:
            raise ModelError("Maximum likelihood takes no instruments. Pass method='gm'.")
        if isinstance(vcov, QuasiML):
            raise ModelError(
                "vcov='qml' is for one spatial lag with given weights and one variance. Use "
                "vcov='robust', which allows for errors that are not normal too."
            )
        solution = maximise(family)
        step("standard errors")
        scores = Scores(solution)
        found, meat, name = scores.information(), None, "classical (expected information)"
        if not vcov.model_based:
            dependence = vcov.dependence(solution.model)
            meat, name = scores.robust(dependence), dependence.name
        values, covariance = np.append(solution.beta, solution.values), found.covariance(meat)
        # With λ and ρ both at a pole that period effects cancel, rounding is all that is left.
        lost = covariance.diagonal() < 0
        covariance[lost] = covariance[:, lost] = 0.0
        covariance[lost, lost] = np.inf
        alerts = [*_alerts(solution, covariance), *_doubts(solution, values, covariance)]
        for message, category in alerts:
            warn(message, category)
        notes = [*(message for message, _ in alerts), *_remarks(solution)]
        if family.lags and not vcov.model_based:
            notes.append(
                "Robust errors do not remove the bias that heteroskedasticity or omitted spatial "
                "correlation gives ML estimates of the spatial lags."
            )
        shown = replace(solution.model, lag=None) if family.decays else model
        return LagsEstimate(
            model=shown,
            method="ML",
            values=values,
            covariance=covariance,
            covariance_name=name,
            sigma2=solution.sigma2,
            residuals=solution.residuals,
            llf=solution.llf,
            converged=solution.converged,
            boundary=solution.boundary,
            notes=tuple(notes),
            labels=family.parameters,
            family=family,
        )


def with_response(family: Family, model: Model) -> Family:
    """The family with the response of ``model``, checked."""
    source, base, y = family.source, family.base, model.design.y
    if not np.array_equal(model.design.panel.unit, source.panel.unit):
        raise ModelError("This fit's weights belong to its own rows. Call fit for other data.")
    check_static(source)
    for lag, matrix in zip(family.lags, family.matrices(base.design), strict=True):
        check_lag(lag.parameter.name, matrix, base.fixed)
    base = replace(base, design=replace(base.design, y=y))
    return replace(family, source=replace(source, y=y), base=base)


def check_static(design: Design) -> None:
    what = "Several spatial lags, estimated weights and variances by group"
    if dynamic := [column.name for column in design.columns if column.dynamic]:
        raise ModelError(
            f"{what} are for static models, and {listing(dynamic)} is made from the response's "
            "past. The stability conditions and bias corrections here need one given W."
        )
    if design.common is not None:
        raise ModelError(f"{what} cannot be combined with {design.common.text}. Use fe() or re().")


def _alerts(solution: Solution, covariance: Floats) -> Iterator[Alert]:
    k = len(solution.beta)
    parameters, variances = solution.family.parameters[k:], covariance.diagonal()[k:]
    for p, value, variance in zip(parameters, solution.values, variances, strict=True):
        if p.name in solution.boundary:
            message = f"{p.name} = {value:.6g} is on the boundary of its range, where its "
            yield message + "standard error and the usual tests do not apply.", BoundaryWarning
        if np.isinf(variance):
            message = f"{p.name} is not identified at these estimates: the likelihood is flat "
            yield message + "in it, and its standard error is infinite.", InferenceWarning
    if not solution.converged:
        message = "The search did not converge, so these are not maximum-likelihood estimates."
        yield message, ConvergenceWarning


def _doubts(solution: Solution, values: Floats, covariance: Floats) -> Iterator[Alert]:
    """A decay is identified only through coefficients that are not zero (Davies 1977)."""
    from scipy.special import chdtri

    family, decays, k = solution.family, solution.family.decays, len(solution.beta)
    if decays is None:
        return
    users = [*decays.column_users, *[None] * len(solution.values)]
    for j, p in enumerate(family.parameters[k:], start=k):
        users[j] = p.name if p.name in (RESPONSE, ERRORS) else None
    first = len(values) - len(family.variances) - family.n_decays
    for slot, parameter in enumerate(decays.parameters):
        j, at = first + slot, [i for i, user in enumerate(users) if decays.slot(user) == slot]
        block = covariance[np.ix_(at, at)]
        if parameter.name in solution.boundary or np.isinf([*block.flat, covariance[j, j]]).any():
            continue
        if values[at] @ np.linalg.lstsq(block, values[at], rcond=None)[0] < chdtri(len(at), 0.05):
            names = listing([family.parameters[i].name for i in at])
            reason = f"it acts only through {names}, for which zero cannot be rejected"
        elif covariance[j, j] > values[j] ** 2:
            reason = "its standard error exceeds its estimate"
        else:
            continue
        advice = "Do not rely on the normal intervals; compare fits with given weights."
        yield f"{parameter.name} is barely identified: {reason}. {advice}", InferenceWarning


def _remarks(solution: Solution) -> Iterator[str]:
    parameters = solution.family.parameters[len(solution.beta) :]
    for llf, values in solution.rivals:
        place = ", ".join(f"{p.name} = {v:.4g}" for p, v in zip(parameters, values, strict=True))
        yield f"The likelihood has a lower peak ({llf:.3f}) at {place}."
    errors = solution.model.errors
    given = solution.family.slot(ERRORS) is None and errors.spec.spatial == "sar"
    if given and errors.weights is not None and not errors.weights.exact:
        yield "The log-determinant for rho is approximate, because its factor would be too large."
