"""The search for the highest peak of a `Likelihood`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Axis, Interval
from spatialpanel.estimators.lags.decays import RESPONSE
from spatialpanel.estimators.lags.family import Family
from spatialpanel.estimators.lags.likelihood import Likelihood
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import Sample
from spatialpanel.estimators.search import Peak, climb

_MAX_ROUNDS = 60
#: λ is on the boundary if this multiple of it is outside the region.
_EDGE = 1.001


@dataclass(frozen=True, eq=False)
class Solution:
    """A peak. ``values`` are λ, θ and κ."""

    family: Family
    model: Model  #: with B as its lag
    sample: Sample
    triangle: Floats
    axes: list[Axis]
    beta: Floats
    values: Floats
    sigma2: float
    llf: float
    residuals: Floats
    converged: bool
    boundary: tuple[str, ...]
    rivals: tuple[tuple[float, Floats], ...]  #: other peaks, as ℓ and values


def maximise(family: Family) -> Solution:
    f = Likelihood(family)
    found = _peaks(f)
    found = [peak for peak in found if not _is_pole(f, peak.x)] or found
    peaks = sorted((_centre(f, peak) for peak in found), key=lambda peak: -peak.value)
    best = peaks[0]
    values = f.values(best.x)
    lam, theta, kappa = family.split(values)
    stage, r, k = f.stage(kappa), f.reduced(theta, kappa)[0], len(family.source.columns)
    assert r is not None
    response = np.append(-lam, 1.0)
    beta = linalg.solve_triangular(r[:k, :k], r[:k, k:] @ response) if k else np.empty(0)
    residuals = stage.sample.combine(np.concatenate([-beta, response]))
    if len(theta):
        residuals = stage.model.errors.at(theta).residual(residuals)
    rivals = [p for p in peaks[1:] if p.converged and p.value < best.value - 1e-3]
    return Solution(
        family=family,
        model=family.with_lag(stage.model, lam),
        sample=stage.sample,
        triangle=r,
        axes=f.axes,
        beta=beta,
        values=values,
        sigma2=f.ssr(r, lam) / f.n,
        llf=best.value,
        residuals=residuals,
        converged=best.converged,
        boundary=_boundary(f, best.x),
        rivals=tuple((p.value, f.values(p.x)) for p in rivals),
    )


def _peaks(f: Likelihood) -> list[Peak]:
    """Each start is climbed; then any other hill on the lines through the best peak. Unlike in
    ``find_peaks``, λ follows along each line, since it can trade places with ρ, and grows as the
    weights spread."""
    family, peaks = f.family, list[Peak]()
    swept = range(len(family.lags), len(f.axes) - len(family.variances))

    def climb_from(start: Floats) -> None:
        peak = climb(f, f.axes, start)
        if all(abs(peak.value - other.value) > 1e-4 for other in peaks):
            peaks.append(peak)

    for start in _starts(f, swept):
        if np.isfinite(f(start)):
            climb_from(start)
    if not peaks:
        raise ModelError(
            "The likelihood has no finite value at any point tried. Check the weights or "
            "coordinates, or use a simpler error structure."
        )
    first = max(peaks, key=lambda peak: peak.value).x
    for j in swept:
        if family.parameters[len(family.source.columns) + j].role == "variance":
            continue
        points = _line(f, first, j, 2)
        heights = np.array([-np.inf, *map(f, points), -np.inf])
        places = [-np.inf, *(x[j] for x in points), np.inf]
        for i in np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])):
            if not places[i] <= first[j] <= places[i + 2]:
                climb_from(points[i])
    return peaks


def _starts(f: Likelihood, swept: range) -> Iterator[Floats]:
    """The best point of a sweep along each axis of θ and the decays.

    The response's lag and the errors can also trade their reach, and the peaks then differ in
    every parameter. So with both, there is a sweep at each of three decays of that lag.
    """
    family, starts = f.family, [f.guess(np.array([axis.neutral for axis in f.axes]))]
    slot, held = family.slot(RESPONSE), None
    if slot is not None and family.base.errors.position("rho") is not None:
        held = swept.stop - family.n_decays + slot
        starts = _line(f, starts[0], held, 1)[1:-1]
    for start in starts:
        for j in swept:
            if j != held:
                start = max([start, *_line(f, start, j, 1)], key=f)
        yield start


def _line(f: Likelihood, x: Floats, j: int, density: int) -> list[Floats]:
    return [f.guess(np.where(np.arange(len(x)) == j, at, x)) for at in f.axes[j].grid(density)]


def _centre(f: Likelihood, peak: Peak) -> Peak:
    """From a peak to the nearby root of the centred scores, with ℓ in full as its value."""
    settled, start, moves = not f.adjusted, peak.x, list[Floats]()
    for _ in range(0 if settled else _MAX_ROUNDS):
        objective, before = f.centred(start), start
        peak = climb(objective, f.axes, before)
        # A decay on which ℓ is flat may drift for ever, so a tiny gain ends the rounds too.
        if np.abs(peak.x - before).max() < 1e-5 or peak.value - objective(before) < 1e-10:
            settled = True
            break
        start, moves = peak.x, [*moves, peak.x - before]
        if len(moves) == 2:
            start, moves = _leap(f, start, *moves), []
    return replace(peak, value=f.height(peak.x), converged=peak.converged and settled)


def _leap(f: Likelihood, x: Floats, earlier: Floats, latest: Floats) -> Floats:
    """Where moves that shrink like these two would end (Aitken), if that is well inside.

    Near a pole that the fixed effects nearly cancel, each round gains only a little.
    """
    rate = min(float(earlier @ latest / (earlier @ earlier)), 0.98)
    lower, upper = np.array([axis.limits for axis in f.axes]).T
    for share in (1.0, 0.3, 0.1) if rate > 0 else ():
        move = share * rate / (1 - rate) * latest
        if np.abs(move).max() < 1 and np.isfinite(f(np.clip(x + 2 * move, lower, upper))):
            return np.asarray(np.clip(x + move, lower, upper))
    return x


def _is_pole(f: Likelihood, x: Floats) -> bool:
    """Whether ℓ grows without limit at this end of the range of a moving average."""
    errors = f.family.base.errors
    if errors.spec.spatial != "sma" or (rho := errors.position("rho")) is None:
        return False
    j, inside = len(f.family.lags) + rho, x.copy()
    inside[j] -= np.sign(x[j])
    return _at_end(f, x, j) and f(x) - f(inside) > 0.5


def _at_end(f: Likelihood, x: Floats, j: int) -> bool:
    axis = f.axes[j]
    if isinstance(axis, Interval):
        return bool(abs(x[j]) > axis.reach - 2.0)
    return bool(min(x[j] - axis.limits[0], axis.limits[1] - x[j]) < 1e-7)


def _boundary(f: Likelihood, x: Floats) -> tuple[str, ...]:
    """The λs reach the boundary of their region together."""
    family, m = f.family, len(f.family.lags)
    lam, _, kappa = family.split(f.values(x))
    edge = not f.filter(kappa).admissible(_EDGE * lam, afresh=True)
    parameters = family.parameters[len(family.source.columns) :]
    return tuple(p.name for j, p in enumerate(parameters) if (edge and j < m) or _at_end(f, x, j))
