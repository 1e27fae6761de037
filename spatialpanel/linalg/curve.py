"""The function f(λ) = log|I − λW| as the estimators use it, and its form from eigenvalues."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.linalg.series import Expansion
from spatialpanel.linalg.spectrum import Spectrum


def each(function: Callable[[float], float], lams: Floats) -> Floats:
    """``function`` at every element."""
    return np.array([function(lam) for lam in lams.ravel().tolist()]).reshape(lams.shape)


class Curve(ABC):
    """One way to compute f. `SpatialFilter` documents the methods."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum

    @abstractmethod
    def values(self, lams: Floats) -> Floats: ...

    @abstractmethod
    def rough(self, lams: Floats) -> Floats: ...

    @abstractmethod
    def derivatives(self, lam: float) -> tuple[float, float, float]: ...

    @abstractmethod
    def slopes(self, lams: Floats) -> Floats: ...

    def error(self, lam: float) -> float:
        return 0.0


class EigenCurve(Curve):
    """f = Σ log|1 − λω| (Ord 1975)."""

    def values(self, lams: Floats) -> Floats:
        distances = np.abs(1 - lams[..., None] * self.spectrum.eigenvalues)
        with np.errstate(divide="ignore"):
            return np.log(distances).sum(axis=-1)

    rough = values

    def derivatives(self, lam: float) -> tuple[float, float, float]:
        omega = self.spectrum.eigenvalues
        roots = 1 - lam * omega
        g = omega / roots
        return float(np.log(np.abs(roots)).sum()), -float(g.sum().real), -float((g @ g).real)

    def slopes(self, lams: Floats) -> Floats:
        omega = self.spectrum.eigenvalues
        return -(omega / (1 - np.multiply.outer(lams, omega))).sum(axis=-1).real


class CostlyCurve(Curve):
    """A curve whose values are worth keeping, and that is searched on a surrogate.

    The surrogate is a short series inside ±1/radius. A search seldom leaves that interval; if it
    does, a polynomial through a few true values carries the surrogate on to the range's end.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        super().__init__(spectrum)
        self._values: dict[float, float] = {}
        self._continuations: dict[int, Callable[[Floats], Floats]] = {}

    @abstractmethod
    def _value(self, lam: float) -> float: ...

    @property
    @abstractmethod
    def _short_series(self) -> Expansion: ...

    def values(self, lams: Floats) -> Floats:
        return each(lambda lam: remembered(self._values, self._value, lam), lams)

    def rough(self, lams: Floats) -> Floats:
        inner = 1 / self.spectrum.radius
        values = self._short_series(lams)
        if np.abs(lams).max(initial=0) <= inner:
            return values
        values = np.array(values)
        for side in (-1, 1):
            beyond = side * lams > inner
            if beyond.any():
                if side not in self._continuations:
                    self._continuations[side] = self._continue(side * inner)
                values[beyond] = self._continuations[side](lams[beyond])
        return values

    def _continue(self, start: float) -> Callable[[Floats], Floats]:
        from numpy.polynomial import Chebyshev

        end = self.spectrum.upper if start > 0 else self.spectrum.lower
        if end / start < 1 + 1e-6:
            return self._short_series

        def pole(lams: Any) -> Floats:
            return np.log(np.maximum(1 - lams / end, 1e-16))

        smooth = Chebyshev.interpolate(lambda x: self.values(x) - pole(x), 9, sorted((start, end)))
        gap = self._short_series(start) - smooth(start) - pole(start)
        return lambda lams: smooth(lams) + pole(lams) + gap


def remembered(memo: dict[float, Any], function: Callable[[float], Any], lam: float) -> Any:
    """``function(lam)``, from ``memo`` if it is there. A memo that grows large starts afresh."""
    value = memo.get(lam)
    if value is None:
        if len(memo) > 10_000:
            memo.clear()
        value = memo[lam] = function(lam)
    return value
