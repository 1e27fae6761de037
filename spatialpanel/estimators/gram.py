"""Z′ΠZ and log|Ω| as functions of θ: what one evaluation of the likelihood needs."""

from __future__ import annotations

from collections.abc import Sequence
from math import log, log1p

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.algebra import Combination, Matrix, diagonal, side_by_side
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


def is_polynomial(layer: Layer) -> bool:
    """Whether the layer's mixed-model equations are quadratic in ρ."""
    plain = layer.filtered or type(layer.process) is Process
    return plain and layer.space.serial is None and all(t.spatial != "own" for t in layer.random)


def _quadratic(parts: Floats, rho: float) -> Floats:
    """(A − ρB)′(C − ρD), from A′C, A′D + B′C and B′D."""
    return parts[0] - rho * (parts[1] - rho * parts[2])


def _cross(left: Sequence[Matrix], right: Sequence[Matrix]) -> list[Matrix]:
    """Those three products, for ``left`` = (A, B) and ``right`` = (C, D)."""
    (a, b), (c, d) = left, right
    return [a.T @ c, a.T @ d + b.T @ c, b.T @ d]


def _with_lag(layer: Layer, values: Floats) -> tuple[Floats, Floats]:
    """Z and WZ, weighted; WZ is zero without a filter."""
    space = layer.space
    lagged = by_period(space.lag.lag, values, space.size) if layer.filtered else 0 * values
    if space.row_weights is None:
        return values, lagged
    root = np.sqrt(space.row_weights)[:, None]
    return root * values, root * lagged


