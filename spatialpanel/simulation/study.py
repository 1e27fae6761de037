"""Monte Carlo studies."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel import api
from spatialpanel.display import Text
from spatialpanel.errors import ModelError, SpatialPanelError, suggestion
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.formula.kept import Kept
from spatialpanel.inference import check_alpha
from spatialpanel.parallel import generator, recorded_warnings
from spatialpanel.results.results import Results
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.frames import filled
from spatialpanel.simulation.performance import MonteCarlo, performance, rejections
from spatialpanel.simulation.redesign import with_columns
from spatialpanel.simulation.replications import (
    Plan,
    Replications,
    impact_labels,
    impact_levels,
    is_standard,
    labelled,
    wants_impacts,
)
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.targets import true_impacts, true_parameters
from spatialpanel.simulation.truth import Scenario, Truth
from spatialpanel.simulation.values import check_count

#: If so many of the first draws cannot be fitted, the fault is taken to be in the call.
_TRIALS = 10


@dataclass(frozen=True, eq=False)
class _Afresh:
    """Each draw goes through ``fit``, which serves any family."""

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
    """Each draw goes into the model of a first fit, with W's factorisations."""

    truth: Truth
    first: Estimate

    def __call__(self, rng: np.random.Generator) -> Estimate:
        assert self.first.again is not None
        return self.first.again(with_columns(self.first.model, self.truth.draw(rng)))


def monte_carlo(
    formula: Any,
    data: Any = None,
    W: Any = None,
    params: Mapping[str, float] | pd.Series | None = None,
    *,
    fit: str | Mapping[str, Any] | None = None,
    tests: Mapping[str, str | Callable[[Results], Any]] | None = None,
    impacts: bool | None = None,
    horizon: Any = None,
    draws: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    executor: Any = None,
    context: Mapping[str, Any] | None = None,
    **truth: Any,
) -> MonteCarlo:
    """Draw panels from a model, fit each, and report bias, RMSE, coverage and rejection rates.

    Regressors, fixed effects and common factors are the same in all draws. The panels depend on
    the true model and ``seed`` alone, so two studies that differ in ``fit`` see the same ones.

    Parameters
    ----------
    formula, data, W, params, **truth
        The true model, as in ``simulate``.
    fit
        How the fitted model differs from the true one: a formula, or arguments of ``fit``, as in
        ``{"formula": "y ~ x", "error": None, "vcov": "cluster"}``.
    tests
        By name: restrictions for ``wald_test``, or a function of a fit that gives a test or a
        p-value. Those in the fit's own ``tests`` are always included.
    impacts, horizon
        Whether to study impacts too, and at what horizon. By default they are studied if either
        model has spillovers, or a horizon is given.
    executor
        A ``concurrent.futures`` executor or a Dask client. It changes no number.
    """
    check_count("draws", draws, 2)
    check_alpha(alpha)
    Request.check_names(truth)
    context = api.caller_variables() if context is None else context
    found = scenario(Request(formula, data, W, params, seed, context, **truth))
    afresh, true = _afresh(found, fit), found.truth
    first = _first_fit(afresh, seed)
    wanted = wants_impacts(impacts, horizon, first, true.estimate)
    if impacts is None and horizon is None and not _has_regressors(first):
        wanted = False
    plan = Plan(wanted, horizon, alpha, _check_tests(tests))
    levels, impact_truth = _impact_targets(true, first, plan)
    experiment = _Reused(true, first) if is_standard(first) else afresh
    done = Replications.run(experiment, plan, draws, seed, executor, "Monte Carlo")

    def table(stage: str, targets: Mapping[Any, float], names: list[str]) -> pd.DataFrame:
        labels, figures = done.figures(stage)
        values = np.array([targets.get(label, np.nan) for label in labels])
        return performance(figures, values, labelled(labels, names), alpha)

    (names, estimates), (test_names, p) = done.figures("fit"), done.figures("tests")
    lines = (
        f"True model: {_text(found.arguments)}",
        f"Fitted by {first.method}: {_text(afresh.arguments)}",
    )
    return MonteCarlo(
        params=table("fit", true_parameters(true, first), ["term"]),
        impacts=table("impacts", impact_truth, levels),
        tests=rejections(p, labelled(test_names, ["test"]), alpha),
        draws=pd.DataFrame(estimates[..., 0], columns=names).rename_axis("draw"),
        failures=done.failures,
        warnings=done.warnings,
        alpha=alpha,
        _heading=Text(f"Monte Carlo study, {draws:,} draws of {Results(first).nobs:,} rows", lines),
        _account=done.account(),
    )


def _text(arguments: Mapping[str, Any]) -> str:
    error = arguments.get("error")
    return f"{arguments['formula']}" + ("" if error is None else f", error={error!r}")


def _has_regressors(estimate: Estimate) -> bool:
    return any(not (c.intercept or c.dynamic) for c in estimate.model.design.columns)


def _afresh(found: Scenario, fit: Any) -> _Afresh:
    changes = {"formula": fit} if isinstance(fit, str | list) else {} if fit is None else fit
    if not isinstance(changes, Mapping):
        raise ModelError("fit must be a formula, or arguments of fit, as in {'error': None}.")
    known = [name for name in inspect.signature(api.fit).parameters if name != "data"]
    for name in changes.keys() - known:
        raise ModelError(f"fit cannot set {name!r}.{suggestion(name, known)}")
    arguments = {**found.arguments, **changes}
    if "index" not in changes:  # The true formula's effects may have named it.
        panel = found.truth.equation.model.design.panel
        arguments["index"] = [n for n in (panel.units.name, panel.periods.name) if n] or None
    # Only the variables that the formula may name go to the workers.
    context, words = arguments.pop("context"), re.findall(r"\w+", str(arguments["formula"]))
    kept = {word: Kept(context[word], word) for word in words if word in context}
    columns = {str(name) for name in found.frame.columns}
    kept = {
        word: value for word, value in kept.items() if word not in columns or callable(value.get())
    }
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


def _check_tests(tests: Any) -> Mapping[str, Any]:
    tests = {} if tests is None else tests
    if not isinstance(tests, Mapping) or not all(
        isinstance(t, str) or callable(t) for t in tests.values()
    ):
        raise ModelError(
            "tests must map names to restrictions or functions of a fit, as in "
            "{'equal': 'x1 = x2', 'LM error': sp.diagnostics.lm_error}."
        )
    return dict(tests)


def _impact_targets(
    truth: Truth, first: Estimate, plan: Plan
) -> tuple[list[str], Mapping[Any, float]]:
    """The names of the table's levels, and the true values."""
    several = pd.api.types.is_list_like(plan.horizon)
    levels = ["term", *["horizon"] * several, "impact"]
    if not plan.impacts:
        return levels, {}
    try:
        with recorded_warnings():
            table = Results(first).impacts(horizon=plan.horizon)
    except ModelError:  # This draw's failure, which is counted with the others.
        return levels, true_impacts(truth, first, [], plan.horizon)
    return impact_levels(table), true_impacts(truth, first, impact_labels(table), plan.horizon)
