"""The exact mean of the conditional scores, for any T and any pattern of rows.

Each dynamic regressor, and Wy, is P_j u plus a part that does not depend on the errors. With
E = DK⁻¹D′Ω⁻¹, the projection on the fixed effects, its score has the mean −tr(P_j E). The
traces are taken on probes of the effects, by running the level equation forward in time.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.estimators.dynamic.terms import Dynamics, Level
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.mixed import Mixed
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import colour_graph, signed_probes

#: The traces are exact while the effects times the rows stay below this.
_EXACT = 200_000
#: Probes for the bias, and for its derivative, which moves only the standard errors.
_FINE, _COARSE = 24, 8
#: Numbers in one batch of probes.
_BATCH = 2_000_000
#: A longer gap is treated as one of this many periods.
_LONGEST_GAP = 200


class Responses:
    """Each moment is net of the static model's own, which the likelihood has allowed for."""

    def __init__(self, model: Model, terms: Dynamics, lag: SpatialLag | None) -> None:
        self._model, self._terms, self._lag = model, terms, lag
        self._at, self._lags, self._spatial = terms.columns, terms.lags, terms.spatial
        if terms.lam is not None:
            self._at = np.append(self._at, terms.lam)
            self._lags = np.vstack([self._lags, terms.response])
            self._spatial = np.append(self._spatial, True)
        self._mixed: tuple[bytes, Mixed] | None = None
        self._fine, self._coarse = self._probes(_FINE), self._probes(_COARSE)

    @property
    def exact(self) -> bool:
        return self._model.fixed.rank * self._model.design.panel.n_rows <= _EXACT

    def covers(self, values: Floats) -> bool:
        return True

    def bias(self, values: Floats) -> Floats:
        """b_j = tr(P_j E), which is minus the score's mean."""
        level, total = self._terms.level(values), np.zeros(len(self._at))
        for left, right in self._batches(values, self._fine):
            total += np.einsum("ij,kij->k", left, self._apply(level, right))
            total[-1] -= self._static(level, left, right, 1)
        return self._place(values) @ total

    def slope(self, values: Floats) -> Floats:
        """∂b_i/∂values_j. A change in coefficient j acts as a shock of the size of its regressor,
        also in the cells that are not observed."""
        level, count = self._terms.level(values), len(self._at)
        total = np.zeros((count, count))
        for left, right in self._batches(values, self._coarse):
            moved = np.zeros((count, *self._state_shape(right)))
            for t, rows, images in self._run(level, right):
                for j, image in enumerate(images):
                    again = self._advance(level, moved[j], t, image)[:, self._units(t)]
                    total[:, j] += (
                        0.0 if rows is None else np.einsum("ij,kij->k", left[rows], again)
                    )
            total[-1, -1] -= self._static(level, left, right, 2)
        return self._place(values) @ total @ self._place(values).T

    def excess(self, values: Floats) -> Floats:
        """The scores' variance beyond minus their Hessian: tr(P_i Q P_j Q), with Q = I − E."""
        level, mixed = self._terms.level(values), self._errors(values)
        total = np.zeros((len(self._at),) * 2)
        for left, right in self._batches(values, self._coarse):
            for j, image in enumerate(self._apply(level, right)):
                # Once symmetrised, this is tr(P_i E P_j E) − tr(P_i P_j E) − tr(P_j P_i E).
                again = self._apply(level, image + mixed.residual(image))
                total[:, j] -= np.einsum("ij,kij->k", left, again)
            total[-1, -1] += self._static(level, left, right, 2)
        return self._place(values) @ (total + total.T) / 2 @ self._place(values).T

    def _static(self, level: Level, left: Floats, right: Floats, power: int) -> float:
        """tr(G^power E)."""
        if self._model.lag is None:
            return 0.0
        for _ in range(power):
            right = self._model.lag.multiply(level.delta, right)
        return float(np.einsum("ij,ij->", left, right))

    def _place(self, values: Floats) -> Floats:
        return np.eye(len(values))[:, self._at]

    def _errors(self, values: Floats) -> Mixed:
        errors = self._model.errors
        theta = values[len(values) - len(errors.parameters) :]
        if self._mixed is None or self._mixed[0] != theta.tobytes():
            self._mixed = theta.tobytes(), Mixed(errors.all_rows, errors.unpack(theta))
        return self._mixed[1]

    def _batches(self, values: Floats, probes: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Pairs of matrices, left and right, with tr(PE) = Σ left ∘ (P right)."""
        mixed, width = self._errors(values), max(1, _BATCH // self._model.design.panel.n_rows)
        for first in range(0, probes.shape[1], width):
            z = probes[:, first : first + width]
            yield mixed.through_effects(z)[0], self._model.fixed.matrix @ z

    def _probes(self, count: int) -> Floats:
        """``count`` for the units and for any grouping as large, and fewer for the periods."""
        model = self._model
        if self.exact:
            return np.eye(model.fixed.rank)
        graph = model.unit_graph
        if self._lag is not None and graph is None and self._lag.weights.whole is not None:
            graph = abs(self._lag.weights.whole) + abs(self._lag.weights.whole).T
        colours, used = [], 0
        for dummies, kept in zip(model.fixed.dummies, model.fixed.kept, strict=True):
            role = dummies.grouping.role
            share = count // 4 if role == "time" else count
            own = colour_graph(graph if role == "unit" else None, len(kept), share)[kept]
            colours.append(used + own)
            used += int(own.max(initial=-1)) + 1
        return signed_probes(np.concatenate(colours), model.seed)

    def _apply(self, level: Level, shocks: Floats) -> Floats:
        """P_j shocks, for each j along the first axis."""
        out = np.empty((len(self._at), *shocks.shape))
        for t, rows, images in self._run(level, shocks):
            if rows is not None:
                out[:, rows] = images[:, self._units(t)]
        return out

    def _run(self, level: Level, shocks: Floats) -> Iterator[tuple[int, slice | None, Floats]]:
        """For each step of the clock: the latest period, its rows, and all units' regressors.

        After a gap lag(y) still holds the errors from before it, so the recursion runs through
        the missing periods, which have no rows.
        """
        panel, states = self._model.design.panel, np.zeros(self._state_shape(shocks))
        for t, skipped in enumerate(np.diff(panel.clock, prepend=panel.clock[0] - 1) - 1):
            shock = np.zeros(states.shape[1:])
            for _ in range(min(skipped, _LONGEST_GAP)):
                yield t - 1, None, self._advance(level, states, t - 1, shock)
            shock[self._units(t)] = shocks[panel.span(t)]
            yield t, panel.span(t), self._advance(level, states, t, shock)

    def _advance(self, level: Level, states: Floats, t: int, shock: Floats) -> Floats:
        """Move z_t, z_{t−1}, ... on by a period, and return the regressors that they make.

        While a unit is absent it has no neighbours, as in the fit.
        """
        lag, units = self._lag, self._units(t)
        states[1:] = states[:-1]
        states[0] = shock + _combine(level.tau, states[1:])
        if lag is None:
            return _combine(self._lags, states)
        single = lag.filters[lag.weights.block_of[t]]
        spread = single.matrix @ _combine(level.eta, states[1:])[units]
        states[0, units] = single.solve(level.delta, states[0, units] + spread)
        images = _combine(self._lags, states)
        for j in np.flatnonzero(self._spatial):
            spread = single.matrix @ images[j, units]
            images[j] = 0.0
            images[j, units] = spread
        return images

    def _state_shape(self, shocks: Floats) -> tuple[int, int, int]:
        return self._terms.order + 1, self._model.design.panel.n_units, shocks.shape[1]

    def _units(self, t: int) -> slice | Integers:
        panel = self._model.design.panel
        return slice(None) if panel.balanced else panel.unit[panel.span(t)]


def _combine(weights: Floats, states: Floats) -> Floats:
    """Σ_k weights[..., k] states[k]."""
    return np.dot(weights, states.reshape(len(states), -1)).reshape(
        *weights.shape[:-1], *states.shape[1:]
    )
