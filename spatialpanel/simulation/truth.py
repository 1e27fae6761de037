"""A model with known parameters: what each family supplies to simulations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.formula.design import Design
from spatialpanel.results.results import Results
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.first_stage import FirstStage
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

    @property
    def first_stages(self) -> list[FirstStage]:
        return [stage] if (stage := self.equation.first_stage) else []

    def draw(self, rng: np.random.Generator) -> Columns:
        return self.equation.draw(rng)

    def check_refit(self) -> None:
        if self.first_stages:
            raise ModelError(
                "A fit of this family cannot be repeated with its endogenous regressors drawn "
                "anew. Give monte_carlo the formula and the fit's params."
            )

    def refit(self, fit: Estimate, columns: Columns) -> Estimate:
        """``fit`` again on a draw, where its one model does not hold all that it needs."""
        return Results(fit).refit(self.equation.written(columns))._estimate

    def bootstrapped(self, fit: Estimate, wild: bool) -> Truth:
        """For the truth that ``fit`` gave, the one that its bootstrap draws from."""
        return replace(self, equation=for_bootstrap(self.equation, fit, wild))


@dataclass(frozen=True, eq=False)
class Scenario:
    truth: Truth
    frame: pd.DataFrame  #: the rows, which each draw fills in
    arguments: Mapping[str, Any]  #: of ``fit``, for the true model
    seed: int  #: of the draws
    fit: Estimate | None = None  #: that the truth was taken from


def exact(params: Mapping[str, float]) -> dict[str, Any]:
    """The fields of an `Estimate` that holds true values, beside its model."""
    values = np.array(list(params.values()))
    known = np.zeros((len(values),) * 2)
    fields = {"method": "True", "covariance_name": "none", "sigma2": 1.0, "residuals": np.zeros(0)}
    return {"values": values, "covariance": known, **fields}
