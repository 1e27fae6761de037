"""A posterior as the compiled sampler reads it: plain arrays, which any worker can be sent.

The point v holds θ and then the coefficients that have a prior or a restriction, λ last. A
parameter between two poles is in v as it is; a variance ratio or a range, as its coordinate x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, floor

import numpy as np

from spatialpanel._core.sampler import Chain, StudentChain
from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Axis, Interval
from spatialpanel.estimators.bayes.student import Rows

#: The nodes that one local polynomial passes through.
_TAPS = 6


def coordinates(axis: Axis, entries: Floats) -> Floats:
    """From entries of v to the axis's x."""
    if isinstance(axis, Interval):
        return np.log((entries - axis.lower) / (axis.upper - entries))
    return entries


@dataclass(frozen=True)
class Span:
    """Nodes at x = ``step`` × (``first``, ..., ``last``). A wider span shares them."""

    axis: Axis
    step: float
    first: int
    last: int

    @classmethod
    def over(cls, axis: Axis, step: float, low: float, high: float) -> Span:
        """The shortest that covers ``low`` to ``high``, as far as the axis reaches."""
        least, most = ceil(axis.limits[0] / step), floor(axis.limits[1] / step)
        first, last = max(floor(low / step), least), min(ceil(high / step), most)
        first = max(least, min(first - max(_TAPS - 1 - last + first, 0) // 2, most - _TAPS + 1))
        return cls(axis, step, first, min(most, max(last, first + _TAPS - 1)))

    @classmethod
    def at(cls, axis: Axis, x: float) -> Span:
        return cls(axis, x, 1, 1)

    @property
    def nodes(self) -> Floats:
        return self.step * np.arange(self.first, self.last + 1.0)

    @property
    def ends(self) -> tuple[float, float]:
        return self.step * self.first, self.step * self.last

    def covering(self, x: Floats, deviations: float) -> Span:
        """Itself if it reaches so many standard deviations from the mean of the draws ``x``.

        Draws that crowd against an end say little of how far to go, so the span then doubles.
        """
        (low, high), mean, spread = self.ends, x.mean(), x.std()
        below = min(mean - deviations * spread, x.min() - 2 * spread)
        above = max(mean + deviations * spread, x.max() + 2 * spread)
        first, last = self.first, self.last
        if below < low:
            below = min(below - 2 * spread, 2 * low - high if x.min() - spread < low else low)
            first = min(first, Span.over(self.axis, self.step, below, high).first)
        if above > high:
            above = max(above + 2 * spread, 2 * high - low if x.max() + spread > high else high)
            last = max(last, Span.over(self.axis, self.step, low, above).last)
        return replace(self, first=first, last=last)

    def halved(self) -> Span:
        return Span(self.axis, self.step / 2, 2 * self.first, 2 * self.last)


@dataclass(frozen=True, eq=False)
class Table:
    """The arguments of the kernel's ``Grid``."""

    values: Floats
    axes: Floats

    @classmethod
    def of(cls, spans: Sequence[Span], values: object) -> Table:
        """``values`` has an entry or a row for each node of the spans' product."""
        axes = np.zeros((len(spans), 5))
        for row, span in zip(axes, spans, strict=True):
            row[:3] = span.ends[0], span.step, len(span.nodes)
            if isinstance(span.axis, Interval):
                row[3:] = span.axis.lower, span.axis.upper
        table = np.array(values, dtype=float, order="C")
        return cls(table.reshape(len(table), -1), axes)


@dataclass(frozen=True, eq=False)
class Tilt:
    """The log prior, linear′(v − centre) − ½ (v − centre)′ precision (v − centre)."""

    centre: Floats
    linear: Floats
    precision: Floats


@dataclass(frozen=True, eq=False)
class Region:
    """Where (δ, τ_1..τ_p, η_1..η_p) = ``level`` v + ``offset`` is a stable level equation."""

    level: Floats
    offset: Floats
    critical: Floats  #: the eigenvalues of W to test at, as real and imaginary parts

    @classmethod
    def everywhere(cls, size: int) -> Region:
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros((0, 2)))


@dataclass(frozen=True, eq=False)
class Memory:
    """Σ_j mass_j Σ_h overlap_h s_h(ω_j)/h, for h from 1. Here s_h(ω) is the sum of the h-th powers
    of the level equation's roots at the eigenvalue ω."""

    omega: Floats
    mass: Floats
    overlap: Floats


NO_MEMORY = Memory(np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Target:
    jacobian: Table  #: J, over λ
    errors: Table  #: over θ: L, and unless there are ``rows`` the triangle, packed
    tilt: Tilt
    region: Region
    flat: int  #: the leading columns of the triangle, whose coefficients are integrated out
    df: float
    shape: float = 0.0  #: of the inverse gamma prior of σ²
    scale: float = 0.0
    rows: Rows | None = None  #: for Student's errors
    memory: Memory = NO_MEMORY  #: for fixed effects in a dynamic model

    @classmethod
    def uniform(cls, region: Region, lag: Interval | None) -> Target:
        """The log density that is zero in ``region``, for a v without θ."""
        size = region.level.shape[1]
        spans = [] if lag is None else [Span(lag, lag.reach, -1, 1)]
        # The sum of squares is 1 at every v. A chain still draws σ², so df must be at least 2.
        errors = Table.of([], [pack(0.0, np.diag(np.append(np.zeros(size), 1.0)))])
        nothing = Tilt(np.zeros(size), np.zeros(size), np.zeros((size, size)))
        return cls(Table.of(spans, np.zeros(3)), errors, nothing, region, flat=0, df=2.0)

    def chain(self, generator: np.random.Generator) -> Chain:
        return (Chain if self.rows is None else StudentChain)(self, generator)

    def densities(self, points: Floats, triangles: Floats | None = None) -> Floats:
        """The log posterior at rows of v, up to a constant; −∞ where there is none."""
        chain = self.chain(np.random.default_rng(0))  # It draws nothing here.
        return chain.densities(np.ascontiguousarray(points), triangles)

    @property
    def coefficients(self) -> int:
        return self.flat + len(self.tilt.centre) - len(self.errors.axes)

    @property
    def width(self) -> int:
        """Of a draw: θ, the coefficients and σ²; and for Student's errors each φ, and ν."""
        more = 0 if self.rows is None else len(self.rows.phi) + 1
        return len(self.errors.axes) + self.coefficients + 1 + more

    def points(self, draws: Floats) -> Floats:
        """The v in each draw."""
        count = len(self.errors.axes)
        sliced = draws[..., count + self.flat : count + self.coefficients]
        return np.concatenate([draws[..., :count], sliced], axis=-1)


def pack(scalar: float, triangle: Floats) -> Floats:
    """The scalar and then the rows from the last one up, so that a trailing block comes first."""
    return np.concatenate([[scalar], *(triangle[i, i:] for i in reversed(range(len(triangle))))])


def unpack(packed: Floats, size: int) -> Floats:
    """The triangles of many rows."""
    out = np.zeros((len(packed), size * size))
    places = pack(0, np.arange(size * size, dtype=float).reshape(size, size))[1:].astype(np.intp)
    out[:, places] = packed[:, 1:]
    return out.reshape(-1, size, size)
