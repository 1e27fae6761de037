"""Wald and likelihood-ratio tests on fitted models."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.identification import irregular
from spatialpanel.estimators.model import Model
from spatialpanel.inference import HypothesisTest, chi_squared_test
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.results.restrictions import parse_restrictions


def wald_test(estimate: Estimate, restrictions: str | Sequence[str]) -> HypothesisTest:
    """(Rθ − q)′(R V R′)⁻¹(Rθ − q), against χ² with a degree of freedom for each restriction."""
    parts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not isinstance(parts, list | tuple) or not all(isinstance(part, str) for part in parts):
        raise ModelError('Write restrictions as text, such as "x1 = x2, W(x1) = 0".')
    text, names = ", ".join(parts), np.array([p.name for p in estimate.parameters])
    R, q = parse_restrictions(text, names.tolist())
    used = R.any(axis=0)
    if np.linalg.matrix_rank(R) < len(R):
        raise ModelError(
            f"The restrictions {text!r} repeat or contradict each other, or one holds no "
            "parameter. Remove the redundant one."
        )
    R, V = R[:, used], estimate.covariance[np.ix_(used, used)]
    if not np.isfinite(V).all():
        lost = names[used][~np.isfinite(V.diagonal())].tolist()
        raise ModelError(f"{listing(lost)} is not identified in this fit, so it cannot be tested.")
    statistic = quadratic_form(R @ estimate.values[used] - q, R @ V @ R.T)
    notes = tuple(
        f"{name} is on the boundary, where this distribution does not apply; use lr_test."
        for name in names[used]
        if name in estimate.boundary
    )
    null = text if "=" in text else f"{text} = 0"
    return chi_squared_test("Wald test", null, statistic, len(R), notes=notes)


def quadratic_form(gap: Floats, covariance: Floats) -> float:
    """gap′ covariance⁻¹ gap, whatever the scales of its entries."""
    scale = np.sqrt(covariance.diagonal())
    if scale.all():
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        if values[0] > 1e-13:
            return float(((vectors.T @ (gap / scale)) ** 2 / values).sum())
    raise ModelError(
        "The covariance of the restrictions is singular, as it is when there are more of them "
        "than clusters or periods. Test fewer at once."
    )


def lr_test(one: Estimate, other: Estimate) -> HypothesisTest:
    """Twice the gain in log-likelihood from the smaller of two nested fits to the larger."""
    if one.llf is None or other.llf is None:
        raise ModelError("A likelihood-ratio test needs two fits by maximum likelihood.")
    small, large = sorted((one, other), key=lambda estimate: estimate.n_parameters)
    _check_comparable(small.model, large.model)
    df = large.n_parameters - small.n_parameters
    if obstacle := _obstacle(small.model, large.model) or (
        "they have equally many parameters" if df == 0 else ""
    ):
        raise ModelError(f"The models are not nested: {obstacle}. Compare them by aic or bic.")
    statistic = 2 * (one.llf - other.llf) * (1 if large is one else -1)
    notes = []
    if statistic < -1e-5:
        notes.append("The larger model has the lower likelihood, so the test cannot reject.")
    if not large.covariance_name.startswith("classical"):
        notes.append("This test assumes independent, identically distributed normal innovations.")
    if large.model.fixed and large.model.design.dynamic:
        notes.append("These likelihoods keep the dynamic bias of order 1/T; prefer wald_test.")
    kept = {p.name for p in small.model.parameters}
    added = [p for p in large.model.parameters if p.name not in kept]
    components = large.model.errors.spec.spatial == "sec"
    variances = sum(p.role == "variance" or (components and p.name == "rho") for p in added)
    null = "the smaller model holds"
    if len(added) == df and all(p.name != "rho_mu" for p in added):
        null = " = ".join([*(p.name for p in added), "0"])
    statistic = 0.0 if abs(statistic) < 1e-5 and variances else statistic
    return chi_squared_test("Likelihood-ratio test", null, statistic, df, variances, tuple(notes))


def _check_comparable(small: Model, large: Model) -> None:
    a, b = small.design, large.design
    if not (np.array_equal(a.y, b.y) and np.array_equal(a.panel.unit, b.panel.unit)):
        raise ModelError(
            f"The two fits must share their response and rows, but one explains {a.response!r} "
            f"on {len(a.y):,} rows and the other {b.response!r} on {len(b.y):,}."
        )
    if not np.array_equal(small.weighted(a.y), large.weighted(b.y)):
        raise ModelError("The two fits must have the same observation weights.")
    forms = [d.common and (d.common.averaged, d.common.names, d.common.count) for d in (a, b)]
    if forms[0] != forms[1] or (a.common and not a.common.averaged and a.common.count is None):
        raise ModelError(
            "The two fits must have the same common factors, with their number given: a test of "
            "the factors themselves has no chi-squared distribution."
        )
    if small.n_effective != large.n_effective:
        raise ModelError(
            "correction='auto' transforms the fixed effects away, so fits with different effects "
            "or corrections have likelihoods of different data. Fit both with correction='none'."
        )


def _obstacle(small: Model, large: Model) -> str:
    """Why ``small`` is no special case of ``large``; empty if it is one."""
    design = small.design
    mine, theirs = small.errors, large.errors
    columns = [*design.X.T]
    for dummies in small.fixed.dummies:
        columns.append(dummies.matrix @ irregular(len(dummies.squares)))
    extra = {p.name for p in mine.parameters} - {p.name for p in theirs.parameters}
    if extra == {"rho"} and mine.spec.spatial == "sar" and large.lag and not small.lag:
        # Filtering an error model gives a Durbin model with common factors.
        assert mine.weights is not None
        if not _same(mine.weights.weights, large.lag.weights):
            return "they use different weights"
        columns += [large.lag.lag(column) for column in design.X.T]
    elif extra:
        return f"only the smaller has {listing(sorted(extra))}"
    elif mine.spec.spatial not in (None, theirs.spec.spatial):
        return "their error processes differ"
    elif (
        mine.weights and theirs.weights and not _same(mine.weights.weights, theirs.weights.weights)
    ):
        return "they use different weights for the errors"
    if small.lag and not (large.lag and _same(small.lag.weights, large.lag.weights)):
        return "the larger lacks the smaller's spatial lag of the response"
    placed = {e.grouping.name: e.spatial for e in large.design.random}
    for effect in design.random:
        there = placed.get(effect.grouping.name)
        if there not in (effect.spatial, "own") and (mine.spec.spatial or effect.spatial == "own"):
            return "their random effects relate differently to the error process"
    if columns and not _spans(large, np.column_stack(columns)):
        return "the larger lacks some of the smaller's regressors or fixed effects"
    return ""


def _same(a: PanelWeights, b: PanelWeights) -> bool:
    probe = irregular(int(a.starts[-1]))
    return bool(np.allclose(a.lag(probe), b.lag(probe), rtol=1e-10, atol=0.0))


def _spans(model: Model, columns: Floats) -> bool:
    basis = np.linalg.qr(model.fixed.demeaned(model.design.X))[0] if model.design.columns else None
    left = model.fixed.demeaned(columns)
    left = left if basis is None else left - basis @ (basis.T @ left)
    return bool((np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(columns, axis=0)).all())
