"""A model with known parameters: what each family supplies to simulations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.estimators.estimate import Estimate
from spatialpanel.formula.design import Design
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.redesign import Columns
from spatialpanel.simulation.wild import for_bootstrap


@dataclass(frozen=True, eq=False)
class Truth:
    """A family with several equations, or with random parameters, overrides the methods."""

    params: Mapping[str, float]
    equation: Equation  #: the first, if there are several
    #: The truth as an estimate without error, from which the true impacts follow; if there is one.
    estimate: Estimate | None

    @property
    def designs(self) -> list[Design]:
        return [self.equation.model.design]

    def draw(self, rng: np.random.Generator) -> Columns:
        return self.equation.draw(rng)

    def responses(self, columns: Columns) -> Any:
        """A draw as ``Results.refit`` takes it."""
        return self.equation.written(columns)

    def bootstrapped(self, fit: Estimate, wild: bool) -> Truth:
        """For the truth that ``fit`` gave, the one that its bootstrap draws from."""
        return replace(self, equation=for_bootstrap(self.equation, fit, wild))


@dataclass(frozen=True, eq=False)
class Scenario:
    truth: Truth
    frame: pd.DataFrame  #: the rows, which each draw fills in
    arguments: Mapping[str, Any]  #: of ``fit``, for the true model
    fit: Estimate | None = None  #: that the truth was taken from


def exact(params: Mapping[str, float]) -> dict[str, Any]:
    """The fields of an `Estimate` that holds true values, beside its model."""
    values = np.array(list(params.values()))
    known = np.zeros((len(values),) * 2)
    fields = {"method": "True", "covariance_name": "none", "sigma2": 1.0, "residuals": np.zeros(0)}
    return {"values": values, "covariance": known, **fields}
