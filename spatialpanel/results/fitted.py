"""A fit's error covariance and fixed effects as operators, and its parameters' uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import Factoriser
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.sample import stack
from spatialpanel.results.diagonals import Operator


def require_stable(estimate: Estimate, what: str) -> None:
    """Instrumental variables can put λ where (I − λW)⁻¹ describes no equilibrium."""
    lag = estimate.model.lag
    if lag is not None and lag.room(estimate.lam) <= 0:
        lower, upper = lag.bounds()
        raise ModelError(
            f"lambda = {estimate.lam:.6g} is outside its range ({lower:.6g}, {upper:.6g}), where "
            f"the model has no stable solution and so no {what}. Check the instruments."
        )


class Fitted:
    """Ω and Π = Ω⁻¹ − Ω⁻¹D K⁻¹D′Ω⁻¹ on the fitted rows, where K = D′Ω⁻¹D."""

    def __init__(self, estimate: Estimate) -> None:
        if (common := estimate.model.design.common) is not None:
            raise ModelError(
                f"With {common.text}, predictions and recovered effects are not available. The "
                "fittedvalues include the common component."
            )
        self.estimate, self.model = estimate, estimate.model
        self._at = estimate.model.errors.at(estimate.theta)
        self.omega = Operator.symmetric(self._at.apply)
        self.pi = Operator.symmetric(self._at.project)

    @cached_property
    def effects(self) -> Operator:
        """H = K⁻¹D′Ω⁻¹, as (D′D)⁻¹D′(I − ΩΠ), which keeps the speed of the strata."""
        D, at = self.model.fixed.matrix, self._at
        gram = Operator.symmetric(Factoriser()(D.T @ D).solve)
        explained = Operator(lambda v: v - at.residual(v), lambda v: v - at.project(at.apply(v)))
        return gram @ Operator.of(D.T) @ explained

    def columns(self, expected: bool = False) -> Floats:
        """X, then Wy if it is in the model, and last y − λWy − Xβ.

        With ``expected``, the middle column is E Wy = Wy − Gu, as in the information matrix.
        """
        estimate, design, lag = self.estimate, self.model.design, self.model.lag
        columns, rest = [design.X], design.y - design.X @ estimate.beta
        if lag is not None:
            lagged = lag.lag(design.y)
            rest -= estimate.lam * lagged
            noise = lag.multiply(estimate.lam, estimate.residuals) if expected else 0.0
            columns.append(lagged - noise)
        return stack([*columns, rest])

    def variance(
        self, level: Floats, known: Floats, function: Callable[[Fitted], Floats] | None = None
    ) -> Floats:
        """g′Vg for each entry of ``level`` (Kackar and Harville 1984).

        ``known`` holds the derivatives in the first parameters. Those in the others are
        differences of ``function``; without one, they are zero.
        """
        estimate, count = self.estimate, known.shape[1]
        variances = estimate.covariance.diagonal()
        if not np.isfinite(variances[: len(variances) - len(estimate.theta)]).all():
            raise ModelError("A coefficient is not identified, so there are no standard errors.")
        used, columns = list(range(count)), [known]
        if function is not None:
            for j in self._regular(range(count, len(variances))):
                # Every range holds the stretch from the estimate to zero.
                values = estimate.values.copy()
                step = 1e-6 * max(abs(values[j]), min(np.sqrt(variances[j]), 1.0))
                step = -step if values[j] > step else step
                values[j] += step
                columns.append((function(Fitted(replace(estimate, values=values))) - level) / step)
                used.append(j)
        gradient = stack(columns)
        return np.asarray((gradient @ estimate.covariance[used][:, used] * gradient).sum(axis=1))

    def _regular(self, positions: Iterable[int]) -> list[int]:
        """Those with a usable standard error. The others are taken as known."""
        estimate = self.estimate
        return [
            j
            for j in positions
            if 0 < estimate.covariance[j, j] < np.inf
            and (
                self.model.parameters[j].name not in estimate.boundary
                or self.model.parameters[j].role == "lag"
            )
        ]
