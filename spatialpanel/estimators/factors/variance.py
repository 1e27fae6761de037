"""The covariance of common slopes: the inverse information, or a sandwich around it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.factors.correction import Correction, diagonal, multiply
from spatialpanel.estimators.factors.peaks import Height, equilibrated
from spatialpanel.estimators.factors.surface import Point
from spatialpanel.estimators.robust.meat import meat
from spatialpanel.estimators.robust.settings import Dependence, QuasiML, Vcov
from spatialpanel.panel.codes import nested


def covariance(
    correction: Correction, found: Height, rows: float, vcov: Vcov
) -> tuple[Floats, str]:
    """The parameters' covariance and its name, for a likelihood that counts ``rows``."""
    surface, point, information = correction.surface, found.point, found.information
    values, vectors = equilibrated(information)
    if (values <= 1e-12).any():
        raise ModelError(
            "The parameters are not identified beside these common factors: the likelihood has "
            "no proper peak. A regressor that is constant over time or over units is itself "
            "like a factor; remove it, or use fewer factors."
        )
    bread = vectors / values @ vectors.T
    middle, name = information, "classical (observed information)"
    if not vcov.model_based:
        dependence = vcov.dependence(surface.model)
        middle, name = _kernel_meat(correction, point, rows, dependence), dependence.name
        if surface.model.correction == "auto":
            middle *= _lost_rows(correction, dependence)
    elif isinstance(vcov, QuasiML):
        middle = information + _cumulant_terms(correction, point)
        name = "quasi-ML sandwich (non-normal errors)"
    influence = surface.to_values @ bread
    out = influence @ middle @ influence.T
    return (out + out.T) / 2, name


def _kernel_meat(
    correction: Correction, point: Point, rows: float, dependence: Dependence
) -> Floats:
    """With σ² concentrated out, a score is Σ ε_i (z_i − cε_i)/σ², where c = z′ε/ε′ε.

    Its quadratic part has MGM, with M = I − CC′ in each period. Near a pole G itself is large
    along C, which adds nothing to the score but would count as variance in the rows' shares.
    """
    surface, sigma, x = correction.surface, np.sqrt(point.ssr / rows), point.x
    panel, C = surface.observed.panel, correction.lost(x) if surface.spatial else np.empty((0, 0))
    errors, c = point.errors[:, None] / sigma, point.score / point.ssr
    scores = errors * (point.regressors.T / sigma - errors * c)

    def kept(values: Floats) -> Floats:
        for column in C.T[:, :, None]:
            along = np.add.reduceat(column * values, panel.starts[:-1])
            values = values - column * along[panel.period]
        return values

    def form(j: int, values: Floats, flip: bool = False) -> Floats:
        return kept(multiply(surface, x, j, kept(values), flip))

    def symmetric(j: int, values: Floats) -> Floats:
        return form(j, values) + form(j, values, True) - 2 * c[j] * values

    for j, _ in surface.spatial:
        # z holds Gε, and `meat` wants each pair of rows split evenly between the two.
        turned, own = form(j, errors, True) - form(j, errors), diagonal(surface, x, j)
        if C.size:
            soaked = multiply(surface, x, j, C, True) + kept(multiply(surface, x, j, C))
            own = own - (C * soaked).sum(axis=1)
        scores[:, j] += (errors * turned)[:, 0] / 2 - (own - own.mean()) * rows / len(own)
    quadratic = [partial(symmetric, j) for j, _ in surface.spatial]
    plain = replace(surface.model, correction="none")
    return meat(plain, dependence, scores, errors[:, 0], quadratic)


def _lost_rows(correction: Correction, dependence: Dependence) -> float:
    """Make up for the degrees of freedom of loadings and factors that no cluster contains."""
    panel, factor = correction.surface.observed.panel, 1.0
    shares = (panel.unit, correction.share), (panel.period, correction.units / panel.n_units)
    for groups, share in shares:
        if not any(nested(groups, codes) for codes in dependence.clusters):
            factor /= share
    return factor


def _cumulant_terms(correction: Correction, point: Point) -> Floats:
    """κ4 Σ d_i² + 2κ3 Σ z_i d_i, where d is the centred diagonal of a score's form (Lee 2004).

    A residual keeps the share m of its own error, so its k-th cumulant is about m^k κ_k.
    """
    surface, rows = correction.surface, len(point.errors)
    kept, sigma = correction.rows / rows, np.sqrt(point.ssr / correction.rows)
    errors, d = point.errors / sigma, np.zeros_like(point.regressors)
    kurtosis = max((np.mean(errors**4) - 3 * kept**2) / kept**4, -2.0)
    limit = np.sqrt(kurtosis + 2.0)
    skewness = np.clip(np.mean(errors**3) / kept**3, -limit, limit)
    for j, _ in surface.spatial:
        own = diagonal(surface, point.x, j)
        d[j] = kept * (own - own.mean())
    cross = skewness * point.regressors @ d.T / sigma
    return kurtosis * d @ d.T + cross + cross.T
