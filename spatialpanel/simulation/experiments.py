"""The ways from a random stream to a fit: draw a panel, and fit it with the least new work."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel import api
from spatialpanel.errors import ModelError, SpatialPanelError, suggestion
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.gmm import GMM
from spatialpanel.formula.kept import Kept
from spatialpanel.parallel import generator, recorded_warnings
from spatialpanel.parallel.job import private_copy
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.families import fitted_truth
from spatialpanel.simulation.fitted import settings
from spatialpanel.simulation.frames import filled
from spatialpanel.simulation.redesign import with_columns, with_design
from spatialpanel.simulation.replications import Experiment
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.truth import Scenario, Truth

#: If so many of the first draws cannot be fitted, the fault is taken to be in the call.
_TRIALS = 10


@dataclass(frozen=True, eq=False)
class _Afresh:
    """Through ``fit``, which serves any family."""

    truth: Truth
    frame: pd.DataFrame
    arguments: Mapping[str, Any]
    context: Mapping[str, Kept]

    def __call__(self, rng: np.random.Generator) -> Estimate:
        data = filled(self.frame, self.truth.draw(rng))
        context = {name: kept.get() for name, kept in self.context.items()}
        return api.fit(data=data, context=context, **self.arguments)._estimate


@dataclass(frozen=True, eq=False)
class _Reused:
    """In the model of an earlier fit, with its regressors made again from the drawn columns."""

    truth: Truth
    fit: Estimate

    def __call__(self, rng: np.random.Generator) -> Estimate:
        assert self.fit.again is not None
        return self.fit.again(with_columns(self.fit.model, self.truth.draw(rng)))


@dataclass(frozen=True, eq=False)
class _ResponseOnly:
    """The same where nothing is made from the response, which then needs no column."""

    equation: Equation
    fit: Estimate

    def __call__(self, rng: np.random.Generator) -> Estimate:
        assert self.fit.again is not None
        design = replace(self.fit.model.design, y=self.equation.response(rng))
        return self.fit.again(with_design(self.fit.model, design))


@dataclass(frozen=True, eq=False)
class _Refitted:
    """Through a family's own ``refit``, on a copy that no earlier draw has left anything in."""

    truth: Truth
    fit: Estimate

    def __call__(self, rng: np.random.Generator) -> Estimate:
        return self.truth.refit(private_copy(self.fit), self.truth.draw(rng))


def _is_reusable(fit: Estimate) -> bool:
    """Whether the fit's one model holds all that depends on the data."""
    return fit.again is not None and (not isinstance(fit, Extended) or fit.reader == "unitwise")


def _again(truth: Truth, fit: Estimate) -> Experiment:
    if _is_reusable(fit):
        return _Reused(truth, fit)
    truth.check_refit()
    return _Refitted(truth, fit)


def resampler(fit: Estimate, kind: str) -> Experiment:
    """One draw of a bootstrap."""
    design, method = fit.model.design, settings(fit).get("method")
    if fit.reader == "bayes":
        raise ModelError("A Bayesian fit has its intervals from the posterior. See posterior().")
    if fit.again is None and not isinstance(fit, Extended):
        raise ModelError("This result cannot be fitted again. Pass what fit itself returned.")
    if isinstance(method, GMM) and (method.endogenous or method.predetermined):
        raise ModelError(
            "The bootstrap must draw endogenous and predetermined regressors anew, and "
            "GMM(endogenous=, predetermined=) gives no model of them. Use the fit's own standard "
            "errors, or name instruments in the formula."
        )
    truth = fitted_truth(fit, Request(None, None, None, None, 0, {}))
    truth = truth.bootstrapped(fit, wild=kind == "wild")
    dynamic = any(column.dynamic for column in (*design.columns, *design.instruments))
    averaged = design.common is not None and design.common.averaged
    made = dynamic or averaged or bool(truth.first_stages) or isinstance(method, GMM)
    if _is_reusable(fit) and not made:
        return _ResponseOnly(truth.equation, fit)
    truth.equation.check()
    return _again(truth, fit)


def study_of(found: Scenario, fit: Any) -> tuple[Experiment, Estimate, Mapping[str, Any]]:
    """One draw of a Monte Carlo study, a fit of the kind that it gives, and its arguments."""
    if found.fit is not None and fit is None:
        return _again(found.truth, found.fit), found.fit, found.arguments
    if found.fit is not None and not _is_reusable(found.fit):
        raise ModelError(
            "With a fit of this family as the truth, only the same model can be fitted. For "
            "another, give monte_carlo the formula and the fit's params."
        )
    afresh = _afresh(found, fit)
    first = _first_fit(afresh, found.seed)
    return _Reused(found.truth, first) if _is_reusable(first) else afresh, first, afresh.arguments


def _afresh(found: Scenario, fit: Any) -> _Afresh:
    changes = {"formula": fit} if isinstance(fit, str | list) else {} if fit is None else fit
    if not isinstance(changes, Mapping):
        raise ModelError("fit must be a formula, or arguments of fit, as in {'error': None}.")
    known = [name for name in inspect.signature(api.fit).parameters if name != "data"]
    for name in changes.keys() - known:
        raise ModelError(f"fit cannot set {name!r}.{suggestion(name, known)}")
    # The true formula's effects may have named the index, and the fitted one may have none.
    panel = found.truth.equation.model.design.panel
    index = [name for name in (panel.units.name, panel.periods.name) if name] or None
    arguments = {**found.arguments, "index": index, **changes}
    # Of the caller's variables, only those that the formula may name go to the workers.
    context, columns = arguments.pop("context"), set(map(str, found.frame.columns))
    words = [w for w in re.findall(r"\w+", str(arguments["formula"])) if w in context]
    kept = {w: Kept(context[w], w) for w in words if w not in columns or callable(context[w])}
    return _Afresh(found.truth, found.frame, arguments, kept)


def _first_fit(afresh: _Afresh, seed: int) -> Estimate:
    failures = []
    for draw in range(_TRIALS):
        try:
            with recorded_warnings():
                return afresh(generator(seed, draw))
        except (SpatialPanelError, np.linalg.LinAlgError) as error:
            failures.append(error)
    raise failures[0]
