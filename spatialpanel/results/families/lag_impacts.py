"""Impacts through (I − Σ λ_j W_j)⁻¹; γ is the λs and the decays.

At given γ the multipliers are the standard ones of B = Σ λ_j W_j with a coefficient of 1, so the
standard code gives their values. Their derivatives in γ are central differences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from scipy import sparse

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.lags.decays import ERRORS, RESPONSE
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.lags.filter import Filter
from spatialpanel.results.channels import Channel, Rows
from spatialpanel.results.impacts import Analysis, ImpactRequest
from spatialpanel.results.multipliers import Multipliers
from spatialpanel.results.propagation import SPREAD, Measure, Propagation
from spatialpanel.results.uncertainty import draw_parameters, require_identified

#: What one channel does at one γ.
Summary = Callable[[Multipliers, Channel], Floats]

_STEP = 1e-5
#: The largest error of a polynomial on the draws that check it, in standard deviations.
_TOLERANCE = 2e-3


def analyse(
    estimate: LagsEstimate, rows: Rows, asked: ImpactRequest, notes: Sequence[str] = ()
) -> Analysis:
    if asked.horizon is not None:
        estimate.refuse("horizon=")
    require_admissible(estimate, "impacts")
    propagation = SeveralLags(estimate, [part.channel for parts in rows.values() for part in parts])
    require_identified(estimate, propagation.positions)
    names = [estimate.parameters[j].name for j in propagation.positions]
    if edge := [name for name in names if name in estimate.boundary]:
        notes = (*notes, f"These impacts are unreliable: {listing(edge)} is on the boundary.")
    if asked.method == "delta":
        return Analysis(estimate, rows, propagation, tuple(notes))
    sample, redrawn = _draw(estimate, propagation, asked)
    return Analysis(estimate, rows, propagation, (*notes, *redrawn), sample)


def _draw(
    estimate: LagsEstimate, propagation: SeveralLags, asked: ImpactRequest
) -> tuple[Floats, tuple[str, ...]]:
    """Decays are drawn on the log scale of their intervals, so that none is negative."""
    at, values = propagation.positions, estimate.values.copy()
    values[at] = propagation.logged(values[at])
    decays, slopes = at[len(estimate.family.lags) :], np.ones(len(values))
    slopes[decays] = 1.0 / estimate.values[decays]
    covariance = estimate.covariance * np.outer(slopes, slopes)
    logged = replace(estimate, values=values, covariance=covariance)
    domain = cast(Propagation, _Logged(propagation))
    sample, redrawn = draw_parameters(logged, domain, asked.draws, asked.seed)
    sample[:, at] = propagation.unlogged(sample[:, at])
    return sample, redrawn


def require_admissible(estimate: LagsEstimate, what: str) -> None:
    """Instrumental variables can put λ where the model describes no equilibrium."""
    family, (_, lam, _, kappa) = estimate.family, estimate.split()
    if not Filter(family.matrices(family.lay(family.source, kappa))).admissible(lam):
        names = listing([lag.parameter.name for lag in family.lags])
        raise ModelError(
            f"The estimates of {names} are outside their region, where the model has no stable "
            f"solution and so no {what}. Check the instruments."
        )


class SeveralLags:
    """A `Propagation`. It is told its channels, so that each γ is factorised once for all."""

    def __init__(self, estimate: LagsEstimate, channels: Sequence[Channel]) -> None:
        self._estimate, self._family = estimate, estimate.family
        _, lam, _, kappa = estimate.split(np.arange(len(estimate.values), dtype=float))
        decays, count = self._family.decays, 0
        if decays is not None:  # A decay of the errors alone comes last, and spreads nothing.
            count = len({decays.slot(user) for user in decays.users if user != ERRORS})
        self.positions = [int(j) for j in (*lam, *kappa[:count])]
        self._channels = list(dict.fromkeys(channels))

    def _split(self, gamma: Floats) -> tuple[Floats, Floats]:
        values = self._estimate.values.copy()
        values[self.positions] = gamma
        _, lam, _, kappa = self._estimate.split(values)
        return lam, kappa

    def logged(self, gamma: Floats) -> Floats:
        """γ, or rows of them, with the decays' logarithms."""
        m = len(self._family.lags)
        return np.concatenate([gamma[..., :m], np.log(gamma[..., m:])], axis=-1)

    def unlogged(self, gamma: Floats) -> Floats:
        """Beyond the ends of its range a decay hardly changes the weights, so it stops there."""
        m, decays = len(self._family.lags), self._family.decays
        if decays is None:
            return gamma
        logs = gamma[..., m:].clip(*decays.links.axis.limits)
        return np.concatenate([gamma[..., :m], np.exp(logs)], axis=-1)

    def admissible(self, sample: Floats) -> Booleans:
        family, m = self._family, len(self._family.lags)
        inside, filters = np.asarray((sample[:, m:] > 0).all(axis=1)), dict[float, Filter]()
        # One standardised matrix has a spectral radius of at most 1 at every decay.
        alone = m == 1 and family.slot(RESPONSE) is not None
        for i in np.flatnonzero(inside):
            lam, kappa = self._split(sample[i])
            if m and not (alone and abs(lam[0]) < 1):
                if (state := family.lag_state(kappa)) not in filters:
                    filters = {state: Filter(family.matrices(family.lay(family.source, kappa)))}
                inside[i] = filters[state].admissible(lam)
        return inside

    def _values(self, summary: Summary, gamma: Floats) -> Floats:
        """channels × the numbers in a summary."""
        family, (lam, kappa) = self._family, self._split(gamma)
        design = family.lay(family.source, kappa)
        model = family.with_lag(replace(family.base, design=design), lam)
        # The multipliers take a matrix called W to be the lag's own, which here is B.
        weights = {f"`{key}`": matrix for key, matrix in design.weights.items()}
        shared = Multipliers(replace(model, design=replace(design, weights=weights)))
        renamed = (replace(c, chain=tuple(f"`{key}`" for key in c.chain)) for c in self._channels)
        return np.array([summary(shared, channel).ravel() for channel in renamed])

    def _steps(self) -> Floats:
        family, (_, _, _, kappa) = self._family, self._estimate.split()
        norms = Filter(family.matrices(family.base.design)).norms
        return _STEP * np.append(1.0 / norms, kappa)[: len(self.positions)]

    def _measure(self, summary: Summary, simulated: bool = False) -> Measure:
        centre, known = self._estimate.values[self.positions], dict[bytes, Floats]()

        def values(gamma: Floats) -> Floats:
            return self._values(summary, gamma)

        @cache
        def table() -> Floats:
            slopes = [
                (values(centre + step) - values(centre - step)) / (2 * step.sum())
                for step in np.diag(self._steps())
            ]
            return np.stack([values(centre), *slopes], axis=-1)

        def draws(channel: Channel, sample: Floats) -> Floats:
            if (key := sample.tobytes()) not in known:
                known[key] = over_draws(lambda g: values(self.unlogged(g)), self.logged(sample))
            return known[key][:, self._channels.index(channel)].T

        return Measure(lambda c: table()[self._channels.index(c)], draws if simulated else None)

    def average(self) -> Measure:
        return self._measure(_average, simulated=True)

    def by_order(self, orders: int) -> Measure:
        """Order q collects B^p M, where M has q − p factors: a step along any W_j counts as one."""

        def summary(shared: Multipliers, channel: Channel) -> Floats:
            out, first = np.zeros((orders + 2, 3)), min(len(channel.chain), orders + 1)
            out[first:-1] = shared[channel].powers(orders + 1 - first) @ SPREAD.T
            if shared.model.lag is not None or first > orders:
                out[-1] = _average(shared, channel) - out.sum(axis=0)
            return out

        return self._measure(summary, simulated=True)

    def by_unit(self) -> Measure:
        return self._measure(lambda shared, channel: shared[channel].by_unit(1.0)[..., 0])

    def of_change(self, change: Floats) -> Measure:
        return self._measure(lambda shared, channel: shared[channel].of_change(1.0, change)[:, 0])


