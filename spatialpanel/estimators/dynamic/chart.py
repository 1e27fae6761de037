"""The parameters that are estimated freely, and how the others follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.dynamic.terms import Dynamics


@dataclass(frozen=True)
class Tie:
    """η = −τδ, as ``values[space_time]`` = ``factor`` · ``values[own]`` · ``values[lam]``.

    A growth response adds 1 to τ and −δ to η, which cancel in the restriction.
    """

    own: int
    space_time: int
    lam: int
    factor: float

    @classmethod
    def of(cls, terms: Dynamics) -> Tie:
        if terms.own is None or terms.space_time is None or terms.lam is None:
            raise ModelError(
                "separable=True imposes eta = -tau * lambda, so the formula needs all of W(y), "
                "lag(y) and W(lag(y)), and no longer lag of the response."
            )
        factor = -terms.lags[~terms.spatial][0, 1] / terms.lags[terms.spatial][0, 1]
        return cls(terms.own, terms.space_time, terms.lam, float(factor))


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates on the parameters that ``move``, less the one that a ``tie`` determines."""

    move: Booleans
    tie: Tie | None = None

    @property
    def free(self) -> Booleans:
        free = self.move.copy()
        if self.tie:
            free[self.tie.space_time] = False
        return free

    def complete(self, values: Floats) -> Floats:
        """A copy that meets the restriction."""
        values, tie = values.copy(), self.tie
        if tie:
            values[tie.space_time] = tie.factor * values[tie.own] * values[tie.lam]
        return values

    def tangent(self, values: Floats) -> Floats:
        """∂values/∂free."""
        tangent, tie = np.eye(len(values)), self.tie
        if tie:
            tangent[tie.space_time, [tie.own, tie.lam]] = tie.factor * values[[tie.lam, tie.own]]
        return tangent[:, self.free]

    def bend(self, score: Floats) -> Floats:
        """What the restriction's curvature adds to the Hessian."""
        out, tie = np.zeros((len(score),) * 2), self.tie
        if tie:
            out[tie.own, tie.lam] = out[tie.lam, tie.own] = tie.factor * score[tie.space_time]
        return out

    def inverse(self, values: Floats, jacobian: Floats) -> Floats:
        """T(T′JT)⁻¹T′, which turns scores into a step along the tangent T."""
        tangent = self.tangent(values)
        return tangent @ invert(tangent.T @ jacobian @ tangent) @ tangent.T

    def is_peak(self, values: Floats, jacobian: Floats) -> bool:
        """Whether scores that fall at the rate ``jacobian`` lead back to where they vanish."""
        tangent = self.tangent(values)
        block = tangent.T @ jacobian @ tangent
        if not (np.isfinite(block).all() and (block.diagonal() > 0).all()):
            return False
        scale = block.diagonal() ** -0.5
        return bool(np.linalg.eigvals(block * np.outer(scale, scale)).real.min() > 0)


def invert(matrix: Floats) -> Floats:
    """The inverse, whatever the units of the parameters."""
    scale = np.outer(*[np.abs(matrix.diagonal()) ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale
