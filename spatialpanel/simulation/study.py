"""Monte Carlo studies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel import api
from spatialpanel.display import Text
from spatialpanel.errors import ModelError, check_whole
from spatialpanel.inference import check_alpha
from spatialpanel.results.horizons import Horizons
from spatialpanel.results.results import Results
from spatialpanel.simulation.experiments import study_of
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.performance import MonteCarlo, performance, rejections
from spatialpanel.simulation.replications import Plan, Replications, labelled, wants_impacts
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.targets import true_impacts, true_parameters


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
    check_whole("draws", draws, 2)
    check_alpha(alpha)
    if horizon is not None:
        Horizons.read(horizon, True)
    Request.check_names(truth)
    context = api.caller_variables() if context is None else context
    found = scenario(Request(formula, data, W, params, seed, context, **truth))
    (experiment, first, arguments), true = study_of(found, fit), found.truth
    plan = Plan(
        wants_impacts(impacts, horizon, first, true.estimate), horizon, alpha, _check_tests(tests)
    )
    impact_truth = true_impacts(true, first, horizon) if plan.impacts else {}
    done = Replications.run(experiment, plan, draws, found.seed, executor, "Monte Carlo")

    def table(stage: str, targets: Mapping[Any, float], names: list[str]) -> pd.DataFrame:
        labels, figures = done.figures(stage)
        values = np.array([_target(targets, label) for label in labels])
        return performance(figures, values, labelled(labels, names), alpha)

    (names, estimates), (test_names, p) = done.figures("fit"), done.figures("tests")
    lines = (
        f"True model: {_text(found.arguments)}",
        f"Fitted by {first.method}: {_text(arguments)}",
    )
    return MonteCarlo(
        params=table("fit", true_parameters(true, first), ["term"]),
        impacts=table("impacts", impact_truth, done.impact_levels),
        tests=rejections(p, labelled(test_names, ["test"]), alpha),
        draws=pd.DataFrame(estimates[..., 0], columns=names).rename_axis("draw"),
        failures=done.failures,
        warnings=done.warnings,
        alpha=alpha,
        _heading=Text(f"Monte Carlo study, {draws:,} draws of {Results(first).nobs:,} rows", lines),
        _account=done.account(),
    )


def _text(arguments: Mapping[str, Any]) -> str:
    error, method = arguments.get("error"), arguments.get("method")
    # The method is part of the model only if it has settings.
    shown = {"error": error, "method": method if is_dataclass(method) else None}
    more = (f", {name}={value!r}" for name, value in shown.items() if value is not None)
    return f"{arguments['formula']}{''.join(more)}"


def _target(targets: Mapping[Any, float], label: Any) -> float:
    return targets.get(label, targets.get(label[0], np.nan) if type(label) is tuple else np.nan)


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
