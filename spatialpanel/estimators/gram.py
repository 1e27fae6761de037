"""Z′ΠZ and log|Ω| as functions of θ: what one evaluation of the likelihood needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.lag import by_period
from spatialpanel.estimators.mixed import Layer, Mixed
from spatialpanel.estimators.processes import Process
from spatialpanel.estimators.space import Theta
from spatialpanel.estimators.strata import Covariance, Layout

_CHUNK_ROWS = 250_000


def is_scalar(layer: Layer) -> bool:
    """Whether LΩL′ is a multiple of the identity, apart from a common shock of the period."""
    if not layer.space.white or not (layer.filtered or type(layer.process) is Process):
        return False
    if not layer.random:
        return True
    through = "same" if layer.filtered else "none"
    return _one_period(layer) and all(
        term.role == "time" or (term.role == "unit" and term.spatial == through)
        for term in layer.random
    )


def scalar(model: Mixed) -> float:
    """That multiple: 1 + Tφ between units, and 1 within."""
    terms = [term for term in model.layer.random if term.role == "unit"]
    return 1.0 + model.loading * sum(model.theta.phi[term.slot] for term in terms)


def _one_period(layer: Layer) -> bool:
    return bool(layer.space.clock[0] == layer.space.clock[-1])


def is_reducible(layer: Layer) -> bool:
    """Whether a few cross-products stand in for the layer's rows."""
    if layer.D is None:
        return is_scalar(layer)
    return is_scalar(layer) and layer.D.shape[1] == 1 and layer.D.sum() == layer.space.size


@dataclass(frozen=True, eq=False)
class _Moments:
    """Cross-products of [Z, WZ] and of [1, W1], after which an evaluation costs O(Tk²)."""

    products: Floats  #: 2 × k × 2 × k
    sums: Floats  #: 2 × periods × 2 × k: [1, W1]′[Z_t, WZ_t]
    ones: Floats  #: 2 × 2

    @classmethod
    def of(cls, layer: Layer, values: Floats) -> _Moments:
        size, k = layer.space.size, values.shape[1]

        def with_lag(block: Floats) -> Floats:
            if not layer.filtered:
                return np.hstack([block, 0 * block])
            return np.hstack([block, by_period(layer.space.lag.lag, block, size)])

        ones = with_lag(np.ones((size, 1)))
        products, sums = np.zeros((2 * k, 2 * k)), []
        step = size * max(1, _CHUNK_ROWS // size)
        for start in range(0, len(values), step):
            both = with_lag(values[start : start + step])
            products += both.T @ both
            sums.append((ones.T @ both.reshape(size, -1, order="F")).reshape(2, 2, k, -1))
        by_time = np.moveaxis(np.concatenate(sums, axis=-1), -1, 1)
        return cls(products.reshape(2, k, 2, k), by_time, ones.T @ ones)

    def evaluate(self, model: Mixed, restricted: bool) -> tuple[Floats, float]:
        layer, rho, s = model.layer, model.theta.rho, scalar(model)
        p, size = self.products, layer.space.size
        gram = p[0, :, 0] - rho * (p[0, :, 1] + p[1, :, 0] - rho * p[1, :, 1])
        logdet = size * np.log(s)
        shock = sum(model.theta.phi[t.slot] for t in layer.random if t.role == "time")
        if layer.D is not None or shock:
            f = np.array([1.0, -rho])
            length = f @ self.ones @ f
            by_time = self.sums[0] - rho * self.sums[1]
            b = by_time[:, 0] - rho * by_time[:, 1]
            if layer.D is None:
                gram = gram - b.T @ b / (length + s / shock)
                logdet += np.log1p(shock * length / s)
            else:
                gram = gram - b.T @ b / length
                logdet += np.log(length / (s * size)) if restricted else 0.0
        return gram / s, float(logdet)


class Reducer:
    """Evaluates Z′ΠZ, and log|Ω| but for the error filter's Jacobian."""

    def __init__(self, layout: Layout, values: Floats, restricted: bool) -> None:
        self._layout, self._values, self._restricted = layout, values, restricted
        layers = [layout.within] + ([] if layout.between is None else [layout.between])
        self._reducible = [is_reducible(layer) for layer in layers]
        #: An evaluation touches no rows.
        self.cheap = all(self._reducible) and layout.serial is None
        # A difference stencil visits three values of ψ.
        self._parts = lru_cache(maxsize=3)(self._prepare)

    def _prepare(self, psi: float) -> list[Floats | _Moments]:
        covariance = Covariance(self._layout, Theta(psi=psi))
        if self._layout.absorbed and self._layout.serial is None:
            parts = [self._values, np.zeros((covariance.size, self._values.shape[1]))]
        else:
            parts = covariance.split(covariance.serial(self._values))
        return [
            _Moments.of(stratum.model.layer, part) if reducible else part
            for stratum, part, reducible in zip(
                covariance.strata, parts, self._reducible, strict=True
            )
        ]

    def __call__(self, theta: Theta) -> tuple[Floats, float]:
        covariance, restricted = Covariance(self._layout, theta), self._restricted
        parts = self._parts(theta.psi if self._layout.serial else 0.0)
        total = np.zeros((self._values.shape[1],) * 2)
        logdet = covariance.serial_logdet(restricted)
        for stratum, part in zip(covariance.strata, parts, strict=True):
            if stratum.absorbed and restricted:
                continue
            model = stratum.model
            if isinstance(part, _Moments):
                gram, each = part.evaluate(model, restricted)
            else:
                gram = part.T @ by_period(model.project, part, covariance.size)
                each = model.logdet(restricted)
            total += 0.0 if stratum.absorbed else gram
            logdet += stratum.copies * each
        return total, logdet
