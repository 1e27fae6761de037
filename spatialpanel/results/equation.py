"""The fitted level equation, as impacts and forecasts use it:

    z_t = δ W z_t + Σ_k (τ_k I + η_k W) z_{t−k} + X_t β + ...

Its coefficients are kept as one vector (δ, τ_1..τ_p, η_1..η_p). A static model has p = 0.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import InferenceWarning, ModelError, warn
from spatialpanel.estimators.dynamic.roots import Roots, largest_root, main_lag
from spatialpanel.estimators.dynamic.stability import stability
from spatialpanel.estimators.dynamic.terms import Dynamics, dynamics
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.linalg import SpatialFilter
from spatialpanel.linalg.similarity import symmetrise

#: Up to this many units, complex eigenvalues are all computed.
_DENSE = 1_500


def is_dynamic(estimate: Estimate) -> bool:
    return estimate.model.design.dynamic


class Equation:
    """γ, the parameters at ``positions``, gives the coefficients through a constant Jacobian."""

    def __init__(self, estimate: Estimate) -> None:
        model, none = estimate.model, np.zeros(0, dtype=np.int64)
        lam = None if model.lag is None else len(estimate.beta)
        terms = Dynamics(none, none > 0, np.zeros((0, 1)), np.ones(1), lam)
        self.terms = terms = dynamics(model.design) if is_dynamic(estimate) else terms
        self.estimate, self.order, self.lag = estimate, terms.order, main_lag(model, terms)
        #: the model with W as its lag, also where only ``W(lag(y))`` uses it
        self.model = replace(model, lag=self.lag)
        gradient = terms.gradient(len(estimate.values))
        self.positions: list[int] = np.flatnonzero(gradient.any(axis=0)).tolist()
        self.jacobian = gradient[:, self.positions]
        self.fitted = self.coefficients(estimate.values[None, self.positions])[0]
        #: picks Στ out of the coefficients; the others sum to δ + Ση
        self.own = np.repeat([0.0, 1.0, 0.0], [1, self.order, self.order])

    def coefficients(self, sample: Floats) -> Floats:
        """A row for each row of γ."""
        found = sample @ self.jacobian.T
        found[:, 1 : 1 + self.order] -= self.terms.response[1:]
        return found

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.terms.growth:
            response = self.model.design.response
            notes.append(f"They are on the level whose change is the response, {response}.")
        if self.model.design.common is not None:
            notes.append("The common factors are held fixed.")
        if self.order and self.lag is not None and len(self.lag.filters) > 1:
            notes.append("Each period's units and weights are taken to last, and then averaged.")
        return tuple(notes)

    def at(self, coefficients: Floats, omega: Any) -> tuple[Any, Any]:
        """1 − δω as rows × ω, and τ_k + η_k ω as p × rows × ω."""
        columns, p = coefficients.T[..., None], self.order
        return 1.0 - columns[0] * omega, columns[1 : 1 + p] + columns[1 + p :] * omega

    def require_stable(self, what: str, instead: str) -> None:
        if not self.order:
            return
        found = stability(self.estimate)
        reason = "" if found.stable else found.notes[0]
        if found.stable and self.lag is not None and len(self.lag.filters) > 1:
            level = self.terms.level(self.estimate.values)
            modulus = largest_root(level, [Roots(f) for f in self.lag.filters])[0]
            if modulus >= 1:
                reason = f"Among the units of one period, a root has modulus {modulus:.4f}."
        if reason:
            raise ModelError(f"Only a stable fit has {what}. {reason} {instead}")
        if found.test is not None and found.test.pvalue > 0.05:
            warn(
                f"A unit root is not rejected (p = {found.test.pvalue:.2f}), and with one there "
                f"would be no {what}. Standard errors understate the doubt.",
                InferenceWarning,
            )

    def stable(self, coefficients: Floats) -> Booleans:
        """Which rows have all their roots inside the unit circle at the `critical` eigenvalues."""
        inside = np.ones(len(coefficients), dtype=bool)
        for omega in np.array_split(self.critical, 1 + len(self.critical) // 256):
            now, past = self.at(coefficients, omega)
            inside &= _roots_inside(np.concatenate([now[None], -past])).all(axis=1)
        return inside

    @cached_property
    def critical(self) -> Any:
        """The eigenvalues at which the largest root is sought.

        Along the real line a first-order root is monotone, so the ends suffice. The complex
        eigenvalues of a large W are out of reach.
        """
        linked = [f for f in (self.lag.filters if self.lag else ()) if f.matrix.nnz]
        return np.concatenate([self._spectrum(f) for f in linked] or [np.zeros(1)])

    def _spectrum(self, single: SpatialFilter) -> Any:
        if single.n <= _DENSE and (self.order > 1 or symmetrise(single.matrix) is None):
            return np.linalg.eigvals(single.matrix.toarray())
        lower, upper = single.bounds
        return np.linspace(1 / lower, 1 / upper, 2 if self.order == 1 else 65)


def _roots_inside(polynomial: Any) -> Booleans:
    """Schur and Cohn's test; the coefficients run down the first axis from the highest power."""
    inside = np.ones(polynomial.shape[1:], dtype=bool)
    while len(polynomial) > 1:
        inside &= np.abs(polynomial[-1]) < np.abs(polynomial[0])
        monic = polynomial * inside / np.where(inside, polynomial[0], 1.0)
        polynomial = (monic - monic[-1] * monic[::-1].conj())[:-1]
    return inside
