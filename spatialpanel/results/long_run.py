"""Long-run impacts (Elhorst 2012): those of a static model, at another spatial parameter.

    [(1 − τ)I − (δ + η)W]⁻¹ = (I − κW)⁻¹/a,    a = 1 − τ,  κ = (δ + η)/a,

with τ and η summed over the lags.
"""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError
from spatialpanel.results.channels import Channel
from spatialpanel.results.equation import Equation
from spatialpanel.results.propagation import Measure, SamePeriod, in_range


class LongRun:
    """Once a lasting change has worked through, when it no longer matters how late it arrived."""

    def __init__(self, equation: Equation) -> None:
        instead = "Impacts at a finite horizon, such as horizon=10, still exist."
        equation.require_stable("long-run impacts", instead)
        self._equation, self.positions = equation, equation.positions
        if not self._solvable(equation.fitted[None])[0]:
            raise ModelError(
                "The long-run spatial parameter, (lambda + eta)/(1 - tau), is outside the range "
                f"of W, or tau is not below 1. {instead}"
            )
        self._a, self._kappa = map(float, self._filter(equation.fitted))
        self._static = SamePeriod(equation.model, self._kappa)

    def admissible(self, sample: Floats) -> Booleans:
        equation = self._equation
        rows = equation.coefficients(sample)
        return equation.stable(rows) & in_range(equation.lag, rows[:, 0]) & self._solvable(rows)

    def average(self) -> Measure:
        return self._scaled(self._static.average())

    def by_order(self, orders: int) -> Measure:
        return self._scaled(self._static.by_order(orders))

    def by_unit(self) -> Measure:
        return self._scaled(self._static.by_unit())

    def of_change(self, change: Floats) -> Measure:
        return self._scaled(self._static.of_change(change))

    def _filter(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """a and κ."""
        own = self._equation.own
        a = 1.0 - coefficients @ own
        return a, coefficients @ (1.0 - own) / np.where(a > 0, a, 1.0)

    def _solvable(self, coefficients: Floats) -> Booleans:
        a, kappa = self._filter(coefficients)
        return (a > 0) & in_range(self._equation.lag, kappa)

    def _scaled(self, static: Measure) -> Measure:
        equation, a, simulate = self._equation, self._a, static.draws
        of_tau, of_rest = np.array([equation.own, 1.0 - equation.own]) @ equation.jacobian
        of_kappa = (of_rest + self._kappa * of_tau) / a

        def at(channel: Channel) -> Floats:
            found = static.at(channel) / a
            value, slope = found[:, :1], found[:, 1:].sum(axis=1, keepdims=True)
            return np.hstack([value, value * of_tau / a + slope * of_kappa])

        def draws(channel: Channel, sample: Floats) -> Floats:
            assert simulate is not None
            scale, kappa = self._filter(equation.coefficients(sample))
            return simulate(channel, kappa[:, None]) / scale

        return Measure(at, None if simulate is None else draws)
