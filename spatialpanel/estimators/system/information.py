"""The expected information of a system, with Σ partialled out.

The score of a spatial parameter i of equation g is Σ_h σ^gh ε_h′(a_i + K_i ε_g) − tr K_i. With
B = I − ρM and G = W(I − λW)⁻¹,

    λ:  a = QBG(Xβ + Dα),  K = QBGB⁻¹Q        ρ:  a = 0,  K = QMB⁻¹Q

and two such quadratic forms have the covariance δ_gh tr K_iK_j + σ^gh σ_gh tr K_i′K_j.
What G carries from the errors' projection on D enters through α̂ in a, and not through K.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.probes import probe_count, signed_probes
from spatialpanel.estimators.probing import row_colours, unit_colours
from spatialpanel.estimators.system.columns import Stacked, compress
from spatialpanel.estimators.system.equations import System, precision_of
from spatialpanel.estimators.system.layer import Layer
from spatialpanel.estimators.system.scope import keeps_effects

#: Up to this many units there is a probe for each, and the traces are exact.
_EXACT_UNITS = 500
#: The numbers held at once, and those in the probes beyond which more would add nothing.
_HELD, _ENOUGH = 40_000_000, 4_000_000


@dataclass(frozen=True)
class _Multiplier:
    """H = BGB⁻¹ or MB⁻¹: by how much the innovations respond to a parameter."""

    lag: SpatialLag
    value: float
    around: tuple[SpatialLag, float] | None  #: M and ρ, where B does not commute with G

    def __call__(self, z: Floats, transpose: bool = False) -> Floats:
        if self.around is None:
            return self.lag.multiply(self.value, z, transpose)
        M, rho = self.around
        if transpose:
            return M.solve(rho, self.lag.multiply(self.value, z - rho * M.lag(z, True), True), True)
        found = self.lag.multiply(self.value, M.solve(rho, z))
        return found - rho * M.lag(found)


def covariance(system: System, values: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The covariance of the estimates, and the inverse of minus the expected Hessian.

    They differ only where W does not map the dummies' span into itself, so that the centred score
    is no likelihood's. An infinite variance marks a parameter that is not identified.
    """
    first, count, precision = system.count("regressor"), len(values), precision_of(sigma)
    variance, hessian = _quadratic(system, values, precision * sigma)
    places = [at[: len(at) - system.filtered] for at in system.parts.places]
    ridge = np.abs(variance.diagonal()) + 1.0
    stacked = Stacked(_means(system, values), places, count, np.sqrt(sigma.diagonal()), ridge)
    inverse, normal = stacked.inverse, stacked.normal(precision)
    last = inverse[first:]
    left, sizes, right = np.linalg.svd(normal + last.T @ hessian @ last)
    flat = sizes <= 1e-10
    bread = inverse @ (right[~flat].T / sizes[~flat]) @ left[:, ~flat].T
    out = bread @ (normal + last.T @ variance @ last) @ bread.T
    out = (out + out.T) / 2
    shares = np.abs(inverse @ right[flat].T).max(axis=1, initial=0.0)
    lost = shares > 1e-3 * np.linalg.norm(inverse, axis=1)
    out[lost, lost] = np.inf
    return out, bread @ inverse.T


def _means(system: System, values: Floats) -> list[Floats]:
    """QB[X, G(Xβ + Dα)] for each equation, where G(Xβ + Dα) = Wy − Gu."""
    u, blocks = system.residuals(values), []
    for g, model in enumerate(system.models):
        own, lag = [model.design.X], model.lag
        if lag is not None:
            own.append(lag.lag(model.design.y) - lag.multiply(system.unpack(values, g)[1], u[:, g]))
        blocks.append([system.filter(values, g, block) if block.size else block for block in own])
    return compress(blocks, system.models[0].fixed)[0]


def _quadratic(system: System, values: Floats, products: Floats) -> tuple[Floats, Floats]:
    """What the quadratic forms add to the scores' variance and to minus their expected slope, in
    the spatial parameters. ``products`` holds σ^gh σ_gh."""
    layer, first = Layer(system.models[0]), system.count("regressor")
    slots: list[tuple[int, int, _Multiplier]] = []
    for g, (model, at) in enumerate(zip(system.models, system.parts.places, strict=True)):
        (beta, lam, rho), M = system.unpack(values, g), model.errors.weights
        if model.lag is not None:
            around = (layer.lag(M), rho) if rho and M is not None and M is not model.lag else None
            slots.append((g, at[len(beta)], _Multiplier(layer.lag(model.lag), lam, around)))
        if M is not None:
            slots.append((g, at[-1], _Multiplier(layer.lag(M), rho, None)))
    if not slots:
        return np.eye(0), np.eye(0)
    equation, position, multipliers = map(list, zip(*slots, strict=True))
    distinct = list(dict.fromkeys(multipliers))
    which = [distinct.index(multiplier) for multiplier in multipliers]
    traces, pairs = _traces(system, distinct)
    traces, (square, gram, square_gap, gram_gap) = traces[which], pairs[:, which][:, :, which]
    same, products = np.equal.outer(equation, equation), products[equation][:, equation]
    # Estimating Σ takes from each K its mean diagonal, or under σ²I the mean over all equations.
    share = 2 / system.size if system.covariance == "scalar" else same + products
    variance = same * square + products * gram - share * np.outer(traces, traces) / system.n
    lag = np.array(position) < first + system.count("lag")
    hessian = variance + lag[:, None] * (same * square_gap + ~lag * products * gram_gap)
    S = np.eye(len(values))[position, first:]
    return S.T @ variance @ S, S.T @ hessian @ S


def _traces(system: System, multipliers: list[_Multiplier]) -> tuple[Floats, Floats]:
    """tr K_i; and tr K_iK_j, tr K_i′K_j, tr QH_iPH_j and tr QH_iPH_j′, where P = I − Q.

    All come from the same probes. The information is then positive semidefinite, and the probes'
    errors cancel where parameters are nearly collinear.
    """
    layer, probes, count = Layer(system.models[0]), _probes(system), len(multipliers)
    leaks = system.models[0].restricted and not all(map(keeps_effects, system.models))
    traces, pairs = np.zeros(count), np.zeros((4, count, count))
    width = max(1, _HELD // ((2 + 2 * leaks) * count * len(probes)))
    for start in range(0, probes.shape[1], width):
        z = probes[:, start : start + width]
        Qz, found = layer.project(z), np.empty((2 + 2 * leaks, count, z.size))
        for i, H in enumerate(multipliers):
            for side, image in enumerate((H(Qz), H(Qz, transpose=True))):
                found[side, i] = layer.project(image).ravel("F")
                if leaks:
                    found[2 + side, i] = image.ravel("F") - found[side, i]
        K, transposed = found[:2]
        traces += K @ z.ravel("F")
        square = transposed @ K.T
        pairs[0] += (square + square.T) / 2
        pairs[1] += (K @ K.T + transposed @ transposed.T) / 2
        if leaks:
            pairs[2:] += found[3] @ found[2].T, found[3] @ found[3].T
    return layer.copies * traces, layer.copies * pairs


def _probes(system: System) -> Floats:
    model = system.models[0]
    units = model.design.panel.n_units
    if not Layer(model).separable:
        colours = row_colours(model, across_periods=model.restricted, strata=False)
    elif units <= _EXACT_UNITS:
        return np.eye(units, order="F")
    else:
        graph = system.model if system.by_period else max(system.models, key=lambda m: bool(m.lag))
        colours = unit_colours(graph, probe_count(units))
    return signed_probes(colours % max(4, _ENOUGH // len(colours)), model.seed)