def _products(layer: Layer, values: Floats, effects: Sequence[Matrix]) -> tuple[Floats, Floats]:
    """The quadratics Z′L′LZ, k × k, and E′LZ_t, as effects × periods × k. Rows are read once."""
    size, k = layer.space.size, values.shape[1]
    step = size * max(1, _CHUNK_ROWS // size)
    products, sums = np.zeros((3, k, k)), []
    for start in range(0, len(values), step):
        pair = _with_lag(layer, values[start : start + step])
        products += _cross(pair, pair)
        by_time = np.array(_cross(effects, [v.reshape(size, -1, order="F") for v in pair]))
        sums.append(by_time.reshape(3, effects[0].shape[1], k, -1).swapaxes(2, 3))
    return products, np.concatenate(sums, axis=2)


class _Scalar:
    """A layer that ``is_reducible``, in closed form: an evaluation costs O(Tk²)."""

    def __init__(self, layer: Layer, values: Floats) -> None:
        ones = _with_lag(layer, np.ones((layer.space.size, 1)))
        self._products, self._sums = _products(layer, values, ones)
        self._ones = np.ravel(_cross(ones, ones))

    def evaluate(self, model: Mixed, restricted: bool) -> tuple[Floats, float]:
        layer, rho, s = model.layer, model.theta.rho, scalar(model)
        gram, logdet = _quadratic(self._products, rho), layer.space.size * log(s)
        shock = sum(model.theta.phi[t.slot] for t in layer.random if t.role == "time")
        if layer.D is not None or shock:
            length, b = float(_quadratic(self._ones, rho)), _quadratic(self._sums, rho)[0]
            if layer.D is None:
                gram = gram - b.T @ b / (length + s / shock)
                logdet += log1p(shock * length / s)
            else:
                gram = gram - b.T @ b / length
                logdet += log(length / (s * layer.space.size)) if restricted else 0.0
        return gram / s, logdet


class _Polynomial:
    """A layer that ``is_polynomial``: an evaluation factorises K and touches no rows."""

    def __init__(self, layer: Layer, values: Floats) -> None:
        # Effects inside the errors' process are not filtered.
        columns = [(t.dummies, t.spatial == "none") for t in layer.random]
        columns += [] if layer.D is None else [(layer.D, True)]
        space = layer.space
        lags = [space.W @ E if outside and layer.filtered else 0 * E for E, outside in columns]
        pair = [space.root(0.0) @ side_by_side(part) for part in ([E for E, _ in columns], lags)]
        self._products, self._sums = _products(layer, values, pair)
        self._sizes = [E.shape[1] for E, _ in columns]
        count = sum(self._sizes[: len(layer.random)])
        prior = diagonal((np.arange(sum(self._sizes)) < count).astype(float), space.dense)
        parts = [prior, *_cross(pair, pair)]
        if "joint" not in layer.combinations:
            layer.combinations["joint"] = Combination(parts)
            layer.combinations["plain"] = Combination([part[:count][:, :count] for part in parts])

    def evaluate(self, model: Mixed, restricted: bool) -> tuple[Floats, float]:
        layer, rho = model.layer, model.theta.rho
        scales = [model.deviation(term) for term in layer.random] + [1.0] * (layer.D is not None)
        scale, weights = np.repeat(scales, self._sizes), (1.0, -rho, rho * rho)
        factor = layer.combinations["joint"].factor(weights, scale)
        b = _quadratic(self._sums, rho) * scale[:, None, None]
        solved = factor.solve(b.reshape(len(b), -1)).reshape(b.shape)
        gram = _quadratic(self._products, rho) - np.tensordot(b, solved, ([0, 1], [0, 1]))
        logdet = layer.space.logdet(0.0)
        if restricted or layer.D is None:
            return gram, logdet + factor.logdet - layer.dummy_logdet
        if layer.random:
            logdet += layer.combinations["plain"].factor(weights, scale[: -self._sizes[-1]]).logdet
        return gram, logdet


class _Rows:
    """Any layer, by applying Π to its rows."""

    def __init__(self, layer: Layer, values: Floats) -> None:
        self._values = np.asarray(values)

    def evaluate(self, model: Mixed, restricted: bool) -> tuple[Floats, float]:
        projected = by_period(model.project, self._values, model.layer.space.size)
        return self._values.T @ projected, model.logdet(restricted)


def _evaluator(layer: Layer) -> type[_Scalar | _Polynomial | _Rows]:
    if is_reducible(layer):
        return _Scalar
    return _Polynomial if is_polynomial(layer) and (layer.random or layer.D is not None) else _Rows


class Reducer:
    """Evaluates Z′ΠZ, and log|Ω| but for the error filter's Jacobian."""

    def __init__(self, layout: Layout, values: Floats, restricted: bool) -> None:
        self._layout, self._values, self._restricted = layout, values, restricted
        self._layers = [layout.within] + ([] if layout.between is None else [layout.between])
        self._kinds = [_evaluator(layer) for layer in self._layers]
        #: An evaluation needs neither rows nor a factorisation.
        self.cheap = set(self._kinds) == {_Scalar} and layout.serial is None
        self._by_psi: dict[float, list[_Scalar | _Polynomial | _Rows]] = {}

    def _evaluators(self, covariance: Covariance) -> list[_Scalar | _Polynomial | _Rows]:
        psi = covariance.theta.psi if self._layout.serial else 0.0
        if psi not in self._by_psi:
            if self._layout.absorbed and self._layout.serial is None:
                parts = [self._values, np.zeros((covariance.size, self._values.shape[1]))]
            else:
                parts = covariance.split(covariance.serial(self._values))
            # A difference stencil visits three values of ψ.
            self._by_psi = dict(list(self._by_psi.items())[-2:])
            self._by_psi[psi] = [
                kind(layer, part)
                for kind, layer, part in zip(self._kinds, self._layers, parts, strict=True)
            ]
        return self._by_psi[psi]

    def __call__(self, theta: Theta) -> tuple[Floats, float]:
        covariance, restricted = Covariance(self._layout, theta), self._restricted
        total = np.zeros((self._values.shape[1],) * 2)
        logdet = covariance.serial_logdet(restricted)
        for stratum, evaluator in zip(covariance.strata, self._evaluators(covariance), strict=True):
            if not (stratum.absorbed and restricted):
                gram, each = evaluator.evaluate(stratum.model, restricted)
                total += 0.0 if stratum.absorbed else gram
                logdet += stratum.copies * each
        return total, logdet
