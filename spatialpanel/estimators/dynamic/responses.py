"""The exact mean of the conditional scores, for any T and any pattern of rows.

Each dynamic regressor, and Wy, is P_j u plus a part that does not depend on the errors. With
E = DK⁻¹D′Ω⁻¹, the projection on the fixed effects, its score has the mean −tr(P_j E). The
traces are taken on probes of the effects, by running the level equation forward in time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.dynamic.terms import Dynamics, Level
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.mixed import Mixed
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import colour_graph, signed_probes

#: The traces are exact while the effects times the rows stay below this.
_EXACT = 1_000_000
_COLOURS = 24
#: Numbers in one batch of probes.
_BATCH = 2_000_000
#: Nothing is carried over a gap of more periods than this.
_LONGEST_GAP = 500


@dataclass(frozen=True, eq=False)
class Moments:
    """Each is zero outside the dynamic columns and λ, and net of the static model's own."""

    bias: Floats  #: b_j = tr(P_j E), which is minus the score's mean
    slope: Floats  #: ∂b_i/∂values_j = tr(P_i P_j E)
    variance: Floats  #: by how much the scores' variance exceeds minus their Hessian


class Responses:
    def __init__(self, model: Model, terms: Dynamics, lag: SpatialLag | None) -> None:
        self._model, self._terms, self._lag = model, terms, lag
        self._at, self._lags, self._spatial = terms.columns, terms.lags, terms.spatial
        if terms.lam is not None:
            self._at = np.append(self._at, terms.lam)
            self._lags = np.vstack([self._lags, terms.response])
            self._spatial = np.append(self._spatial, True)
        self._mixed: tuple[bytes, Mixed] | None = None

    @property
    def exact(self) -> bool:
        return self._model.fixed.rank * self._model.design.panel.n_rows <= _EXACT

    def moments(self, values: Floats, variance: bool = False) -> Moments:
        """With Q = I − E, the variance's part is tr(P_i Q P_j Q); it is made only if asked for."""
        level, count = self._terms.level(values), len(self._at)
        mixed = self._errors(values[len(values) - len(self._model.errors.parameters) :])
        bias, twice, through = np.zeros(count), np.zeros((count, count)), np.zeros((count, count))
        static = np.zeros(2)
        for z in self._batches():
            left, right = mixed.through_effects(z)[0], mixed.layer.D @ z
            for j, image in enumerate(self._apply(level, right)):
                bias[j] += np.einsum("ij,ij->", left, image)
                twice[:, j] += np.einsum("ij,kij->k", left, self._apply(level, image))
                if variance:
                    again = self._apply(level, image - mixed.residual(image))
                    through[:, j] += np.einsum("ij,kij->k", left, again)
            if self._model.lag is not None:
                for power in range(2):
                    right = self._model.lag.multiply(level.delta, right)
                    static[power] += np.einsum("ij,ij->", left, right)
        excess = (through + through.T) / 2 - twice - twice.T
        bias[-1] -= static[0]
        twice[-1, -1] -= static[1]
        excess[-1, -1] += static[1]
        place = np.eye(len(values))[:, self._at]
        return Moments(place @ bias, place @ twice @ place.T, place @ excess @ place.T)

    def _errors(self, theta: Floats) -> Mixed:
        if self._mixed is None or self._mixed[0] != theta.tobytes():
            errors = self._model.errors
            self._mixed = theta.tobytes(), Mixed(errors.all_rows, errors.unpack(theta))
        return self._mixed[1]

    def _batches(self) -> Iterator[Floats]:
        width = max(1, _BATCH // self._model.design.panel.n_rows)
        for first in range(0, self._probes.shape[1], width):
            yield self._probes[:, first : first + width]

    @cached_property
    def _probes(self) -> Floats:
        model = self._model
        if self.exact:
            return np.eye(model.fixed.rank)
        graph = model.unit_graph
        if self._lag is not None and graph is None and self._lag.weights.whole is not None:
            graph = abs(self._lag.weights.whole) + abs(self._lag.weights.whole).T
        colours, used = [], 0
        for dummies, kept in zip(model.fixed.dummies, model.fixed.kept, strict=True):
            near = graph if dummies.grouping.role == "unit" else None
            own = colour_graph(near, len(kept), _COLOURS)[kept]
            colours.append(used + own)
            used += int(own.max(initial=-1)) + 1
        return signed_probes(np.concatenate(colours), model.seed)

    def _apply(self, level: Level, shocks: Floats) -> Floats:
        """P_j shocks, for each j along the first axis.

        After a gap lag(y) still holds the errors from before it, so the recursion runs through
        the missing periods. While a unit is absent it has no neighbours, as in the fit.
        """
        panel, order = self._model.design.panel, self._terms.order
        out = np.empty((len(self._at), *shocks.shape))
        states = np.zeros((order + 1, panel.n_units, shocks.shape[1]))
        for t, skipped in enumerate(np.diff(panel.clock, prepend=panel.clock[0] - 1) - 1):
            if skipped > _LONGEST_GAP:
                states[:] = 0.0
            for _ in range(skipped if skipped <= _LONGEST_GAP else 0):
                self._advance(level, states, t - 1, 0.0)
            rows = panel.span(t)
            present = self._advance(level, states, t, shocks[rows])
            for j, image in enumerate(np.tensordot(self._lags, present, 1)):
                out[j, rows] = self._times_w(t, image) if self._spatial[j] else image
        return out

    def _advance(self, level: Level, states: Floats, t: int, shock: Floats | float) -> Floats:
        """Move z_t, z_{t−1}, ... on by a period; return them for the units of period ``t``."""
        panel, lag = self._model.design.panel, self._lag
        units = slice(None) if panel.balanced else panel.unit[panel.span(t)]
        states[1:] = states[:-1]
        states[0] = np.tensordot(level.tau, states[1:], 1)
        now = states[0, units] + shock
        if lag is not None:
            now += self._times_w(t, np.tensordot(level.eta, states[1:, units], 1))
            now = lag.filters[lag.weights.block_of[t]].solve(level.delta, now)
        states[0, units] = now
        return states[:, units]

    def _times_w(self, t: int, values: Floats) -> Floats:
        assert self._lag is not None
        return self._lag.weights.blocks[self._lag.weights.block_of[t]] @ values
