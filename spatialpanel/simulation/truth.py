"""A model with known parameters: what each family supplies to simulations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.redesign import Columns


@dataclass(frozen=True, eq=False)
class Truth:
    """A family with more than one equation, or with random parameters, overrides ``draw``."""

    params: Mapping[str, float]
    equation: Equation
    #: The truth as an estimate without error, from which the true impacts follow; if there is one.
    estimate: Estimate | None

    def draw(self, rng: np.random.Generator) -> Columns:
        return self.equation.draw(rng)


@dataclass(frozen=True, eq=False)
class Scenario:
    truth: Truth
    frame: pd.DataFrame  #: the rows, which each draw fills in
    arguments: Mapping[str, Any]  #: of ``fit``, for the true model


def exact(values: Floats) -> dict[str, Any]:
    """The fields of an `Estimate` that holds true ``values``, beside its model."""
    known = np.zeros((len(values),) * 2)
    fields = {"method": "True", "covariance_name": "none", "sigma2": 1.0, "residuals": np.zeros(0)}
    return {"values": values, "covariance": known, **fields}