class _Logged:
    """As much of a `Propagation` as drawing needs, for γ with the decays' logarithms."""

    def __init__(self, propagation: SeveralLags) -> None:
        self._propagation, self.positions = propagation, propagation.positions

    def admissible(self, sample: Floats) -> Booleans:
        return self._propagation.admissible(self._propagation.unlogged(sample))


def _average(shared: Multipliers, channel: Channel) -> Floats:
    """``Multiplier.at`` without the derivatives in a λ that B does not have."""
    sums = np.zeros(2)
    for block in shared.blocks(channel.chain):
        d, f = block.summed(channel.slopes), block.filter
        M, reach = block.M @ sparse.diags_array(d), block.M @ d
        if f is None:
            sums += M.diagonal().sum(), reach.sum()
        else:
            sums += f.trace_with(1.0, M), f.solve(1.0, reach).sum()
    return SPREAD @ sums / shared.model.design.panel.n_rows


def over_draws(function: Callable[[Floats], Floats], sample: Floats) -> Floats:
    """A smooth and costly function at every row of ``sample``.

    A polynomial is fitted to some rows, the outermost among them, and serves for the rest if it
    reproduces others that it has not seen. The more data, the closer the draws lie, so it does
    wherever a factorisation is dear. If no degree will do, every row is computed.
    """
    count, size = sample.shape
    exact = cache(lambda i: function(sample[i]))
    if not size:
        return np.array([exact(0)] * count)
    white = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[0] * count**0.5
    outer = np.argsort(-np.linalg.norm(white, axis=1))
    order = np.array(list(dict.fromkeys(np.column_stack([outer, np.arange(count)]).flat)))
    padded = np.column_stack([np.ones(count), white])
    for degree in range(2, 9):
        terms = list(combinations_with_replacement(range(size + 1), degree))
        used = order[: 3 * len(terms) + 9]
        if 2 * len(used) > count:
            break
        basis = np.column_stack([padded[:, term].prod(axis=1) for term in terms])
        known = np.array([exact(i).ravel() for i in used.tolist()])
        unseen = np.arange(len(used)) % 3 == 2
        fitted = basis @ np.linalg.lstsq(basis[used[~unseen]], known[~unseen], rcond=None)[0]
        allowed = _TOLERANCE * fitted.std(axis=0) + 1e-12 * np.abs(known).max()
        if (np.abs(fitted[used] - known) <= allowed).all():
            fitted[used] = known
            return fitted.reshape(count, *exact(int(used[0])).shape)
    return np.array([exact(i) for i in range(count)])
