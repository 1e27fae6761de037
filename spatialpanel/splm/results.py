"""Results with splm's headings and labels, and its ``impacts`` and ``effects``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.display import Table, Text, numbers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.results.impacts import Impacts
from spatialpanel.results.results import Results
from spatialpanel.results.summary import Summary
from spatialpanel.splm.arguments import check_dots, flag
from spatialpanel.splm.labels import INTERCEPT
from spatialpanel.splm.problem import with_weights


def call_text(function: str, formula: str, settings: Mapping[str, object]) -> str:
    return f"{function}({formula}, {', '.join(f'{k}={v!r}' for k, v in settings.items())})"


class SplmResults(Results):
    """`Results` with R's labels, and a summary under splm's headings."""

    def __init__(self, estimate: Estimate, title: str, call: str, names: Mapping[str, str]) -> None:
        super().__init__(estimate)
        self._title, self._call, self._labels = title, call, dict(names)

    @property
    def errcomp(self) -> pd.Series:
        """The errors' parameters; for ``spgm``, ρ, σ²_v, σ²_1 = σ²_v + Tσ²_μ, θ = 1 − σ_v/σ_1."""
        estimate = self._estimate
        found = self.params.iloc[len(estimate.values) - len(estimate.theta) :].to_dict()
        if estimate.llf is None:
            phi, panel = found.pop("phi", None), estimate.model.design.panel
            found["sigma^2_v"] = self.sigma2
            if phi is not None and panel.balanced:
                ratio = 1.0 + panel.n_periods * phi
                found |= {"sigma^2_1": self.sigma2 * ratio, "theta": 1.0 - ratio**-0.5}
        return pd.Series(found, dtype=float)

    def summary(self) -> Summary:
        return _Summary(self)

    def effects(self, centered: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().effects(centered, alpha)
        return frame.rename(index={"Intercept": INTERCEPT}) if centered else frame

    def impacts(self, *args: Any, **kwargs: Any) -> Impacts:
        """As `Results.impacts`."""
        found = super().impacts(*args, **kwargs)
        analysis = found._analysis
        rows = {
            # Only a categorical's own rows, which no column is named after, are still unlabelled.
            self._labels.get(name, name) if name.endswith("]") else name: parts
            for name, parts in analysis.rows.items()
        }
        return (
            found if list(rows) == list(analysis.rows) else replace(analysis, rows=rows).average()
        )


class _Summary(Summary):
    def __init__(self, results: SplmResults) -> None:
        super().__init__(results._estimate)
        self._results = results

    def _blocks(self) -> Iterator[Text | Table]:
        results, rest = self._results, islice(super()._blocks(), 2, None)
        yield Text(results._title)
        yield Text("Call:", (results._call,))
        yield next(rest)
        if results.llf is None and len(self._estimate.theta):
            found = results.errcomp
            rows = tuple(zip(found.index, numbers(found), strict=True))
            heading = "Estimated spatial coefficient, variance components and theta:"
            yield Table(heading, ("", "Estimate"), rows)
        yield from rest


def fitted(function: str, value: object) -> Results:
    if not isinstance(value, Results):
        raise ModelError(f"{function}() takes a fitted model, not a {type(value).__name__}.")
    return value


def effects(object: Results) -> pd.DataFrame:
    """The intercept, and the fixed effects as deviations from it, with their standard errors."""
    return fitted("effects", object).effects(centered=True)


def impacts(
    obj: Results,
    listw: Any = None,
    time: int | None = None,
    *,
    tr: Any = None,
    R: int | None = 200,
    type: str = "mult",
    empirical: bool = False,
    Q: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Impacts:
    """Direct, indirect and total impacts, with standard errors from ``R`` draws.

    ``R=None`` takes the delta method. The fit knows its weights, and the traces are exact, so
    ``listw`` is only checked, and ``time``, ``tr``, ``type``, ``evalues``, ``tol`` and ``prt`` have
    no effect. Nor has ``Q``: the result's ``by_order(Q)`` splits the impacts by order.
    """
    result = fitted("impacts", obj)
    idle = ("evalues", "tol", "prt", *(() if options.get("KPformula") else ("KPformula",)))
    check_dots("impacts", options, idle)
    if flag("empirical", empirical):
        raise ModelError("empirical=True is not supported. R=None gives errors without any draws.")
    if listw is not None and not _is_fitted_with(listw, result._estimate.model.design):
        raise ModelError(
            "listw is not the matrix that the model was fitted with, so its impacts would mean "
            "nothing. Leave listw out, or fit the model with it."
        )
    return result.impacts() if R is None else result.impacts("simulation", draws=R, seed=seed)


def _is_fitted_with(listw: Any, design: Design) -> bool:
    if MAIN not in design.weights:
        return False
    probe = np.random.default_rng(0).uniform(1.0, 2.0, design.panel.n_rows)
    given = with_weights(design, listw).weights[MAIN]
    return bool(np.allclose(given.lag(probe), design.weights[MAIN].lag(probe), 1e-4, 0.0))
