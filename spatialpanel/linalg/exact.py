"""The exact log-determinant from sparse factors, and its derivatives from a few values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.linalg.curve import CostlyCurve
from spatialpanel.linalg.factor import Singular
from spatialpanel.linalg.factorised import FactorisedSystem
from spatialpanel.linalg.series import Basis, Expansion, Series, low_traces
from spatialpanel.linalg.spectrum import Spectrum


@dataclass(frozen=True)
class Stretch:
    """t = log((λ − low)/(high − λ)). Equal steps in t shrink with the distance to a singularity."""

    low: float
    high: float

    def t(self, lam: Any) -> Any:
        return np.log((lam - self.low) / (self.high - lam))

    def lam(self, t: Any) -> Any:
        width = self.high - self.low
        return np.where(
            t < 0, self.low + width / (1 + np.exp(-t)), self.high - width / (1 + np.exp(t))
        )

    def rate(self, lam: Any) -> Any:
        """dλ/dt."""
        return (lam - self.low) * (self.high - lam) / (self.high - self.low)


@dataclass(frozen=True)
class Stencil:
    """So many grid points, so far apart in t; their polynomial's slope holds within ``reach``."""

    points: int
    spacing: float
    reach: float


_ORDINARY, _FRUGAL = Stencil(6, 0.015, 0.07), Stencil(4, 0.0015, 0.02)


class ExactCurve(CostlyCurve):
    """f from ``system``'s factors; as half of log|A′A| if ``normal``.

    Derivatives are those of the polynomial through the nearest points of a fixed grid. A Newton
    step seldom leaves its cell, so it costs no new factorisation; and as the grid is fixed, the
    answer does not depend on what was asked before.
    """

    def __init__(self, spectrum: Spectrum, system: FactorisedSystem, normal: bool) -> None:
        super().__init__(spectrum)
        self._system, self._normal = system, normal
        self._grid: dict[float, float] = {}

    def _value(self, lam: float) -> float:
        if lam == 0:
            return 0.0
        try:
            if self._normal:
                return float(self._on_grid(np.array([lam]))[0])
            return self._system.logdet(lam)
        except Singular:
            return -math.inf

    def _on_grid(self, lams: Floats) -> Floats:
        grid, wanted = self._grid, lams.tolist()
        found = {lam: grid.get(lam) for lam in wanted}
        missing = [lam for lam, value in found.items() if value is None]
        # A′A squares the condition number, which near an end would cost too many digits.
        normal = [lam for lam in missing if self._normal and self.spectrum.margin(lam) > 0.01]
        new = {lam: self._system.normal_logdet(lam) for lam in normal}
        if direct := [lam for lam in missing if lam not in new]:
            new.update(zip(direct, self._system.precise_logdets(direct), strict=True))
        if len(grid) > 10_000:
            grid.clear()
        grid.update(new)
        return np.array([new.get(lam, found[lam]) for lam in wanted])

    @cached_property
    def _short_series(self) -> Expansion:
        similarity = self.spectrum.similarity
        symmetric = similarity is not None
        matrix = self._system.renumbered if similarity is None else similarity.matrix
        basis = Basis(0.0, self.spectrum.radius, chebyshev=symmetric)
        probes = 8 if self.spectrum.n > 1000 else 32
        powers = low_traces(matrix, symmetric, rough=True)
        deflate = self.spectrum.perron is not None
        # The seed is fixed, so that an exact fit does not depend on the caller's.
        series = Series(matrix, symmetric, powers, basis, deflate, probes, seed=0)
        return series.expansion(32 if symmetric else 48 if matrix.nnz < 1e6 else 24)

    def _stencil(self, lam: float) -> Stencil:
        costly = self.spectrum.n > 2000 or self._system.analysis.flops > 1e8
        # The frugal stencil's short steps need values with nearly all their digits.
        frugal = costly and not self._normal and self.spectrum.margin(lam) > 0.01
        return _FRUGAL if frugal else _ORDINARY

    def _may_pass_complex_pole(self, lam: float) -> bool:
        """Whether some non-real 1/ω could lie nearer to ``lam`` than the range's ends do."""
        spectrum = self.spectrum
        if spectrum.similarity is not None or (lam > 0 and spectrum.nonnegative):
            return False
        return abs(lam) * spectrum.radius > 0.5

    def _taylor(self, lam: float) -> Floats:
        """The local polynomial's coefficients, in powers of the distance from ``lam``."""
        stencil = self._stencil(lam)
        if not self._may_pass_complex_pole(lam):
            return self._fit(lam, stencil.points, stencil.spacing)
        rate, spacing = Stretch(*self.spectrum.around(lam)).rate(lam), _ORDINARY.spacing
        for _ in range(4):
            fine, coarse = self._fit(lam, 6, spacing), self._fit(lam, 4, spacing)
            if abs(fine[2] - coarse[2]) <= 1e-4 * max(abs(fine[2]), abs(fine[1]) / rate):
                break
            spacing /= 4
        return fine

    def _fit(self, lam: float, points: int, spacing: float) -> Floats:
        stretch = Stretch(*self.spectrum.around(lam))
        cell = math.floor(stretch.t(lam) / spacing)
        nodes = stretch.lam((cell + 1 - points // 2 + np.arange(points)) * spacing)
        try:
            values, step = self._on_grid(nodes), nodes[1] - nodes[0]
            if not (np.diff(nodes) > 0).all():
                raise Singular
        except Singular:  # within rounding error of the end
            raise self.spectrum.out_of_range(lam) from None
        powers = np.vander((nodes - lam) / step, increasing=True)
        coefficients = np.linalg.solve(powers, values - values[0])
        coefficients[0] += values[0]
        return coefficients / step ** np.arange(points)

    def derivatives(self, lam: float) -> tuple[float, float, float]:
        value, slope, half_bend = self._taylor(lam)[:3].tolist()
        return (value, slope, 2 * half_bend) if lam else (0.0, 0.0, 2 * half_bend)

    def slopes(self, lams: Floats) -> Floats:
        least, most = float(lams.min()), float(lams.max())
        stretch = Stretch(self.spectrum.around(least)[0], self.spectrum.around(most)[1])
        middle = (least + most) / 2
        reach = self._stencil(middle).reach
        if self._may_pass_complex_pole(middle):
            reach = 1e-4
        if stretch.t(most) - stretch.t(least) > 2 * reach:
            return self._interpolated_slopes(lams, stretch)
        return np.polyval(np.polyder(self._taylor(middle)[::-1]), lams - middle)

    def _interpolated_slopes(self, lams: Floats, stretch: Stretch) -> Floats:
        """Differentiate a Chebyshev interpolant in t, doubling its degree until it settles."""
        from numpy.polynomial import chebyshev

        t, rate = stretch.t(lams), stretch.rate(lams)
        centre, half = (t.max() + t.min()) / 2, (t.max() - t.min()) / 2
        for degree in (4, 8, 16, 32, 64, 128, 256):
            x = np.cos(np.pi * (np.arange(degree + 1) / degree))
            values = self._on_grid(stretch.lam(centre + half * x))
            series = chebyshev.chebfit(x, values - values[0], degree)
            slopes = chebyshev.chebval((t - centre) / half, chebyshev.chebder(series)) / half / rate
            # The last coefficient may vanish by symmetry, so the one before it has a say.
            error = degree * max(abs(series[-1]), abs(series[-2]) * min(half, 1)) / half / rate
            if (error <= 1e-5 * np.maximum(np.abs(slopes), np.median(np.abs(slopes)))).all():
                break
        return slopes
