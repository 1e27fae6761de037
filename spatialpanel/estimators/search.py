"""Finding the peaks of a profile likelihood in a few bounded coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Axis

Objective = Callable[[Floats], float]

#: Difference step in x: it biases a peak by about STEP²/6 and keeps rounding negligible.
STEP = 1e-3
MAX_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Peak:
    x: Floats
    value: float
    converged: bool
    centre: Floats | None = None  #: of the last stencil, whose values another climb can reuse


def find_peaks(f: Objective, axes: Sequence[Axis], density: int, both_ways: bool) -> list[Peak]:
    """The local maxima reached from several starts, the highest first.

    A sweep along each axis in turn gives a start (two, in opposite orders, if ``both_ways``).
    Where no rival peaks are expected, it goes only to the nearest hilltop on each line.
    Then every other hill on the lines through the best peak is climbed too.
    """
    grids = [axis.grid(density) for axis in axes]
    order = list(range(len(axes)))
    neutral = np.array([axis.neutral for axis in axes])
    peaks: list[Peak] = []

    def climb_from(start: Floats) -> None:
        peak = climb(f, axes, start)
        if not any(_same(peak, other) for other in peaks):
            peaks.append(peak)
            peaks.sort(key=lambda p: -p.value)

    for turn in [order, order[::-1]] if both_ways and len(axes) > 1 else [order]:
        start = neutral
        for j in turn:
            line = _line(start, j, grids[j])
            start = max(line, key=f) if both_ways or density > 1 else _walk(f, line, start)
        climb_from(start)
    best = peaks[0]
    for j in order:
        points = _line(best.x, j, np.sort(np.append(grids[j], best.x[j])))
        heights = np.array([-np.inf, *map(f, points), -np.inf])
        for i in np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])):
            if points[i][j] != best.x[j]:
                climb_from(points[i])
    return peaks


def _walk(f: Objective, line: list[Floats], start: Floats) -> Floats:
    """Uphill along the line, from its point nearest to ``start``."""
    i = int(np.argmin([np.abs(x - start).sum() for x in line]))
    if not np.isfinite(f(line[i])):
        return max(line, key=f)
    for turn in (1, -1):
        while 0 <= i + turn < len(line) and f(line[i + turn]) > f(line[i]):
            i += turn
    return line[i]


def _same(a: Peak, b: Peak) -> bool:
    return abs(a.value - b.value) < 1e-5 or bool(np.abs(a.x - b.x).max() < 1e-2)


def _line(x: Floats, j: int, grid: Floats) -> list[Floats]:
    points = np.tile(x, (len(grid), 1))
    points[:, j] = grid
    return list(points)


def climb(f: Objective, axes: Sequence[Axis], x: Floats, centre: Floats | None = None) -> Peak:
    """Projected Newton ascent with difference derivatives.

    Each evaluation may cost a sparse factorisation. With at most five coordinates this takes
    fewer of them than a quasi-Newton search, and stops on a gain in log-likelihood, which means
    the same on every data set. A stencil serves for as long as x stays inside it.
    """
    if not axes:
        return Peak(x, f(x), True)
    lower, upper = np.array([axis.limits for axis in axes]).T
    value = f(x)
    for _ in range(MAX_ITERATIONS):
        if centre is None or np.abs(x - centre).max() > STEP:
            centre = np.clip(x, lower + STEP, upper - STEP)
        gradient, hessian = _derivatives(f, x, centre)
        if not np.isfinite(hessian).all():
            break
        free = ~(((x <= lower) & (gradient <= 0)) | ((x >= upper) & (gradient >= 0)))
        step = np.zeros_like(x)
        step[free] = _ascent(gradient[free], hessian[np.ix_(free, free)])
        gain = float(gradient @ step)
        rounding = 1e-12 * max(1.0, abs(value))
        for _ in range(25):
            trial = np.clip(x + step, lower, upper)
            if (height := f(trial)) >= value - rounding:
                break
            step /= 3
        else:
            return Peak(x, value, gain < 1e-3, centre)
        stalled = height <= value + rounding
        x, value = trial, height
        if gain < 1e-7 + rounding or stalled:
            return Peak(x, value, gain < 1e-3, centre)
    return Peak(x, value, False)


def _ascent(gradient: Floats, hessian: Floats) -> Floats:
    """Newton's step, made uphill where the surface is not concave, and of bounded length."""
    curvature, vectors = np.linalg.eigh(-hessian)
    slopes = vectors.T @ gradient
    return vectors @ (slopes / np.maximum(np.abs(curvature), np.abs(slopes) / 2.0 + 1e-6))


def _derivatives(f: Objective, x: Floats, centre: Floats) -> tuple[Floats, Floats]:
    """Gradient and Hessian at x from a stencil about ``centre``, which keeps it in range."""
    steps = STEP * np.eye(len(x))
    middle = f(centre)
    up = np.array([f(centre + step) for step in steps])
    down = np.array([f(centre - step) for step in steps])
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up + down - 2 * middle)
        for i in range(len(x)):
            for j in range(i):
                corner = f(centre + steps[i] + steps[j])
                hessian[i, j] = hessian[j, i] = corner - up[i] - up[j] + middle
        hessian /= STEP**2
        return (up - down) / (2 * STEP) + hessian @ (x - centre), hessian
