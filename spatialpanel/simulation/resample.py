"""The bootstrap."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.display import Text
from spatialpanel.errors import ModelError, check_option, check_seed, check_whole
from spatialpanel.results.results import Results
from spatialpanel.simulation import fitted
from spatialpanel.simulation.experiments import resampler
from spatialpanel.simulation.intervals import Bootstrap, Resampled
from spatialpanel.simulation.replications import (
    Figures,
    Plan,
    Replications,
    labelled,
    wants_impacts,
)


def bootstrap(
    res: Results,
    kind: str = "wild",
    *,
    impacts: bool | None = None,
    horizon: Any = None,
    draws: int = 999,
    seed: int = 0,
    executor: Any = None,
) -> Bootstrap:
    """Intervals for a fit's parameters and impacts, from panels drawn from the fitted model.

    A dynamic model is run forward from its observed starting values, and endogenous regressors
    are drawn with the response. Each panel is fitted as the data were.

    Parameters
    ----------
    kind
        ``"wild"`` gives the residuals' innovations random signs, which allows for unequal
        variances. ``"parametric"`` draws normal errors.
    impacts, horizon
        Whether to include impacts, and at what horizon. By default they are included if the model
        has spillovers, or a horizon is given.
    executor
        A ``concurrent.futures`` executor or a Dask client. It changes no number.
    """
    if not isinstance(res, Results):
        raise ModelError("bootstrap takes a fit, as in bootstrap(sp.fit(...)).")
    check_option("kind", kind, ("wild", "parametric"))
    check_whole("draws", draws, 2)
    check_seed(seed)
    estimate = res._estimate
    experiment = resampler(estimate, kind)
    plan = Plan(wants_impacts(impacts, horizon, estimate), horizon)
    table = res.impacts(horizon=horizon) if plan.impacts else None
    done = Replications.run(experiment, plan, draws, seed, executor, "bootstrap")
    of_impacts: Resampled | str = "The impacts were not drawn. Pass impacts=True."
    if table is not None:
        of_impacts = "The impacts failed in nearly every draw. See .failures."
        if sum(bool(r.figures.get("impacts")) for r in done.records.values()) > 1:
            parts = _distribution(done, "impacts", plan.of_impacts(table), done.impact_levels)
            of_impacts = Resampled(*parts, np.full(len(parts[0]), -np.inf))
    floor = np.array([0.0 if p.role == "variance" else -np.inf for p in estimate.parameters])
    heading = f"{kind.capitalize()} bootstrap, {draws:,} draws"
    return Bootstrap(
        *_distribution(done, "fit", plan.parameters(estimate), ["term"]),
        floor,
        failures=done.failures,
        warnings=done.warnings,
        _impacts=of_impacts,
        _heading=Text(heading, (f"{estimate.method}: {res.formula}", *_cautions(res))),
        _account=done.account(),
    )


def _distribution(
    done: Replications, stage: str, own: Figures, levels: list[str]
) -> tuple[pd.Series, pd.DataFrame, Any, Any]:
    """The estimates and their draws, and the standard errors of both."""
    labels, figures = done.figures(stage)
    figures = figures[:, [labels.index(label) for label in own]]
    index, values = labelled(list(own), levels), np.array(list(own.values()))
    draws = pd.DataFrame(figures[..., 0], columns=index).rename_axis("draw")
    return pd.Series(values[:, 0], index), draws, values[:, 1], figures[..., 1]


def _cautions(res: Results) -> list[str]:
    estimate, notes = res._estimate, []
    vcov = fitted.settings(estimate).get("vcov")
    if vcov is not None and not vcov.model_based and type(vcov).__name__ != "Robust":
        notes.append(
            "The draws have no dependence but the model's. Only the studentized intervals allow "
            "for the further dependence that the fit's vcov does; the standard errors do not."
        )
    if estimate.boundary:
        notes.append("An estimate is on the boundary of its range, where the bootstrap fails too.")
    return notes
