"""The Chebyshev and Barry–Pace approximations over the whole range of λ, for any W."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.linalg import csr, extremes
from spatialpanel.linalg.analysis import gram_matrix
from spatialpanel.linalg.curve import CostlyCurve, each, remembered
from spatialpanel.linalg.series import FIRST_DEGREE, Basis, Expansion, Series, low_traces
from spatialpanel.linalg.spectrum import Spectrum
from spatialpanel.linalg.system import System


class ApproximateCurve(CostlyCurve):
    """f from a `Series` whose degree grows as λ nears an end.

    A real spectrum is expanded on an interval. A complex one is only known to lie in a disc,
    whose Chebyshev polynomials are the powers, so there the two methods agree. Outside that disc
    no series in W need converge, and f is half the log-determinant of A′A, expanded for each λ.
    """

    def __init__(self, spectrum: Spectrum, system: System, chebyshev: bool, seed: int) -> None:
        super().__init__(spectrum)
        self._system, self._seed = system, seed
        self._symmetric = spectrum.similarity is not None
        self._matrix = spectrum.W if spectrum.similarity is None else spectrum.similarity.matrix
        self._chebyshev = chebyshev and self._symmetric
        self._probes = int(np.clip(3e6 / (self._matrix.nnz + spectrum.n), 16, 128))
        self._series: dict[tuple[float, float], Series] = {}
        self._normal: dict[float, tuple[float, float]] = {}

    @cached_property
    def _powers(self) -> Floats:
        return low_traces(self._matrix, self._symmetric)

    def _series_for(self, lam: float) -> Series | None:
        """The series in W that converges at ``lam``, if there is one."""
        spectrum = self.spectrum
        if self._symmetric:
            low, high = spectrum.around(lam)
        elif lam > 0 and spectrum.nonnegative:
            high = spectrum.around(lam)[1]
            low = -high
        elif abs(lam) * spectrum.radius <= 0.99:
            low, high = -1 / spectrum.radius, 1 / spectrum.radius
        else:
            spectrum.around(lam)
            return None
        if (low, high) not in self._series:
            basis = Basis.covering(1 / low, 1 / high, self._chebyshev)
            deflate = spectrum.perron is not None
            self._series[low, high] = Series(
                self._matrix,
                self._symmetric,
                self._powers,
                basis,
                deflate,
                self._probes,
                self._seed,
            )
        return self._series[low, high]

    @cached_property
    def _short_series(self) -> Expansion:
        series = self._series_for(0.0)
        assert series is not None
        return series.expansion(FIRST_DEGREE)

    def _through_normal_matrix(self, lam: float) -> tuple[float, float]:
        """The value and its error, from A′A = I − M with M symmetric."""
        W, n = self.spectrum.W, self.spectrum.n
        M = csr.canonical(lam * (W + W.T) - lam * lam * gram_matrix(W))
        steps = extremes.affordable_steps(M, 300, 20_000, 1e9)
        high = min(extremes.largest(M.dot, n, steps)[0], 1.0)
        low = -extremes.largest(lambda x: -(M @ x), n, min(steps, 100))[0]
        basis = Basis.covering(low - 0.01 * (1 - low), high, chebyshev=True)
        series = Series(
            M, True, low_traces(M, True), basis, False, min(self._probes, 32), self._seed
        )
        expansion = series.fitting(1.0)
        return float(expansion(1.0)) / 2, _error(expansion, 1.0) / 2

    def _value(self, lam: float) -> float:
        series = self._series_for(lam)
        if series is None:
            return remembered(self._normal, self._through_normal_matrix, lam)[0]
        return float(series.fitting(lam)(lam))

    def error(self, lam: float) -> float:
        series = self._series_for(lam)
        if series is None:
            return remembered(self._normal, self._through_normal_matrix, lam)[1]
        return _error(series.fitting(lam), lam)

    def derivatives(self, lam: float) -> tuple[float, float, float]:
        series = self._series_for(lam)
        if series is None:
            first, second = self._system.power_traces(lam)
            return self._value(lam), -first, -second
        expansion = series.fitting(lam)
        slope, bend = expansion.derivatives(lam)
        return float(expansion(lam)), float(slope), float(bend)

    def slopes(self, lams: Floats) -> Floats:
        slopes = np.empty(len(lams))
        groups: dict[Any, list[int]] = {}
        for i, lam in enumerate(lams.tolist()):
            groups.setdefault(self._series_for(lam), []).append(i)
        for series, members in groups.items():
            some = lams[members]
            if series is None:
                slopes[members] = self._probed_slopes(some)
                continue
            ends = series.fitting(float(some.min())), series.fitting(float(some.max()))
            slopes[members] = max(ends, key=lambda e: len(e.coefficients)).derivatives(some)[0]
        return slopes

    def _probed_slopes(self, lams: Floats) -> Floats:
        """Outside the disc: −tr G from solves at a few points, interpolated without its pole."""
        from numpy.polynomial import Chebyshev

        def probed(points: Floats) -> Floats:
            return each(lambda lam: -self._system.power_traces(lam)[0], points)

        distinct, back = np.unique(lams, return_inverse=True)
        if len(distinct) <= 12:
            return probed(distinct)[back]
        slopes = np.empty(len(lams))
        if distinct[0] < 0 < distinct[-1]:
            for side in (lams < 0, lams > 0):
                slopes[side] = self._probed_slopes(lams[side])
            return slopes
        end = self.spectrum.lower if distinct[0] < 0 else self.spectrum.upper
        smooth = Chebyshev.interpolate(lambda x: probed(x) * (x - end), 11, distinct[[0, -1]])
        return smooth(lams) / (lams - end)


def _error(expansion: Expansion, lam: float) -> float:
    return expansion.sampling(lam) + expansion.truncation(lam)
