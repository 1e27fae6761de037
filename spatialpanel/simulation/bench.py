"""From a request to compiled models, and from those and their parameters to equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.api import parse_method
from spatialpanel.errors import DataError, ModelError
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula.design import Design
from spatialpanel.formula.syntax import Formula, parse
from spatialpanel.panel.numbers import require_numbers
from spatialpanel.panel.table import Table
from spatialpanel.simulation import frames
from spatialpanel.simulation.burn_in import settling_time
from spatialpanel.simulation.effects import common_component, fixed_effects
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.first_stage import FirstStage, regress
from spatialpanel.simulation.recursion import response_lags
from spatialpanel.simulation.redesign import recipe_of
from spatialpanel.simulation.request import OF_FIT, Request
from spatialpanel.simulation.shocks import Shocks, parse_law
from spatialpanel.simulation.spread import Spread
from spatialpanel.simulation.truth import Scenario, Truth
from spatialpanel.simulation.values import check_theta, is_number

Built = TypeVar("Built")

#: A formula compiles only with a response at which its terms are defined. These are tried in turn.
_STAND_INS = (0.0, 1.0, 0.5, 1e6)


class Bench:
    """The table of a simulation, complete but for its responses."""

    def __init__(self, request: Request) -> None:
        self.request, self.method = request, parse_method(request.method)
        self.arguments = {name: getattr(request, name) for name in OF_FIT}
        given = request.formula
        texts = list(given.values()) if isinstance(given, Mapping) else given
        formulas = [parse(text) for text in (texts if isinstance(texts, list | tuple) else [texts])]
        if not formulas:
            raise ModelError("There is no formula to simulate from.")
        self._outcomes = [self._outcome(formula) for formula in formulas]
        self._seed = request.seed_for(self._outcomes[0])
        self._rng = self._generator(1)
        if request.data is None:
            weights = request.W_error if request.W is None else request.W
            self.frame, index = frames.skeleton(formulas, weights, request.index, request.periods)
            self.arguments["index"] = index
        else:
            request.refuse(("periods",), "with data, which have their own periods")
            self.frame = frames.as_frame(request.data)
        self._absent = self._add_regressors(formulas)

    def scenario(self, truth: Truth) -> Scenario:
        if not truth.first_stages:
            why = "without endogenous regressors from outside the model, as in '... | d ~ z'"
            self.request.refuse(("endogeneity",), why)
        return Scenario(truth, self.frame, self.arguments, self._seed)

    def _generator(self, purpose: int) -> np.random.Generator:
        """For what is drawn once. Its key has two parts, so it is no replication's stream."""
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(0, purpose)))

    def _outcome(self, formula: Formula) -> str:
        names = frames.variables(formula.response, self.request.context)
        if not names:
            raise formula.response.error("The response must be made from a column, such as y.")
        return next(iter(names))

    def _add_regressors(self, formulas: list[Formula]) -> set[str]:
        """Without data, all of them; with data, the endogenous ones that these lack."""
        needed: dict[str, set[str]] = {}
        for formula in formulas:
            parts = [formula.endogenous]
            if self.request.data is None:
                parts += [formula.response, formula.regressors, formula.instruments]
            for part in parts:
                for name, calls in frames.variables(part, self.request.context).items():
                    needed.setdefault(name, set()).update(calls)
        table, rng = Table(self.frame), self._generator(0)
        absent = sorted(name for name in needed if name not in table and name not in self._outcomes)
        for name in absent:
            self.frame[name] = frames.random_column(needed[name], len(self.frame), rng)
        return set(absent)

    def compile(self, build: Callable[[Call], Built]) -> Built:
        """``build(call)``, on a table whose responses are placeholders."""
        request, failures = self.request, []
        for stand_in in (*_STAND_INS, np.linspace(0.1, 0.9, len(self.frame))):
            call = Call(
                formula=request.formula,
                data=frames.filled(self.frame, dict.fromkeys(self._outcomes, stand_in)),
                W=request.W,
                index=self.arguments["index"],
                errors=ErrorSpec.parse(request.error),
                W_error=request.W_error,
                correction="auto",
                vcov=Vcov(),
                logdet="auto",
                seed=0,
                W_named=request.W_named,
                weights=request.weights,
                missing="drop",
                context=request.context,
                extras=self.method.columns,
            )
            try:
                return build(call)
            except DataError as error:
                failures.append(error)
        raise failures[-1]

    def equation(
        self, model: Model, beta: Floats, spread: Spread, theta: Floats, sigma: float
    ) -> Equation:
        """With the effects, first stage and start that the request asks for."""
        request, design = self.request, model.design
        check_theta(model.errors, theta)
        shocks = Shocks(
            model.errors, model.errors.unpack(theta), sigma, parse_law(request.innovations)
        )
        effects = fixed_effects(design, Table(self.frame), request.effects, sigma or 1.0, self._rng)
        effects += common_component(design, request.factors, sigma or 1.0, self._rng)
        regression = regress(model, self._absent, self._outcomes)
        stage = FirstStage.correlated(regression, request.endogeneity) if regression else None
        equation = Equation(model, beta, spread, shocks, effects, stage, self._start(design))
        equation.check()
        if not response_lags(design):
            return equation
        if request.start is not None:
            return replace(equation, burn_in=request.burn_in or 0)
        settled = settling_time(equation)
        return replace(equation, burn_in=settled if request.burn_in is None else request.burn_in)

    def _start(self, design: Design) -> Floats:
        recipe, given = recipe_of(design), self.request.start
        rows = recipe.sample.panel.rows
        if not response_lags(design):
            self.request.refuse(("start", "burn_in"), "without a lag of the response")
            return np.full(len(rows), np.nan)
        if given is None:
            return np.array(recipe.sample.columns[recipe.model.response.reads[0][0]], dtype=float)
        if is_number(given):
            return np.full(len(rows), float(given))
        if not isinstance(given, str):
            raise ModelError(
                "start must be a number, or the name of a column that holds the values."
            )
        table = Table(self.frame)
        return require_numbers(table.read(table.require(given, "start")), given, "start")[rows]
