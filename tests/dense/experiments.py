"""Monte Carlo designs: fixed regressors and effects, and new errors in each replication."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dense.fitting import arguments, truth
from dense.gaussian import Dense
from dense.panels import distances, dummies, locations, skeleton, weights

#: No replication uses this seed, which would make its errors a copy of a regressor.
_DESIGN_SEED = 10**9


@dataclass
class Experiment:
    """``noise`` other than ``"normal"`` breaks the model's assumptions about the errors."""

    n: int
    periods: int
    model: dict
    kind: str = "row"
    missing: float = 0.0
    regions: int = 4
    noise: str = "normal"

    @property
    def size(self):
        return f"{self.n} × {self.periods}"

    @cached_property
    def dense(self):
        data = skeleton(self.n, self.periods, self.missing, _DESIGN_SEED)
        data["region"] = data["unit"] % self.regions
        if self.noise in ("serial", "factor", "spatial"):
            # Dependent errors matter only to regressors that are dependent in the same way.
            data["x1"] = self._dependent(data, np.random.default_rng(_DESIGN_SEED + 1))
        W = weights(self.kind, self.n)
        if self.kind == "varying":
            W = {t: weights("row", self.n, t) for t in range(self.periods)}
        return Dense(data, W, **self.model)

    @cached_property
    def truth(self):
        return truth(self.dense)

    @cached_property
    def _parts(self):
        dense, p = self.dense, self.truth
        mean = dense.trend(p) + dense.D @ (dense.D.T @ (2 * dense.data["x1"]))
        factor = np.linalg.cholesky(dense.omega(p))
        if self.noise == "heteroskedastic":
            factor = np.linalg.inv(dense.eye - p.get("rho", 0.0) * dense.big_M)
            # Variances vary over time and place with the regressor, and smoothly on the map.
            spread = dense.data["x1"] - dense.data.groupby("unit")["x1"].transform("mean")
            factor = factor * ((0.5 + spread.abs()) * (0.3 + dense.data["east"])).to_numpy()
        elif self.noise == "skewed":
            factor = np.hstack([dense.eye, np.sqrt(p["phi"]) * dummies(dense.data, "unit")])
        return mean, factor, np.linalg.inv(dense.A(p))

    @cached_property
    def _nearby(self):
        near = distances(locations(self.n)) < 0.03
        return near / np.sqrt(near.sum(axis=1, keepdims=True))

    def _dependent(self, data, rng):
        draws = rng.normal(size=(self.periods, self.n))
        if self.noise == "serial":
            for t in range(1, self.periods):
                draws[t] += 0.8 * draws[t - 1]
        elif self.noise == "factor":
            draws += rng.normal(size=(self.periods, 1))
        else:
            draws = draws @ self._nearby.T
        return draws[data["time"], data["unit"]]

    def draw(self, rng, decay=None):
        """Keywords for ``fit``, with a new response."""
        self.dense.data["y"] = self.response(rng)
        return arguments(self.dense, decay)

    def response(self, rng):
        mean, factor, reach = self._parts
        if self.noise in ("serial", "factor", "spatial"):
            u = self._dependent(self.dense.data, rng)
        elif self.noise == "skewed":
            u = factor @ (rng.gamma(2.0, size=factor.shape[1]) - 2.0) / np.sqrt(2.0)
        else:
            u = factor @ rng.normal(size=len(mean))
        return reach @ (mean + u)
