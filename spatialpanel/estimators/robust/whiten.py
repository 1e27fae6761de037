"""ε = F⁻¹u with FF′ = Ω: the errors' innovations, which robust covariances are built on.

Filters and moving averages are undone exactly. What then remains of Ω, from random effects or a
process without a natural order, is removed by its symmetric root, which keeps each ε_i close to
row i. For plain random effects that is quasi-demeaning.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.gram import is_scalar, scalar
from spatialpanel.estimators.mixed import Mixed
from spatialpanel.estimators.probes import EXACT_ORDER
from spatialpanel.estimators.strata import Covariance

_TOLERANCE = 1e-7
_MAX_STEPS = 1_000


class Whitener:
    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance
        self._roots = {id(s.model): _inverse_root(s.model) for s in covariance.strata}

    def __call__(self, values: Floats) -> Floats:
        """F⁻¹ values."""
        covariance = self._covariance
        return covariance.each(
            lambda s, v: self._roots[id(s.model)](s.model.innovations(v)), covariance.serial(values)
        )

    def transposed(self, values: Floats) -> Floats:
        """F⁻ᵀ values."""
        out = self._covariance.each(
            lambda s, v: s.model.innovations(self._roots[id(s.model)](v), transpose=True), values
        )
        return self._covariance.serial(out, transpose=True)


def _inverse_root(mixed: Mixed) -> Callable[[Floats], Floats]:
    layer = mixed.layer
    if not layer.random and layer.process.invertible:
        return lambda values: values
    if is_scalar(layer) and all(term.role != "time" for term in layer.random):
        return lambda values: values / np.sqrt(scalar(mixed))

    def remaining(values: Floats) -> Floats:
        return mixed.unmix(mixed.inner(mixed.unmix(values, transpose=True)))

    if layer.space.dense or layer.space.size <= EXACT_ORDER:
        spectrum, vectors = np.linalg.eigh(remaining(np.eye(layer.space.size)))
        root = vectors / np.sqrt(spectrum) @ vectors.T
        return lambda values: root @ values
    return lambda values: lanczos_inverse_root(remaining, values)


def lanczos_inverse_root(matrix: Callable[[Floats], Floats], values: Floats) -> Floats:
    """A^(−1/2) values for a positive definite A, a column at a time but in step.

    The recurrence runs twice, first for the tridiagonal matrices and then to combine their
    bases, so that no basis is stored.
    """
    lengths = np.linalg.norm(values, axis=0)
    start = values / np.where(lengths > 0, lengths, 1.0)
    diagonal, beside = list[Floats](), [np.zeros(len(lengths))]
    previous, current = np.zeros_like(start), start
    pivot, residual = np.full(len(lengths), np.inf), np.ones(len(lengths))
    while residual.max() > _TOLERANCE and len(diagonal) < _MAX_STEPS:
        following = matrix(current) - beside[-1] * previous
        alpha = np.einsum("ij,ij->j", following, current)
        following -= alpha * current
        beta = np.linalg.norm(following, axis=0)
        # A column whose Krylov space is exhausted goes on with zeros, uncoupled from its past.
        alpha, beta = np.where(alpha > 0, alpha, 1.0), np.where(beta > 1e-12 * alpha, beta, 0.0)
        pivot = alpha - beside[-1] ** 2 / pivot
        residual *= np.abs(beta / pivot)  # that of conjugate gradients, which converges no faster
        diagonal.append(alpha)
        beside.append(beta)
        previous, current = current, following / np.where(beta > 0, beta, np.inf)
    weights = _first_columns(np.array(diagonal), np.array(beside[1:-1])) * lengths
    previous, current, out = np.zeros_like(start), start, weights[0] * start
    for step in range(1, len(diagonal)):
        following = matrix(current) - beside[step - 1] * previous
        following -= diagonal[step - 1] * current
        previous, current = current, following / np.where(beside[step] > 0, beside[step], np.inf)
        out += weights[step] * current
    return out


def _first_columns(diagonal: Floats, beside: Floats) -> Floats:
    """T^(−1/2) e₁ for each column's tridiagonal T."""
    from scipy.linalg import eigh_tridiagonal

    if len(diagonal) == 1:
        return diagonal**-0.5
    out = np.empty_like(diagonal)
    for j in range(diagonal.shape[1]):
        spectrum, vectors = eigh_tridiagonal(diagonal[:, j], beside[:, j], lapack_driver="stev")
        out[:, j] = vectors @ (vectors[0] / np.sqrt(spectrum))
    return out
