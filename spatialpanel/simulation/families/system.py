"""Seemingly unrelated regressions: standard equations whose innovations have covariance Σ ⊗ I."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.system.build import by_period, by_response
from spatialpanel.estimators.system.equations import System
from spatialpanel.estimators.system.estimate import Plan, SystemEstimate
from spatialpanel.estimators.system.scope import feedback
from spatialpanel.estimators.system.settings import SUR, _settings
from spatialpanel.estimators.system.solve import solve
from spatialpanel.formula.design import Design
from spatialpanel.simulation import fitted
from spatialpanel.simulation.bench import Bench
from spatialpanel.simulation.coupling import Coupling
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.first_stage import FirstStage
from spatialpanel.simulation.recursion import response_lags
from spatialpanel.simulation.redesign import Columns, recipe_of, with_columns
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.spread import Spread
from spatialpanel.simulation.truth import Scenario, Truth, exact
from spatialpanel.simulation.values import check_lag, check_theta, read_values
from spatialpanel.simulation.wild import Wild, for_bootstrap


@dataclass(frozen=True, eq=False)
class _Joint(Truth):
    system: System
    equations: tuple[Equation, ...]
    root: Floats  #: R, with RR′ the innovations' correlation
    coupling: Coupling | None

    @classmethod
    def of(cls, params: dict[str, float], true: SystemEstimate, each: list[Equation]) -> _Joint:
        system, links = true.system, feedback(true.system)
        _check_reads(system, each, links)
        # The coupling has the other responses' coefficients, so the equations lose them.
        for g, j in links:
            each[g] = replace(each[g], beta=each[g].beta * (np.arange(len(each[g].beta)) != j))
        coupling = Coupling(system, true.values) if links else None
        return cls(params, each[0], true, system, tuple(each), _root(true.sigma), coupling)

    @property
    def designs(self) -> list[Design]:
        return [
            m.design for m in ([self.system.model] if self.system.by_period else self.system.models)
        ]

    @property
    def first_stages(self) -> list[FirstStage]:
        return [e.first_stage for e in self.equations if e.first_stage]

    def draw(self, rng: np.random.Generator) -> Columns:
        errors, drawn = self._errors(rng)
        regressors = self._merged(drawn)
        rights = [e.trend(regressors) + u for e, u in zip(self.equations, errors, strict=True)]
        if self.coupling is None:
            responses = [e.spread(r) for e, r in zip(self.equations, rights, strict=True)]
        else:
            responses = list(self.coupling(rights))
        pairs = zip(self.equations, responses, strict=True)
        return regressors | self._merged([e.columns(y, e.model.design) for e, y in pairs])

    def _errors(self, rng: np.random.Generator) -> tuple[list[Floats], list[Columns]]:
        """For each equation, u and its endogenous regressors from outside the system."""
        if wild := [e.resampled for e in self.equations if isinstance(e.resampled, Wild)]:
            # One sign for a row's errors in all equations keeps them correlated.
            signs = wild[0].signs(rng)
            return [w.errors(signs) for w in wild], [w.regressors(signs) for w in wild]
        mixed = np.tensordot(self.root, [e.shocks.innovations(rng) for e in self.equations], 1)
        errors = [e.shocks.draw(rng, own) for e, own in zip(self.equations, mixed, strict=True)]
        every = np.column_stack([own.innovations for own in errors])
        drawn = [
            stage.draw(every if len(stage.loadings) > 1 else own, rng) if stage else {}
            for stage, own in zip((e.first_stage for e in self.equations), every.T, strict=True)
        ]
        return [own.total for own in errors], drawn

    def _merged(self, each: list[Columns]) -> Columns:
        """Each equation gives its own rows; where several have the same, the first does."""
        found: Columns = {}
        for equation, columns in reversed(list(zip(self.equations, each, strict=True))):
            rows = equation.model.design.panel.rows
            for name, values in columns.items():
                found.setdefault(name, values)[rows] = values[rows]
        return found

    def check_refit(self) -> None:
        """Every regressor is made again."""

    def refit(self, fit: Estimate, columns: Columns) -> Estimate:
        assert isinstance(fit, SystemEstimate)
        system = fit.system
        if system.by_period:
            assert fit.again is not None
            return fit.again(with_columns(system.model, columns))
        models = tuple(with_columns(model, columns) for model in system.models)
        return solve(replace(system, model=models[0], models=models), fit.plan)

    def bootstrapped(self, fit: Estimate, wild: bool) -> Truth:
        assert isinstance(fit, SystemEstimate)
        each = (for_bootstrap(e, fit.equation(g), wild) for g, e in enumerate(self.equations))
        return replace(self, equations=tuple(each))


def from_formula(request: Request) -> Scenario:
    bench = Bench(request)
    system = bench.compile(partial(_system, _settings(bench.method)))
    params, true = _true(system, request, None)
    equations = [bench.equation(m, *_own(true, g)) for g, m in enumerate(system.models)]
    return bench.scenario(_Joint.of(params, true, equations))


def from_fit(estimate: SystemEstimate, request: Request) -> Truth:
    system, equations = estimate.system, []
    params, true = _true(system, request, estimate)
    residuals, names = estimate.residuals.reshape(system.size, -1), _outcomes(system)
    filtered = [system.filter(estimate.values, g, u) for g, u in enumerate(residuals)]
    innovations = partial(np.column_stack, filtered)
    for g, model in enumerate(system.models):
        part = estimate.equation(g)
        effects = fitted.fitted_effects(model, part.beta, part.lam, part.residuals)
        own = _own(true, g)
        equations.append(fitted.equation(request, model, own, effects, innovations, names))
    return _Joint.of(params, true, equations)


def _outcomes(system: System) -> set[str]:
    return {recipe_of(model.design).model.response.reads[0][0] for model in system.models}


def _system(settings: SUR, call: Call) -> System:
    if isinstance(call.formula, str):
        return by_period(call.model(), settings.equal, settings.covariance)
    return by_response(call, settings.equal, settings.covariance)


def _true(
    system: System, request: Request, fit: SystemEstimate | None
) -> tuple[dict[str, float], SystemEstimate]:
    _check(system)
    parts = system.parts
    params = read_values(request.params, parts.parameters, fit.values if fit else None)
    given = request.sigma2
    sigma = fit.sigma if fit and given is None else _covariance(given, parts.labels)
    more: dict[str, Any] = {"labels": parts.parameters, "system": system, "sigma": sigma}
    plan = Plan("ml", SUR.order, SUR.instruments, Vcov())
    return params, SystemEstimate(system.model, **exact(params), **more, plan=plan)


def _check(system: System) -> None:
    if any(response_lags(model.design) for model in system.models):
        raise ModelError(
            "A system's responses cannot be simulated if they hold lags or differences. Give "
            "each a column of its own."
        )
    if not system.by_period and len(_outcomes(system)) < system.size:
        raise ModelError("Two responses begin with the same column. Give each a column of its own.")


def _check_reads(system: System, each: list[Equation], links: list[tuple[int, int]]) -> None:
    """No equation may use a drawn column at the values that it had before the draw."""
    stages = [e.first_stage.regression for e in each if e.first_stage]
    outcomes, drawn = _outcomes(system), {i.column for stage in stages for i in stage.inverses}
    for g, equation in enumerate(each):
        columns, inverse = equation.model.design.columns, equation.inverse
        uses = [(inverse.text, other.variables & (outcomes | drawn)) for other in inverse.others]
        uses += [
            (c.name, c.variables & outcomes) for j, c in enumerate(columns) if (g, j) not in links
        ]
        for text, names in uses:
            if names:
                raise ModelError(
                    f"{text} uses {listing(sorted(names))}, which the system draws. Give it a "
                    "column of its own."
                )


def _own(true: SystemEstimate, g: int) -> tuple[Floats, Spread, Floats, float]:
    """β, the spread, θ and σ of one equation."""
    part, places = true.equation(g), true.system.parts.places[g]
    names = [true.labels[j].name for j in places[len(part.beta) :]]
    if part.model.lag is not None:
        check_lag(part.model.lag, part.lam, names.pop(0))
    check_theta(part.model.errors, part.theta, names)
    return part.beta, Spread(part.model.lag, part.lam), part.theta, float(np.sqrt(part.sigma2))


def _covariance(given: Any, labels: pd.Index) -> Floats:
    """From one variance, one for each equation, or a matrix; pandas objects go by label."""
    problem = ModelError(
        "sigma2 must be a variance, one for each of the equations "
        f"{listing(labels)}, or their covariance matrix."
    )
    try:
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.loc[labels] if given.ndim == 1 else given.loc[labels, labels]
        values = np.asarray(1.0 if given is None else given, dtype=float)
        sigma = values if values.ndim == 2 else np.diag(np.broadcast_to(values, len(labels)))
    except (KeyError, TypeError, ValueError):
        raise problem from None
    if sigma.shape != (len(labels),) * 2 or not np.isfinite(sigma).all():
        raise problem
    slack = 1e-10 * np.abs(sigma).max()
    if np.abs(sigma - sigma.T).max() > slack or np.linalg.eigvalsh(sigma)[0] < -slack:
        raise ModelError("sigma2 is no covariance matrix: not symmetric, or not positive definite.")
    return sigma


def _root(sigma: Floats) -> Floats:
    scale = np.sqrt(np.where(sigma.diagonal() > 0, sigma.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(sigma / np.outer(scale, scale))
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)
