"""Posterior probabilities of spatial models and of weights matrices (LeSage 2014)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.api import caller_variables
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import (
    InferenceWarning,
    ModelError,
    WeightsError,
    check_option,
    check_seed,
    listing,
    warn,
)
from spatialpanel.estimators.bayes.estimate import dynamic_notes
from spatialpanel.estimators.bayes.evidence import Evidence, evidence
from spatialpanel.estimators.bayes.scope import check_model, has_initial_condition
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula import build_design
from spatialpanel.formula.design import Design
from spatialpanel.linalg import METHODS
from spatialpanel.parallel import run_tasks
from spatialpanel.parallel.job import private_copy
from spatialpanel.selection.durbin import with_lag, without_and_with
from spatialpanel.selection.family import _MEMBERS

_USUAL = ("SAR", "SDM", "SEM", "SDEM", "SLX")
_STATIC = "static "
#: A larger error of integration moves a probability by more than a hundredth.
_MOST_ERROR = 0.05
_PRIORS = (
    "All rows are equally probable beforehand. Slopes have Zellner and Siow's prior, and spatial "
    "and dynamic parameters are uniform over their range."
)


@dataclass(frozen=True, eq=False, repr=False)
class ModelProbabilities(Printable):
    """What `model_probabilities` returns. It prints as text and shows as HTML in a notebook."""

    #: A row for each ``W`` and ``model``: ``log_marginal``, the ``std_error`` of its numerical
    #: integration, and ``probability``. Only differences of ``log_marginal`` have a meaning.
    table: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def by_model(self) -> pd.Series:
        """The probabilities, summed over the weights."""
        return self.table["probability"].groupby(level="model", sort=False).sum()

    @property
    def by_weights(self) -> pd.Series:
        """The probabilities, summed over the models."""
        return self.table["probability"].groupby(level="W", sort=False).sum()

    def _blocks(self) -> Iterator[Text | Table]:
        rows = tuple(
            (*map(str, label), f"{value:.3f}", f"{error:.3f}", f"{probability:.4f}")
            for label, value, error, probability in self.table.itertuples(name=None)
        )
        header = ("", "", "Log marginal likelihood", "Std. Error", "Probability")
        yield Table("Posterior probabilities:", header, rows)
        for heading, sums in (("By model:", self.by_model), ("By weights:", self.by_weights)):
            if 1 < len(sums) < len(rows):
                cells = tuple((str(name), f"{value:.4f}") for name, value in sums.items())
                yield Table(heading, ("", "Probability"), cells)
        yield Text("", self.notes)


def model_probabilities(
    formula: str,
    data: Any,
    W: Any,
    *,
    models: Sequence[str] = _USUAL,
    index: Any = None,
    logdet: str = "auto",
    seed: int = 0,
    W_named: Mapping[str, Any] | None = None,
    weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    executor: Any = None,
) -> ModelProbabilities:
    """The posterior probability of each spatial model under each candidate W.

    Parameters
    ----------
    formula
        The regressors and effects that all share. If it has ``W(x)`` terms, those are the Durbin
        terms; if not, every regressor is lagged. Lags of the response in time stay as written.
    W
        Weights, or a mapping from names to candidates. Weights that vary by period are one
        candidate, as in ``{"trade": by_period}``.
    models
        Any of OLS, SLX, SAR, SEM, SDM, SDEM, SAC and GNS. For a dynamic formula, a name such as
        ``"static SAR"`` is that model without the lags of the response, on the same rows.
    executor
        A ``concurrent.futures`` executor or a Dask client, to run the integrals on.

    The other arguments are those of `spatialpanel.fit`.
    """
    check_option("logdet", logdet, METHODS)
    check_seed(seed)
    names, candidates = _chosen(models), _candidates(W)
    variables = caller_variables() if context is None else context
    options = {"index": index, "W_named": W_named, "weights": weights, "missing": missing}
    designs = {
        label: build_design(formula, data, matrix, **options, context=variables)
        for label, matrix in candidates.items()
    }
    _check_comparable(designs)
    variants: dict[tuple[Any, str], Model] = {}
    for label, design in designs.items():
        plain, durbin = without_and_with(design)
        for name in names:
            variants[label, name] = _variant(name, plain, durbin, logdet, seed)
    found: list[Evidence] = run_tasks(
        _integrate, list(variants.values()), range(len(variants)), executor, "models"
    ).all()
    labels = pd.MultiIndex.from_tuples(list(variants), names=["W", "model"])
    table = pd.DataFrame(
        [(e.log_marginal, e.error) for e in found], labels, ["log_marginal", "std_error"]
    )
    odds = np.exp(table["log_marginal"] - table["log_marginal"].max())
    table["probability"] = odds / odds.sum()
    doubts = tuple(_doubts(table, found))
    for message in doubts:
        warn(message, InferenceWarning)
    notes = (t for model in variants.values() for t in (*model.design.notes, *dynamic_notes(model)))
    return ModelProbabilities(table, (*doubts, _PRIORS, *dict.fromkeys(notes)))


def _chosen(models: Sequence[str]) -> list[str]:
    if not pd.api.types.is_list_like(models) or not (names := list(models)):
        raise ModelError("models must list some of the family, as in ['SAR', 'SEM', 'SDM'].")
    for name in names:
        check_option("models", name.removeprefix(_STATIC) if type(name) is str else name, _MEMBERS)
    if len(set(names)) < len(names):
        raise ModelError("models names a model twice, which would double its prior probability.")
    return names


def _candidates(W: Any) -> dict[Any, Any]:
    named = dict(W) if isinstance(W, Mapping) and not hasattr(W, "tocsr") else {"W": W}
    if not named or any(matrix is None for matrix in named.values()):
        raise WeightsError("Pass weights as W, or candidates as in W={'queen': W1, 'trade': W2}.")
    return named


def _check_comparable(designs: Mapping[Any, Design]) -> None:
    (first, base), *others = designs.items()
    if others and set(base.panel.periods) <= set(designs):
        raise WeightsError(
            "The keys of W are the periods, but here they name candidates. Pass weights that vary "
            "by period as one candidate: W={'name': by_period}."
        )
    for label, design in others:
        if not (
            np.array_equal(design.panel.rows, base.panel.rows) and np.array_equal(design.y, base.y)
        ):
            raise ModelError(
                f"Under {listing([first, label])} the response or the rows that can be used "
                "differ, so the marginal likelihoods are of different data. Remove the incomplete "
                "rows."
            )


def _variant(name: str, plain: Design, durbin: Design | None, logdet: str, seed: int) -> Model:
    member = _MEMBERS[name.removeprefix(_STATIC)]
    design = durbin if member.durbin else plain
    if design is None:
        raise ModelError(f"No regressor has a spatial lag to add, so leave {name} out of models=.")
    design = with_lag(design, member.lag, member.error)
    errors = ErrorSpec("sar" if member.error else None)
    model = Model.build(design, errors, "auto", logdet, seed)
    check_model(model, student=False)
    if not name.startswith(_STATIC):
        return model
    kept = [j for j, column in enumerate(design.columns) if not column.dynamic]
    if len(kept) == len(design.columns):
        raise ModelError(f"The formula has no lag of the response, so {name!r} needs no 'static'.")
    if has_initial_condition(model):
        raise ModelError(
            "With random effects the first observations predict the later ones even in a static "
            "model, so it cannot be compared with a dynamic one here. Use fixed effects."
        )
    columns = tuple(design.columns[j] for j in kept)
    static = replace(design, X=np.asfortranarray(design.X[:, kept]), columns=columns)
    return replace(model, design=static)


def _integrate(models: Sequence[Model], j: int) -> Evidence:
    """On a copy, so that nothing depends on what the worker's earlier models have factorised."""
    return evidence(private_copy(models[j]))


def _doubts(table: pd.DataFrame, found: Sequence[Evidence]) -> Iterator[str]:
    """Each caution once, with the rows that it concerns."""
    rows: dict[str, list[str]] = {}
    for (label, name), probability, each in zip(
        table.index, table["probability"], found, strict=True
    ):
        rough = each.error > _MOST_ERROR and probability > 1e-3
        for message in (*each.cautions, *["The integral is imprecise; see std_error."] * rough):
            rows.setdefault(message, []).append(f"{name} with {label}")
    return (f"{', '.join(names)}: {message}" for message, names in rows.items())
