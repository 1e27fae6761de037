"""The estimate of a `Family`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Length, Ratio
from spatialpanel.estimators.estimate import Extended
from spatialpanel.estimators.lags.family import Family


@dataclass(frozen=True, eq=False)
class LagsEstimate(Extended):
    """``values`` are β, λ, θ and κ. ``model`` has the rows, effects and errors, but no lag."""

    reader: ClassVar[str | None] = "lags"
    kind: ClassVar[str] = "a model with several spatial lags or estimated weights"

    family: Family = field(kw_only=True)

    def split(self, values: Floats | None = None) -> tuple[Floats, Floats, Floats, Floats]:
        """β, λ, θ and κ: the estimates, or other values in their order."""
        values, k = self.values if values is None else values, len(self.family.source.columns)
        return values[:k], *self.family.split(values[k:])

    def intervals(self, alpha: float) -> tuple[Floats, Floats]:
        """Those of decays, variances and ranges are built on a log scale."""
        lower, upper = super().intervals(alpha)
        for j, axis in enumerate(self.family.axes, start=-len(self.family.axes)):
            if isinstance(axis, Length | Ratio) and np.isfinite(upper[j]) and self.values[j] >= 0:
                x = axis.coordinate(self.values[j])
                half = (upper[j] - self.values[j]) / axis.slope(x) * np.array([-1.0, 1.0])
                lower[j], upper[j] = map(axis.value, np.clip(x + half, *axis.limits))
        return lower, upper
