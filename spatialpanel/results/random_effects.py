"""Predicted random effects (Henderson 1975), with the standard errors of prediction.

If one effect adds σ²Ω_s to the covariance and Z̄ averages over the rows of each level, the
prediction is Z̄Ω_sΠ(y − λWy − Xβ) and its error has covariance σ²Z̄(Ω_s − Ω_sΠΩ_s)Z̄′.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.strata import Covariance
from spatialpanel.inference import check_alpha, inference_frame
from spatialpanel.results.diagonals import IDENTITY, Cells, Operator, product_diagonal
from spatialpanel.results.effects import effect_labels
from spatialpanel.results.fitted import Fitted


def random_effects(estimate: Estimate, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    groupings = [effect.grouping for effect in estimate.model.design.random]
    if not groupings:
        raise ModelError("The model has no random effects; add them as in 'y ~ x | re(unit)'.")
    fit = Fitted(estimate)
    values, variance = np.hstack([_predicted(fit, slot) for slot in range(len(groupings))])
    frame = inference_frame(values, np.sqrt(np.maximum(variance, 0.0)), alpha)
    frame.index = effect_labels([(g.name, g.levels) for g in groupings])
    return frame


def _component(fit: Fitted, slot: int) -> Operator:
    """Ω_s. Ω is linear in the φs, and the difference is taken at 1 to keep its digits."""
    errors = fit.model.errors
    theta = errors.unpack(fit.estimate.theta)
    with_it, without = (
        Covariance(errors.layout, replace(theta, phi=tuple(on * np.eye(len(theta.phi))[slot])))
        for on in (1.0, 0.0)
    )
    return Operator.symmetric(lambda v: theta.phi[slot] * (with_it.apply(v) - without.apply(v)))


def _predicted(fit: Fitted, slot: int) -> Floats:
    """The predictions above their variances."""
    model, grouping = fit.model, fit.model.design.random[slot].grouping
    codes, count = grouping.codes, len(grouping.levels)
    mean = Operator.of(indicators(codes, count, 1.0 / np.bincount(codes)[codes]).T)

    def carried(at: Fitted) -> Floats:
        return mean(_component(at, slot)(at.pi(at.columns())))

    own, found = _component(fit, slot), carried(fit)
    left = mean @ own @ (IDENTITY - fit.pi @ own) @ mean.T
    cells = Cells.levels(model, count, grouping.role == "unit")
    noise = product_diagonal(IDENTITY, left, count, cells, len(codes), model.seed)
    estimation = fit.variance(found[:, -1], -found[:, :-1], lambda at: carried(at)[:, -1])
    return np.array([found[:, -1], fit.estimate.sigma2 * noise + estimation])
