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
from spatialpanel.formula.design import Design
from spatialpanel.simulation import fitted
from spatialpanel.simulation.bench import Bench
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.recursion import response_lags
from spatialpanel.simulation.redesign import Columns, recipe_of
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

    @property
    def designs(self) -> list[Design]:
        return [
            m.design for m in ([self.system.model] if self.system.by_period else self.system.models)
        ]

    def draw(self, rng: np.random.Generator) -> Columns:
        first = self.equations[0]
        if isinstance(first.resampled, Wild):
            # One sign for a row's errors in all equations keeps them correlated.
            signs, wild = first.resampled.signs(rng), [e.resampled for e in self.equations]
            errors = [w.errors(signs) for w in wild if isinstance(w, Wild)]
            each = [e.respond(u, {}) for e, u in zip(self.equations, errors, strict=True)]
        else:
            mixed = np.tensordot(self.root, [e.shocks.innovations(rng) for e in self.equations], 1)
            each = [e.draw(rng, own) for e, own in zip(self.equations, mixed, strict=True)]
        found: Columns = {}
        for equation, columns in zip(self.equations, each, strict=True):
            name, rows = equation.inverse.column, equation.model.design.panel.rows
            found.setdefault(name, columns[name])[rows] = columns[name][rows]
        return found

    def responses(self, columns: Columns) -> Any:
        if self.system.by_period:
            return replace(self.equation, model=self.system.model).written(columns)
        each = (equation.written(columns) for equation in self.equations)
        return dict(zip(self.system.parts.labels, each, strict=True))

    def bootstrapped(self, fit: Estimate, wild: bool) -> Truth:
        assert isinstance(fit, SystemEstimate)
        each = (for_bootstrap(e, fit.equation(g), wild) for g, e in enumerate(self.equations))
        return replace(self, equations=tuple(each))


def from_formula(request: Request) -> Scenario:
    bench = Bench(request)
    system = bench.compile(partial(_system, _settings(bench.method)))
    params, true = _true(system, request, None)
    equations = tuple(bench.equation(m, *_own(true, g)) for g, m in enumerate(system.models))
    return bench.scenario(_Joint(params, equations[0], true, system, equations, _root(true.sigma)))


def from_fit(estimate: SystemEstimate, request: Request) -> Truth:
    system, equations = estimate.system, []
    params, true = _true(system, request, estimate)
    for g, model in enumerate(system.models):
        part = estimate.equation(g)
        effects = fitted.fitted_effects(model, part.beta, part.lam, part.residuals)
        equations.append(fitted.equation(request, model, _own(true, g), effects))
    return _Joint(params, equations[0], true, system, tuple(equations), _root(true.sigma))


def _system(settings: SUR, call: Call) -> System:
    if isinstance(call.formula, str):
        return by_period(call.model(), settings.equal, settings.covariance)
    return by_response(call, settings.equal, settings.covariance)


def _true(
    system: System, request: Request, fit: SystemEstimate | None
) -> tuple[dict[str, float], SystemEstimate]:
    _check(system)
    parts = system.parts
    params = read_values(request.params, parts.parameters, fit and fit.values)
    given = request.sigma2
    sigma = fit.sigma if fit and given is None else _covariance(given, parts.labels)
    more: dict[str, Any] = {"labels": parts.parameters, "system": system, "sigma": sigma}
    plan = Plan("ml", SUR.order, SUR.instruments, Vcov())
    return params, SystemEstimate(system.model, **exact(params), **more, plan=plan)


def _check(system: System) -> None:
    if system.instrumented or feedback(system):
        raise ModelError(
            "A system with endogenous regressors, or with one equation's response in another, "
            "cannot be simulated. Simulate one equation at a time."
        )
    if any(response_lags(model.design) for model in system.models):
        raise ModelError(
            "A system's responses cannot be simulated if they hold lags or differences. Give "
            "each a column of its own."
        )
    names = {recipe_of(model.design).model.response.reads[0][0] for model in system.models}
    if not system.by_period and len(names) < system.size:
        raise ModelError("Two responses begin with the same column. Give each a column of its own.")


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
