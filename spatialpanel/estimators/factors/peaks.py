"""The highest peak of ℓ = −(n/2) log SSR + log|I − λW| + log|I − ρW|.

With estimated factors ℓ can have several peaks (Moon and Weidner 2015), so Newton's method
climbs from several starts on cheap log-determinants, and the best is polished on exact ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.factors.surface import Point, Surface
from spatialpanel.estimators.lag import SpatialLag

MAX_STEPS = 100
#: A search ends when the squared length of its step, in standard errors, is below this.
SETTLED = 1e-13
#: How near to the ends of their ranges λ and ρ may come, as a share of the way from zero.
_MARGIN = 1e-5


@dataclass(frozen=True, eq=False)
class Height:
    """A log-likelihood at one point."""

    point: Point
    value: float  #: without its constants
    gradient: Floats
    information: Floats  #: minus the Hessian
    converged: bool = True


def height(
    surface: Surface, point: Point, rows: float, share: float = 1.0, rough: bool = False
) -> Height:
    """−(``rows``/2) log SSR + ``share`` · log-determinants."""
    score = point.score / point.ssr
    value, gradient = -rows / 2 * np.log(point.ssr), rows * score
    information = rows * (point.hessian / point.ssr - 2 * np.outer(score, score))
    for j, lag in surface.spatial:
        at = float(point.x[j])
        f0, f1, f2 = share * (_rough(lag, at) if rough else lag.derivatives(at))
        value += f0
        gradient[j] += f1
        information[j, j] -= f2
    return Height(point, float(value), gradient, information)


def _rough(lag: SpatialLag, value: float) -> Floats:
    step = 1e-3 * lag.room(value)
    down, middle, up = lag.total(lambda f: f.rough(value + step * np.array([-1.0, 0.0, 1.0])))
    return np.array([middle, (up - down) / (2 * step), (up + down - 2 * middle) / step**2])


def equilibrated(information: Floats) -> tuple[Floats, Floats]:
    """w and V with V diag(1/w) V′ the inverse, where w does not depend on the units of x."""
    scale = np.sqrt(np.abs(information.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return values, vectors / scale[:, None]


def uphill(information: Floats, gradient: Floats) -> Floats:
    """Newton's step, turned uphill where the surface is not concave."""
    values, vectors = equilibrated(information)
    return vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), 1e-10))


def trials(surface: Surface, x: Floats, step: Floats) -> Iterator[Floats]:
    """Ever shorter steps, none more than most of the way to an end of a range."""
    length = 1.0
    for j, lag in surface.spatial:
        ends = lag.bounds_around(np.array([x[j], x[j] + step[j]]))
        room = abs(ends[int(step[j] > 0)] * (1 - _MARGIN / 2) - x[j])
        length = min(length, 0.8 * room / max(abs(step[j]), 1e-300))
    return (x + length * 0.3**k * step for k in range(12))


def on_boundary(surface: Surface, x: Floats) -> list[int]:
    return [j for j, lag in surface.spatial if lag.room(float(x[j])) <= _MARGIN * abs(x[j])]


def _searched(surface: Surface, point: Point, rough: bool) -> Height:
    """ℓ; or, ahead of a correction, Lee and Yu's (2010) ℓ of N − 1 units where that exists.

    Their term −T log(1 − cλ), for the row sum c, can decide between the peaks in λ and ρ.
    """
    panel, sums = surface.observed.panel, [lag.row_sum for _, lag in surface.spatial]
    if surface.model.correction == "none" or not surface.centred or None in sums:
        return height(surface, point, panel.n_rows, rough=rough)
    found = height(surface, point, panel.n_rows - panel.n_periods, rough=rough)
    c = np.array([0.0] * (len(point.x) - len(sums)) + sums)
    slope = c / (1.0 - c * point.x)
    return Height(
        point,
        found.value - panel.n_periods * float(np.log1p(-c * point.x).sum()),
        found.gradient + panel.n_periods * slope,
        found.information - panel.n_periods * np.diag(slope**2),
    )


def climb(surface: Surface, r: int, x: Floats, rough: bool) -> Height:
    here = _searched(surface, surface.at(x, r), rough)
    for _ in range(MAX_STEPS):
        step = uphill(here.information, here.gradient)
        gain = float(step @ here.gradient)
        if gain < (1e-4 if rough else SETTLED) or on_boundary(surface, here.point.x):
            return here
        for trial in trials(surface, here.point.x, step):
            there = _searched(surface, surface.at(trial, r), rough)
            # So near the top, rounding hides the gain in ℓ, but the gradient still shows it.
            flatter = uphill(here.information, there.gradient) @ there.gradient < gain / 2
            if there.value > here.value or (gain < 1e-3 and flatter):
                break
        else:
            return replace(here, converged=gain < 1e-3)
        here = there
    return replace(here, converged=False)


def maximise(surface: Surface, r: int, starts: Sequence[Floats] = ()) -> Height:
    """The highest of the peaks that are reached from ``starts`` and from the usual ones."""
    zero, k = np.zeros(len(surface.to_values)), len(surface.model.design.columns)
    plain = zero.copy()
    plain[:k] = surface.data[:k] @ surface.data[-1]
    starts = [plain, *starts]
    if r:
        starts += [zero, climb(_defactored(surface, r), 0, plain, True).point.x]
    best = max((climb(surface, r, x, True) for x in starts), key=lambda peak: peak.value)
    if len(surface.spatial) == 2:  # λ and ρ can trade places.
        swapped = best.point.x.copy()
        for (j, lag), value in zip(surface.spatial, best.point.x[k:][::-1], strict=True):
            swapped[j] = np.clip(value, *0.95 * np.array(lag.bounds(wide=False)))
        best = max(best, climb(surface, r, swapped, True), key=lambda peak: peak.value)
    x = best.point.x.copy()
    x[on_boundary(surface, x)] *= 0.99
    return climb(surface, r, x, False)


def _defactored(surface: Surface, r: int) -> Surface:
    """Without the leading components of the response and the regressors together.

    Those span the factors whatever β is, so the peak of this surface is near the true one.
    """
    grid = surface.grid(surface.data)
    scaled = grid / np.linalg.norm(surface.data, axis=1)[:, None, None]
    vectors = np.linalg.eigh(sum(block @ block.T for block in scaled))[1][:, -r:]
    # A trace is left, so that no regressor vanishes altogether.
    left = grid - 0.999 * vectors @ (vectors.T @ grid)
    return replace(surface, data=left.reshape(surface.data.shape))
