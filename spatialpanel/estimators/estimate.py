"""What every estimator hands to the results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NoReturn

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.inference import HypothesisTest, critical_value


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates in the order of ``model.parameters``: β, then λ if there is one, then θ."""

    #: The module of ``results.families`` that reads it, if the standard reading will not do.
    reader: ClassVar[str | None] = None

    model: Model
    method: str  #: as it opens the summary's title, such as ``ML``
    values: Floats
    covariance: Floats  #: an infinite variance marks a parameter that is not identified
    covariance_name: str
    sigma2: float
    residuals: Floats  #: u = y − λWy − Xβ − Dα, in the panel's row order
    llf: float | None = None
    converged: bool = True
    boundary: tuple[str, ...] = ()  #: the parameters at an end of their range
    notes: tuple[str, ...] = ()
    tests: tuple[HypothesisTest, ...] = ()  #: those that belong to the method, for the summary
    #: The same method with the same settings, for another model.
    again: Callable[[Model], Estimate] | None = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    def intervals(self, alpha: float) -> tuple[Floats, Floats]:
        """Lower and upper ends. Variances and ranges are nearer normal on a log scale, so
        theirs are built there, and never reach below zero."""
        reach = critical_value(alpha) * self.errors
        lower, upper = self.values - reach, self.values + reach
        first = len(self.values) - len(self.theta)
        for j, axis in enumerate(self.model.errors.axes(wide=False), start=first):
            if not isinstance(axis, Interval) and np.isfinite(reach[j]) and self.values[j] >= 0:
                x = axis.coordinate(self.values[j])
                half = reach[j] / axis.slope(x)
                ends = np.clip([x - half, x + half], *axis.limits)
                lower[j], upper[j] = map(axis.value, ends)
        return lower, upper

    @property
    def n_parameters(self) -> int:
        """With σ², and with the fixed effects unless they were transformed away."""
        return len(self.values) + 1 + (0 if self.model.restricted else self.model.fixed.rank)

    @property
    def aic(self) -> float | None:
        return None if self.llf is None else 2.0 * (self.n_parameters - self.llf)

    @property
    def bic(self) -> float | None:
        penalty = self.n_parameters * float(np.log(self.model.n_effective))
        return None if self.llf is None else penalty - 2.0 * self.llf

    @property
    def beta(self) -> Floats:
        return self.values[: len(self.model.design.columns)]

    @property
    def lam(self) -> float:
        return 0.0 if self.model.lag is None else float(self.values[len(self.beta)])

    @property
    def theta(self) -> Floats:
        return self.values[len(self.values) - len(self.model.errors.parameters) :]


@dataclass(frozen=True, eq=False)
class Extended(Estimate):
    """The estimate of a model that is more than one β, one λ and θ.

    ``model`` holds its rows and effects, and ``labels`` says what ``values`` are. Code written
    for the standard form asks for ``beta``, ``lam`` or ``theta``, and so is refused.
    """

    kind: ClassVar[str]  #: as in "not available for a system of equations"
    labels: tuple[Parameter, ...] = field(kw_only=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.labels

    def intervals(self, alpha: float) -> tuple[Floats, Floats]:
        reach = critical_value(alpha) * self.errors
        return self.values - reach, self.values + reach

    def refuse(self, what: str) -> NoReturn:
        raise ModelError(f"{what} is not available for {self.kind}.")

    @property
    def beta(self) -> Floats:
        self.refuse("This")

    @property
    def lam(self) -> float:
        self.refuse("This")

    @property
    def theta(self) -> Floats:
        self.refuse("This")
