"""Likelihood-ratio tests with several spatial lags or estimated weights.

The spatial lags, decays and variance groups are compared here. The rest is left to the standard
test, on the two models without their lags.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.identification import irregular
from spatialpanel.estimators.lags.decays import users_of_weights
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.lags.family import GROUPS
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN
from spatialpanel.inference import HypothesisTest
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.results.testing import lr_test


def lags_lr_test(one: Estimate, other: Estimate) -> HypothesisTest:
    for estimate in (one, other):
        if isinstance(estimate, Extended) and not isinstance(estimate, LagsEstimate):
            estimate.refuse("lr_test()")
    small, large = sorted((one, other), key=lambda estimate: estimate.n_parameters)
    inner, inner_lags = _unfolded(small, None)
    comparable = np.array_equal(small.model.design.y, large.model.design.y)
    outer, outer_lags = _unfolded(large, _shared_decays(small, large) if comparable else None)
    test = lr_test(replace(small, model=inner), replace(large, model=outer))
    if not all(_is_combination(matrix, outer_lags) for matrix in inner_lags):
        raise _not_nested("the larger lacks one of the smaller's spatial lags of the response")
    if not _refines(_groups(large), _groups(small)):
        raise _not_nested("the larger lacks the smaller's variances by group")
    kept = {p.name for p in small.parameters}
    added = [p.name for p in large.parameters if p.name not in kept]
    zeros = len(added) == test.df and "rho_mu" not in added and not set(added) & _shapes(large)
    return replace(test, null=" = ".join([*added, "0"]) if zeros else "the smaller model holds")


def _not_nested(reason: str) -> ModelError:
    return ModelError(f"The models are not nested: {reason}. Compare them by aic or bic.")


def _shapes(estimate: Estimate) -> set[str]:
    """The names of κ, which no null hypothesis puts at zero."""
    count = len(estimate.split()[3]) if isinstance(estimate, LagsEstimate) else 0
    return {p.name for p in estimate.parameters[len(estimate.values) - count :]}


def _unfolded(estimate: Estimate, decays: Floats | None) -> tuple[Model, list[PanelWeights]]:
    """The model without its lags and with equal variances, and the lags' matrices."""
    if not isinstance(estimate, LagsEstimate):
        lag = estimate.model.lag
        return replace(estimate.model, lag=None), [] if lag is None else [lag.weights]
    family = estimate.family
    decays = estimate.split()[3][: family.n_decays] if decays is None else decays
    model = family.at(np.append(decays, np.ones(len(family.variances))))
    return model, family.matrices(model.design)


def _shared_decays(small: Estimate, large: Estimate) -> Floats | None:
    """The larger fit's decays at which it has the smaller's weights."""
    decays = large.family.decays if isinstance(large, LagsEstimate) else None
    own = small.family.decays if isinstance(small, LagsEstimate) else None
    if decays is None:
        if own is not None:
            raise _not_nested("only the smaller has estimated weights")
        return None
    if isinstance(small, LagsEstimate) and own is not None:
        known = {user: float(small.split()[3][own.slot(user) or 0]) for user in own.users}
    else:
        design, errors = small.model.design, small.model.errors
        lagged = isinstance(small, LagsEstimate) and MAIN in {a.key for a in small.family.lags}
        design = replace(design, spatial_lag=design.spatial_lag or lagged)
        users = users_of_weights(design, errors.weights is not None)[0]
        matrices = {user: design.weights.get(MAIN) for user in users}
        if errors.weights is not None:
            matrices[users[-1]] = errors.weights.weights
        known = {user: decays.links.decay_of(w) for user, w in matrices.items() if w is not None}
    found = []
    for slot, parameter in enumerate(decays.parameters):
        values = [value for user, value in known.items() if decays.slot(user) == slot]
        if not values:
            raise ModelError(
                f"The smaller model has no term that {parameter.name} acts through, so the decay "
                "is not identified under it and the statistic is not chi-squared (Davies 1977). "
                "Test with given weights, or compare the fits by aic or bic."
            )
        if not values[0] > 0:
            raise _not_nested("no decay gives the smaller's weights")
        found.append(values[0])
    return np.array(found)


def _is_combination(matrix: PanelWeights, others: list[PanelWeights]) -> bool:
    if not others:
        return False
    probe = irregular(int(matrix.starts[-1]))
    image, basis = matrix.lag(probe), np.column_stack([w.lag(probe) for w in others])
    gap = image - basis @ np.linalg.lstsq(basis, image, rcond=None)[0]
    return bool(np.linalg.norm(gap) <= 1e-8 * np.linalg.norm(image))


def _groups(estimate: Estimate) -> Floats:
    if isinstance(estimate, LagsEstimate) and estimate.family.variances:
        return np.asarray(estimate.family.source.extras[GROUPS], dtype=float)
    return np.zeros(estimate.model.design.panel.n_rows)


def _refines(fine: Floats, coarse: Floats) -> bool:
    return len(np.unique(fine * (coarse.max() + 1) + coarse)) == len(np.unique(fine))
