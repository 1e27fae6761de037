"""The variance of the likelihood's scores under errors that are not normal (Lee 2004).

Write u = σ Σ_c F_c e_c, each source e_c being independent and identically distributed with
variance 1, skewness κ3 and excess kurtosis κ4. A score a′e + e′Me then has, beyond its variance
under normality, κ4 Σ_i M_ii² + 2κ3 Σ_i a_i M_ii from each source.
"""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.information import Information
from spatialpanel.estimators.likelihood import Solution
from spatialpanel.estimators.mixed import Mixed, Source
from spatialpanel.estimators.probes import is_exact, probe_count, signed_probes
from spatialpanel.estimators.probing import unit_colours
from spatialpanel.estimators.robust.meat import MOST_PROBES
from spatialpanel.estimators.robust.sandwich import (
    all_row_probes,
    instruments,
    solution_derivatives,
)
from spatialpanel.estimators.traces import Map


def quasi_meat(solution: Solution, found: Information) -> Floats:
    model, k = solution.model, len(solution.beta)
    if model.errors.process.dense:
        raise ModelError(
            "vcov='qml' needs errors made from independent draws, which DistanceDecay does not "
            "define. Use vcov='robust'."
        )
    derivatives = solution_derivatives(solution)
    if not derivatives:
        return found.variance
    sources = Mixed(model.errors.all_rows, solution.covariance.theta).sources()
    diagonals = [_diagonals(solution, source, derivatives) for source in sources]
    skewness, kurtosis = _cumulants(solution, sources, [2 * d[:, -1] for d in diagonals])
    linear = solution.project(instruments(solution, found)) / np.sqrt(solution.sigma2)
    total = found.variance.copy()
    for source, d, kappa3, kappa4 in zip(sources, diagonals, skewness, kurtosis, strict=True):
        cross = np.zeros_like(total)
        cross[: linear.shape[1], k:] = kappa3 * source.backward(linear).T @ d
        total += cross + cross.T
        total[k:, k:] += kappa4 * d.T @ d
    return total


def _diagonals(solution: Solution, source: Source, derivatives: list[Map]) -> Floats:
    """diag M on one source, a column for each of λ, θ and log σ²."""
    model = solution.model
    z = _probes(solution, source)
    spread = source.forward(z)
    projected = solution.project(spread)
    images = [solution.project(d(projected)) / 2 for d in derivatives[model.lag is not None :]]
    if model.lag is not None:
        images.insert(0, solution.project(model.lag.multiply(solution.lam, spread)))
    images.append(projected / 2)
    return np.column_stack([np.einsum("ij,ij->i", z, source.backward(v)) for v in images])


def _probes(solution: Solution, source: Source) -> Floats:
    model = solution.model
    panel = model.design.panel
    if source.size == panel.n_rows:
        return all_row_probes(solution)
    if is_exact(source.size, panel.n_rows):
        return np.eye(source.size)
    count = min(probe_count(panel.n_rows), MOST_PROBES)
    colours = np.arange(source.size, dtype=np.int64) % count
    if source.size == panel.n_units:
        colours = unit_colours(model, count)
    return signed_probes(colours, model.seed)


def _cumulants(
    solution: Solution, sources: list[Source], variances: list[Floats]
) -> tuple[Floats, Floats]:
    """Each source's κ3 and κ4, by the method of moments.

    The predicted draws ê_c = Σ_m (F_c′ΠF_m) e_m mix all sources. The r-th cumulants of their
    entries sum to Σ_m κ_rm Σ_ij (F_c′ΠF_m)_ij^r, where the sum over j is taken on a sample.
    """
    rows = solution.model.design.panel.n_rows
    mixing = np.zeros((2, len(sources), len(sources)))
    generator = np.random.default_rng(solution.model.seed)
    for m, origin in enumerate(sources):
        count = origin.size if is_exact(origin.size, rows) else min(probe_count(rows), origin.size)
        chosen = np.zeros((origin.size, count))
        chosen[generator.choice(origin.size, count, replace=False), np.arange(count)] = 1.0
        spread = solution.project(origin.forward(chosen))
        for c, source in enumerate(sources):
            entries = source.backward(spread)
            cubes = entries * entries * entries
            mixing[:, c, m] = np.array([cubes.sum(), (cubes * entries).sum()]) * origin.size / count
    scaled = solution.project(solution.residuals) / np.sqrt(solution.sigma2)
    draws = [source.backward(scaled) for source in sources]
    third = [(e**3).sum() for e in draws]
    fourth = [(e**4 - 3 * v**2).sum() for e, v in zip(draws, variances, strict=True)]
    # Two-period demeaning leaves symmetric residuals, and a zero variance leaves no draws:
    # such cumulants are not identified, do not enter the scores, and come out as zero.
    skewness, kurtosis = (
        np.linalg.lstsq(system + 1e-9 * np.eye(len(sources)), moments, rcond=None)[0]
        for system, moments in zip(mixing, (third, fourth), strict=True)
    )
    kurtosis = np.maximum(kurtosis, -2.0)
    limit = np.sqrt(kurtosis + 2.0)  # Every distribution has κ4 ≥ κ3² − 2.
    return np.clip(skewness, -limit, limit), kurtosis
