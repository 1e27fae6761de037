"""Lancaster's term, which removes the bias of fixed effects from a dynamic model's posterior.

With a flat prior on fixed effects, the posterior has Nickell's bias. Lancaster (2002) removes it
with a prior exp a(τ) whose gradient is minus the scores' mean. On a balanced panel with one W,

    a = Σ_ω Σ_{t<T} (T − t)/(T t) · ((τ + ηω)/(1 − λω))^t,    over the eigenvalues ω of W.

The kernel evaluates that sum, on a few nodes that stand for the eigenvalues. The recentred
estimator has the exact gradient b and its derivative for any panel, and what the sum leaves of
those is added as a quadratic. A quadratic alone will not do: it grows without limit, and so
makes a false peak far from the estimates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.estimators.bayes.target import Memory, Region, Target
from spatialpanel.estimators.dynamic.choice import lasts
from spatialpanel.estimators.dynamic.responses import Responses
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.linalg import SpatialFilter
from spatialpanel.parallel import generator

_NODES = 16
#: Up to so many units the nodes' masses come from exact traces, and beyond from so many probes.
_EXACT, _PROBES = 300, 8
#: The step of the finite differences, in units of a root.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Lancaster:
    """a(v) = ``memory``'s sum + ``remainder`` + a constant."""

    responses: Responses
    moving: Integers  #: the dynamic coefficients and λ, in ``values``
    values: Floats  #: the parameters about which the remainder is expanded
    point: Floats  #: the same, as v
    memory: Memory
    height: float  #: of ``memory``'s sum there
    gradient: Floats  #: of the remainder, over v
    hessian: Floats

    @classmethod
    def of(
        cls,
        responses: Responses,
        memory: Memory,
        region: Region,
        positions: Integers,
        values: Floats,
        point: Floats,
    ) -> Lancaster:
        """For a v that holds the parameters at ``positions``."""
        L, order = region.level, len(region.offset) // 2
        anywhere = Region(np.eye(len(L)), np.zeros(len(L)), np.zeros((0, 2)))
        closed = replace(Target.uniform(anywhere, None), memory=memory).densities
        steps = np.full(len(L), _STEP / (np.abs(memory.omega).max() or 1.0))
        steps[1 : 1 + order] = _STEP
        height, first, second = _differences(closed, L @ point + region.offset, steps)
        slope = responses.slope(values)[np.ix_(positions, positions)]
        gradient = responses.bias(values)[positions] - first @ L
        hessian = (slope + slope.T) / 2 - L.T @ second @ L
        moving = positions[L.any(axis=0)]
        return cls(responses, moving, values, point, memory, height, gradient, hessian)

    def bend(self, points: Floats) -> Floats:
        """The remainder's term of second order."""
        away = points - self.point
        return np.asarray((away @ self.hessian * away).sum(axis=-1) / 2)

    def level(self, centre: Floats) -> float:
        """a less ``memory``'s sum at v = ``centre``. a itself is found by quadrature from the model
        without lags, where it is zero."""
        line = np.zeros(len(self.values))
        line[self.moving] = self.values[self.moving]
        nodes, weights = np.polynomial.legendre.leggauss(8)
        slopes = [self.responses.bias(self.values - (1 - x) / 2 * line) @ line for x in nodes]
        remainder = self.gradient @ (centre - self.point) + self.bend(centre)
        return float(weights @ slopes / 2 - self.height + remainder)


def memory(model: Model, lag: SpatialLag | None) -> Memory:
    """That of the balanced panel with as many effects, and as many rows for each."""
    panel = model.design.panel
    effects = sum(len(e.grouping.levels) for e in model.design.fixed if lasts(model, e.grouping))
    periods = min(panel.n_periods, panel.n_rows / effects)
    by_time = "time" in model.fixed.roles
    omega, shares = np.zeros(1), np.array([1 - by_time / panel.n_units])
    if linked := [f for f in (lag.filters if lag else ()) if f.matrix.nnz]:
        omega, shares = _spectrum(max(linked, key=lambda f: f.n), by_time, model.seed)
    return Memory(omega, effects * shares, 1 - np.arange(1, ceil(periods)) / periods)


def _spectrum(single: SpatialFilter, centred: bool, seed: int) -> tuple[Floats, Floats]:
    """Nodes and shares with Σ share · p(node) = tr p(W)/n for polynomials p of lower degree than
    their number. If ``centred``, the trace leaves out the constant vector.

    Eigenvalues far from the real line make the shares oscillate, so then there are fewer nodes.
    """
    n, (lower, upper) = single.n, single.bounds
    middle, half = (1 / upper + 1 / lower) / 2, (1 / upper - 1 / lower) / 2
    z = np.eye(n) if n <= _EXACT else generator(seed, 1).choice([-1.0, 1.0], (n, _PROBES))
    left = (z - centred * z.mean(axis=0)) / np.vdot(z, z)
    moments, before = [], np.zeros_like(z)
    for k in range(_NODES):  # Of Chebyshev's polynomials.
        moments.append(np.vdot(left, z) * (2 if k else 1))
        before, z = z, (2 if k else 1) * (single.matrix @ z - middle * z) / half - before
    for count in range(_NODES, 0, -1):
        angles = np.pi * (np.arange(count) + 0.5) / count
        shares = np.cos(np.outer(angles, np.arange(count))) @ moments[:count] / count
        if np.abs(shares).sum() < 1.5:
            break
    return middle + half * np.cos(angles), shares


def _differences(
    f: Callable[[Floats], Floats], x: Floats, steps: Floats
) -> tuple[float, Floats, Floats]:
    """The value, gradient and Hessian of a function that takes points as rows."""
    size, moves = len(x), np.diag(steps)
    same, across = ((moves[:, None] + sign * moves).reshape(-1, size) for sign in (1, -1))
    second = (f(x + same) + f(x - same) - f(x + across) - f(x - across)).reshape(size, size)
    first = (f(x + moves) - f(x - moves)) / (2 * steps)
    return float(f(x[None])[0]), first, second / (4 * np.outer(steps, steps))
