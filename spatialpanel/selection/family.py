"""The eight models from OLS to GNS on the same rows, with the tests between them.

    y = λWy + Xβ + WXθ + effects + u,   u = ρWu + ε

Each member sets some of λ, θ and ρ to zero. The error model is also the Durbin model under the
common-factor restriction θ = −λβ.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from spatialpanel.api import caller_variables, specialise
from spatialpanel.diagnostics.nested import likelihood_ratio
from spatialpanel.diagnostics.refit import Relatives, peak, with_columns
from spatialpanel.diagnostics.restrictions import common_factor
from spatialpanel.display import Printable, Table, Text, probability, stars
from spatialpanel.errors import ModelError, WeightsError, check_option, check_seed
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.jacobian import transforms_exactly
from spatialpanel.estimators.lags import EstimatedWeights
from spatialpanel.estimators.ml import MaximumLikelihood
from spatialpanel.estimators.robust.settings import VcovArgument, parse_vcov
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.inference import HypothesisTest
from spatialpanel.linalg import METHODS
from spatialpanel.results.results import Results
from spatialpanel.selection.attempts import attempt, caveats, figures, printed, tabulate
from spatialpanel.selection.durbin import with_lag, without_and_with


class _Member(NamedTuple):
    lag: bool
    durbin: bool
    error: bool


_MEMBERS = {
    "OLS": _Member(False, False, False),
    "SLX": _Member(False, True, False),
    "SAR": _Member(True, False, False),
    "SEM": _Member(False, False, True),
    "SDM": _Member(True, True, False),
    "SDEM": _Member(False, True, True),
    "SAC": _Member(True, False, True),
    "GNS": _Member(True, True, True),
}
_NULLS = ("lambda = 0", "theta = 0", "rho = 0")
_COMMON_FACTOR = "theta = -lambda beta"
_LEGEND = (
    "lambda is the coefficient of W(y), theta those of the W(x), and rho that of the errors' lag."
)


@dataclass(frozen=True, eq=False, repr=False)
class ModelFamily(Printable):
    """What `model_family` returns. It prints as text and shows as HTML in a notebook."""

    #: A row for each model: ``nobs``, ``n_parameters``, ``llf``, ``aic``, ``bic``, the spatial
    #: and error parameters, and ``problem``, which is empty if all went well.
    table: pd.DataFrame
    #: Likelihood ratios by ``restricted`` and ``general`` model: ``null``, ``statistic``, ``df``
    #: and ``pvalue``.
    tests: pd.DataFrame
    fits: dict[str, Results]  #: those that did not fail
    notes: tuple[str, ...]

    def _blocks(self) -> Iterator[Text | Table]:
        largest = next(reversed(self.fits))
        fit = self.fits[largest]
        yield Text(f"Spatial models on {fit.nobs:,} rows", (f"{largest}: {fit.formula}",))
        yield printed("", self.table, hidden=("nobs",))
        rows = tuple(
            (" in ".join(pair), null, f"{value:.3f}", str(df), probability(p), stars(p))
            for pair, null, value, df, p in self.tests.itertuples(name=None)
        )
        if rows:
            yield Table("Likelihood-ratio tests:", ("", "", "Statistic", "df", "p-value", ""), rows)
        best = (f"{name.upper()}: {self.table[name].idxmin()}." for name in ("aic", "bic"))
        yield Text("", ("Lowest " + " Lowest ".join(best), _LEGEND, *self.notes))


def model_family(
    formula: str,
    data: Any,
    W: Any,
    *,
    models: Sequence[str] | None = None,
    index: Any = None,
    error: str | None = None,
    W_error: Any = None,
    correction: str = "auto",
    vcov: VcovArgument = "classical",
    logdet: str = "auto",
    seed: int = 0,
    W_named: Mapping[str, Any] | None = None,
    weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    executor: Any = None,
) -> ModelFamily:
    """Fit OLS, SLX, SAR, SEM, SDM, SDEM, SAC and GNS by maximum likelihood, and compare them.

    Parameters
    ----------
    formula
        The regressors and effects that all share. If it has ``W(x)`` terms, those are the Durbin
        terms; if not, every regressor is lagged. Lags of the response in time stay as written.
    models
        The names of those to fit; by default, all eight.
    error
        ``"ar1"`` gives all of them serially correlated errors.
    executor
        A ``concurrent.futures`` executor or a Dask client, to run the fits on.

    The other arguments are those of `spatialpanel.fit`.
    """
    check_option("correction", correction, ("auto", "none"))
    check_option("logdet", logdet, METHODS)
    check_seed(seed)
    if W is None or isinstance(W, EstimatedWeights):
        raise WeightsError("model_family needs spatial weights that are known. Pass them as W.")
    names = _chosen(models)
    call = Call(
        formula=formula,
        data=data,
        W=W,
        index=index,
        errors=_errors(error),
        W_error=W_error,
        correction=correction,
        vcov=parse_vcov(vcov),
        logdet=logdet,
        seed=seed,
        W_named=W_named,
        weights=weights,
        missing=missing,
        context=caller_variables() if context is None else context,
        extras=(),
    )
    design = call.design()
    _check_design(design, correction)
    plain, durbin = without_and_with(design)
    notes = (durbin or plain).notes
    if durbin is None:
        notes += ("No regressor has a spatial lag to add, so the Durbin models are left out.",)
        names = [name for name in names if not _MEMBERS[name].durbin]
        if not names:
            raise ModelError(notes[-1])
    # The designs hold all that a worker needs, and the caller's variables may not pickle.
    settings = replace(call, data=None, W=None, W_error=None, W_named=None, context={})
    tasks = {name: _MEMBERS[name] for name in names}
    estimates, failures = attempt(_fit, (settings, plain, durbin), tasks, executor)
    rows = {name: figures(estimate) for name, estimate in estimates.items()}
    table = tabulate(pd.Index(names, name="model"), rows, failures)
    fits = {name: Results(estimate) for name, estimate in estimates.items()}
    tests, remarks = _tests(fits)
    cautions = dict.fromkeys(note for each in estimates.values() for note in caveats(each))
    return ModelFamily(table, tests, fits, (*notes, *cautions, *remarks))


def _chosen(models: Sequence[str] | None) -> list[str]:
    if models is None:
        return list(_MEMBERS)
    if not pd.api.types.is_list_like(models) or not (names := list(models)):
        raise ModelError("models must list some of the family, as in ['SAR', 'SEM', 'SDM'].")
    for name in names:
        check_option("models", name, _MEMBERS)
    return [name for name in _MEMBERS if name in names]


def _errors(error: str | None) -> ErrorSpec:
    """Those of the largest model."""
    spec = ErrorSpec.parse(error)
    if spec.spatial not in (None, "sar"):
        raise ModelError(
            f"error={error!r} is outside the family, whose spatial errors are autoregressive. "
            "Only 'ar1' can be added; fit other processes with fit(), and compare their aic."
        )
    return replace(spec, spatial="sar")


def _check_design(design: Design, correction: str) -> None:
    if design.endogenous:
        raise ModelError(
            "model_family compares likelihoods, which take no instruments. Fit each model with "
            "method='gm', and compare them with wald_test."
        )
    if design.named_lags:
        raise ModelError(
            f"The family has one spatial lag of the response. Remove W({design.response}, "
            f"{design.named_lags[0]}), or pass that matrix as W."
        )
    if design.common is not None and correction != "none":
        raise ModelError(
            f"With {design.common.text}, bias-corrected fits have no likelihood to compare. Pass "
            "correction='none', and fit the chosen model again with the default."
        )


def _fit(shared: tuple[Call, Design, Design | None], member: _Member) -> Estimate:
    call, plain, durbin = shared
    design = with_lag(durbin if member.durbin and durbin else plain, member.lag, member.error)
    if not member.error:
        call = replace(call, errors=replace(call.errors, spatial=None))
    return specialise(MaximumLikelihood(), design).fit(call.model(design), call.vcov)


def _pairs() -> Iterator[tuple[str, str, str]]:
    """Each model, a model that has one thing more, and the restriction between them."""
    for general, large in _MEMBERS.items():
        for restricted, small in _MEMBERS.items():
            steps = [b - a for a, b in zip(small, large, strict=True)]
            if sorted(steps) == [0, 0, 1]:
                yield restricted, general, _NULLS[steps.index(1)]
            elif (restricted, general) == ("SEM", "SDM"):
                yield restricted, general, _COMMON_FACTOR


def _tests(fits: Mapping[str, Results]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    rows, cautions = [], dict[str, list[str]]()
    for restricted, general, null in _pairs():
        if restricted not in fits or general not in fits:
            continue
        small, large, pair = fits[restricted], fits[general], f"{restricted} in {general}"
        try:
            test = _common_factor(small, large) if null == _COMMON_FACTOR else large.lr_test(small)
        except ModelError as reason:
            cautions.setdefault(f"Not tested. {reason}", []).append(pair)
            continue
        rows.append((restricted, general, null, test.statistic, test.df, test.pvalue))
        for note in test.notes:
            cautions.setdefault(note, []).append(pair)
    columns = ["restricted", "general", "null", "statistic", "df", "pvalue"]
    notes = (
        f"{'Each test' if len(pairs) == len(rows) > 1 else ', '.join(pairs)}: {note}"
        for note, pairs in cautions.items()
    )
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2]), tuple(notes)


def _common_factor(error: Results, durbin: Results) -> HypothesisTest:
    """Multiplied by I − ρW, the error model is a Durbin model only if that has the lag of every
    column, the intercept's included, and the same effects."""
    small, large = error._estimate, durbin._estimate
    model, design = small.model, small.model.design
    if design.common or any(column.dynamic for column in design.columns):
        raise ModelError("The restriction is for static models without csa() or factors().")
    if design.error_weights is not design.weights[MAIN]:
        raise ModelError("The restriction needs the same weights for the errors as for the lag.")
    if any(e.spatial != "same" or e.grouping.role != "unit" for e in design.random):
        raise ModelError(
            "With random effects, SDM nests SEM only if they are the units' and share the errors' "
            "process, as in re(unit, spatial='same')."
        )
    varying = design.random and len(design.weights[MAIN].blocks) > 1
    if varying or (model.fixed and not transforms_exactly(large.model)):
        raise ModelError(
            "With effects, SDM nests SEM only on a balanced panel with one W; fixed ones must be "
            "unweighted, for units or periods, and for periods W must be row-standardised."
        )
    wider = with_columns(large.model.design, design.columns, design.weights[MAIN].lag(design.X))
    if len(wider.columns) == len(large.model.design.columns):
        peaks = peak(model, small), peak(large.model, large)
        df = large.n_parameters - small.n_parameters
        return likelihood_ratio("Common factor", _COMMON_FACTOR, *peaks, df, Relatives(large).notes)
    lacks = "SDM lacks the lag of a regressor or of the intercept"
    if model.fixed and model.correction == "none":  # The test below would apply the correction.
        raise ModelError(f"{lacks}, so it does not nest SEM.")
    test = common_factor(error)
    note = f"{lacks}, so this test is against the Durbin model that has them all."
    return replace(test, notes=(note, *test.notes))
