"""Impacts h periods after a change.

They come through F_h(W), the coefficient of L^h in F(L) = [I − δW − Σ_k (τ_k I + η_k W)L^k]⁻¹:

    (1 − δω) F_h(ω) = 1{h = 0} + Σ_k (τ_k + η_k ω) F_{h−k}(ω).

The derivatives of F(L) in δ, τ_k and η_k are ωF², L^k F² and ωL^k F². All are scalar functions
of W, so `polynomials` gives their traces and products for every horizon and draw at once.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.probes import colour_graph, is_exact, probe_count, signed_probes
from spatialpanel.linalg import SpatialFilter
from spatialpanel.results.channels import Channel
from spatialpanel.results.diagonals import Cells, Operator, batches, choose_probes
from spatialpanel.results.equation import Equation
from spatialpanel.results.multipliers import Block, Multipliers
from spatialpanel.results.polynomials import Basis
from spatialpanel.results.propagation import SPREAD, Measure, in_range

_MOST_NODES, _MOST_PROBES = 4096, 256
#: Coefficients below this share of their function are dropped: at the estimates, and for draws.
_FINE, _COARSE = 1e-12, 1e-7
#: A function may exceed its values at the eigenvalues by this factor before rounding shows.
_MOST_GROWTH = 1e6


@dataclass(frozen=True, eq=False)
class _Plan:
    """A basis, with enough nodes and terms for the F_h."""

    basis: Basis
    nodes: int
    terms: int


class OverTime:
    """Each measure runs over the ``periods`` first. ``channels`` are all that will be asked for."""

    def __init__(
        self,
        equation: Equation,
        periods: Sequence[int],
        cumulative: bool,
        channels: Sequence[Channel],
    ) -> None:
        self._equation, self.positions = equation, equation.positions
        self._periods, self._cumulative = np.array(periods), cumulative
        self._count, self._multipliers = max(periods) + 1, Multipliers(equation.model)
        self._channels = {_kind(channel): channel for channel in channels}
        self._expansions: dict[SpatialFilter | None, tuple[_Plan, Floats]] = {}

    def admissible(self, sample: Floats) -> Booleans:
        """A finite horizon needs no stability over time."""
        return in_range(self._equation.lag, self._equation.coefficients(sample)[:, 0])

    def average(self) -> Measure:
        rows = self._equation.model.design.panel.n_rows
        filters = dict.fromkeys(b.filter for c in self._channels.values() for b in self._blocks(c))

        @cache
        def fitted() -> Floats:
            """Kinds of channel × 2 × periods × (1 + len(γ))."""
            parts = zip(filters, map(self._expansion, filters), strict=True)
            return np.asarray(sum(np.inner(self._traces(f, plan), c) for f, (plan, c) in parts))

        @cache
        def drawn(sample: bytes, count: int) -> Floats:
            coefficients = self._equation.coefficients(np.frombuffer(sample).reshape(count, -1))
            return np.asarray(sum(self._at_draws(f, coefficients) for f in filters))

        def table(channel: Channel, found: Floats) -> Floats:
            own = found[list(self._channels).index(_kind(channel))] / rows
            return self._timed(channel, np.einsum("ka,ahj->hkj", SPREAD, own))

        return Measure(
            lambda channel: table(channel, fitted()),
            lambda channel, sample: table(channel, drawn(sample.tobytes(), len(sample))),
        )

    def by_order(self, orders: int) -> Measure:
        raise ModelError("by_order() is available for horizon='short' and horizon='long' only.")

    def by_unit(self) -> Measure:
        def summaries(block: Block, d: Floats, plan: _Plan) -> Floats:
            own = d * self._diagonals(block, plan, self._expansion(block.filter)[1])
            row = _moments(plan, block.M @ d)
            column = d * (_moments(plan, np.ones(len(d)), transpose=True) @ block.M)
            return np.stack([own, row - own, column - own], axis=-1)

        return Measure(partial(self._for_units, summaries))

    def of_change(self, change: Floats) -> Measure:
        def response(block: Block, d: Floats, plan: _Plan) -> Floats:
            return _moments(plan, block.M @ (d * change[self._multipliers.units(block)]))[..., None]

        return Measure(partial(self._for_units, response))

    def _for_units(
        self, moments: Callable[[Block, Floats, _Plan], Floats], channel: Channel
    ) -> Floats:
        """From a measure of each T_q(U), as terms × units × kinds."""
        parts = []
        for block in self._blocks(channel):
            plan, coefficients = self._expansion(block.filter)
            wanted = np.tensordot(self._picks(channel), coefficients, 1)
            found = moments(block, block.summed(channel.slopes), plan)
            parts.append(np.tensordot(found, wanted, (0, 2)))
        means = self._multipliers.unit_means(channel.chain, parts)
        return _cleaned(means.transpose(2, 0, 1, 3).reshape(len(self._periods), -1, means.shape[3]))

    def _blocks(self, channel: Channel) -> list[Block]:
        return self._multipliers.blocks(channel.chain)

    def _picks(self, channel: Channel) -> Floats:
        """Which F_h add up to each wanted horizon."""
        since = self._periods[:, None] - channel.delay - np.arange(self._count)
        return 1.0 * (since >= 0 if self._cumulative else since == 0)

    def _timed(self, channel: Channel, marginal: Floats) -> Floats:
        return _cleaned(np.tensordot(self._picks(channel), marginal, 1))

    def _responses(self, rows: Floats, omega: Any, shocks: Iterable[Any] = (1.0,)) -> Iterator[Any]:
        """F(L) times the series of ``shocks``, period by period, as rows × ω."""
        now, past = self._equation.at(rows, omega)
        shocks, recent = iter(shocks), deque[Any](maxlen=len(past))
        for _ in range(self._count):
            carried = sum(weight * value for weight, value in zip(past, recent, strict=False))
            with np.errstate(over="ignore", invalid="ignore"):
                value = (next(shocks, 0.0) + carried) / now
            if not (np.abs(value) < 1e100).all():
                raise ModelError("The impacts explode before that horizon. Use a shorter one.")
            recent.appendleft(value)
            yield value

    def _with_slopes(self, omega: Any) -> Any:
        """Periods × (1 + len(γ)) × ω."""
        equation, p = self._equation, self._equation.order
        once = np.concatenate(list(self._responses(equation.fitted[None], omega)))
        twice = np.concatenate(list(self._responses(equation.fitted[None], omega, once)))
        late = [np.pad(twice, ((k, 0), (0, 0)))[: self._count] for k in range(1, p + 1)]
        slopes = np.stack([omega * twice, *late, *(omega * part for part in late)], axis=1)
        return np.concatenate([once[:, None], equation.jacobian.T @ slopes], axis=1)

    def _expansion(self, single: SpatialFilter | None) -> tuple[_Plan, Floats]:
        """The coefficients of `_with_slopes`."""
        if single not in self._expansions:
            basis = Basis.around(single, self._equation.fitted[0], np.zeros(0))
            self._expansions[single] = self._fit(basis, self._with_slopes, _FINE)
        return self._expansions[single]

    def _fit(
        self, basis: Basis, function: Callable[[Any], Any], tolerance: float
    ) -> tuple[_Plan, Floats]:
        """Double the nodes until the coefficients die out. F_h may be nearly ω^h."""
        if basis.filter is None:
            return _Plan(basis, 1, 1), function(basis.nodes(1))
        count = 2 ** (self._count + 24).bit_length()
        while count <= _MOST_NODES:
            values = function(basis.nodes(count))
            found, size = basis.coefficients(values), np.abs(values).max(axis=-1, keepdims=True)
            terms = 1 + int(np.nonzero(np.abs(found) > tolerance * size + 1e-280)[-1].max())
            if terms <= 0.8 * found.shape[-1]:
                self._check_rounding(basis, function, size)
                return _Plan(basis, count, terms), found[..., :terms]
            count *= 2
        raise ModelError(
            "lambda, or a draw of it, is too near the end of its range for impacts at that "
            "horizon. Use the delta method, or a shorter horizon."
        )

    def _check_rounding(self, basis: Basis, function: Callable[[Any], Any], size: Floats) -> None:
        """The circle holds more than the eigenvalues, and F_h can be far larger on it."""
        if basis.real or size.max() <= _MOST_GROWTH:
            return
        if size.max() > _MOST_GROWTH * np.abs(function(self._equation.critical)).max():
            raise ModelError(
                "With this asymmetric W, impacts so far ahead would be lost in rounding. Use a "
                "shorter horizon, or horizon='long'."
            )

    def _at_draws(self, single: SpatialFilter | None, rows: Floats) -> Floats:
        """Kinds of channel × 2 × periods × draws. The outermost draws set the degree."""
        basis = Basis.around(single, self._equation.fitted[0], rows[:, 0])
        outermost = rows[np.union1d(rows.argmin(axis=0), rows.argmax(axis=0))]
        plan = self._fit(basis, lambda w: np.array(list(self._responses(outermost, w))), _COARSE)[0]
        weights = basis.weights(self._traces(single, plan), plan.nodes)
        values = self._responses(rows, basis.nodes(plan.nodes))
        return np.stack([(weights @ value.T).real for value in values], axis=2)

    def _traces(self, single: SpatialFilter | None, plan: _Plan) -> Floats:
        """The traces and sums of T_q(U) M diag(d), as kinds of channel × 2 × terms."""
        out, probed = np.zeros((len(self._channels), 2, plan.terms)), []
        for k, channel in enumerate(self._channels.values()):
            for block in (b for b in self._blocks(channel) if b.filter is single):
                d = block.summed(channel.slopes)
                out[k, 1] += [term.sum() for term in plan.basis.terms(block.M @ d, plan.terms)]
                out[k, 0, 0] += block.M.diagonal() @ d
                probed.append((k, (block.M @ sparse.diags_array(d)).T))
        if single is not None and plan.terms > 1:
            for z in batches(self._probes(single), 8 * single.n):
                z = np.ascontiguousarray(z)
                left = [(k, (M @ z).ravel()) for k, M in probed]
                for q, term in enumerate(plan.basis.terms(z, plan.terms)):
                    for k, vector in left if q else ():
                        out[k, 0, q] += vector @ term.ravel()
        return out

    def _probes(self, single: SpatialFilter) -> Any:
        if is_exact(single.n, single.n):
            return sparse.eye_array(single.n, format="csc")
        graph, count = abs(single.matrix) + abs(single.matrix).T, probe_count(single.n)
        colours = colour_graph(graph, single.n, min(count, _MOST_PROBES))
        return sparse.csc_array(signed_probes(colours, self._equation.model.seed))

    def _diagonals(self, block: Block, plan: _Plan, coefficients: Floats) -> Floats:
        """Those of T_q(U) M, on probes that are fine enough for the sum of all the F_h."""
        basis, whole, n = plan.basis, coefficients[:, 0].sum(axis=0), block.M.shape[0]
        if basis.filter is None:
            return np.asarray(block.M.diagonal())[None]
        W = abs(basis.filter.matrix)
        F = Operator(partial(basis.apply, whole), partial(basis.apply, whole, transpose=True))
        cells = Cells(np.arange(n), np.zeros(n, np.int64), lambda: W + W.T)
        seed, out = self._equation.model.seed, np.zeros((plan.terms, n))
        for z in batches(choose_probes(F, Operator.of(block.M.T), n, cells, n, seed, 1.0), n):
            right = block.M.T @ z
            out += [np.einsum("ij,ij->i", term, right) for term in basis.terms(z, plan.terms)]
        return out


def _kind(channel: Channel) -> tuple[tuple[str, ...], bytes]:
    """Channels that differ only in their delay share their traces."""
    return channel.chain, b"" if channel.slopes is None else channel.slopes.tobytes()


def _moments(plan: _Plan, values: Floats, transpose: bool = False) -> Floats:
    return np.array(list(plan.basis.terms(values, plan.terms, transpose)))


def _cleaned(found: Floats) -> Floats:
    """Horizons × entries × columns as a measure, without the rounding that could pose as a
    spillover, or as its standard error."""
    found[np.abs(found) < 10 * _FINE * np.abs(found).max(axis=1, keepdims=True)] = 0.0
    return found.reshape(-1, found.shape[-1])
