"""A Bayesian fit: the draws, and their summary in the standard form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    ModelError,
    SpatialPanelWarning,
    listing,
    suggestion,
    warn,
)
from spatialpanel.estimators.axes import Interval, Length, Ratio
from spatialpanel.estimators.bayes import mixing
from spatialpanel.estimators.bayes.chains import TOLERANCE, Plan, sample
from spatialpanel.estimators.bayes.initial import Initial
from spatialpanel.estimators.bayes.problem import Normal, Problem
from spatialpanel.estimators.bayes.scope import (
    check_model,
    has_initial_condition,
    has_nickell_bias,
)
from spatialpanel.estimators.bayes.student import PRIOR
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.ml import approximation_notes
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.inference import check_alpha
from spatialpanel.parallel import generator

SIGMA2 = Parameter("sigma2", "variance", "variance of the innovations")
NU = Parameter("nu", "variance", "degrees of freedom of the innovations' t distribution")

_NO_VARIANCE = (
    "nu reaches down to 2, where the errors have no variance. So sigma2, and any variance ratio, "
    "is poorly determined. The coefficients do not rest on it."
)

#: The default prior on each kind of axis.
_UNIFORM: dict[type, str] = {
    Interval: "uniform for {} over its range",
    Ratio: "uniform for the shrinkage that {} gives",
    Length: "uniform for log {} over its range",
}

#: How much of the log posterior may rest on the quadratic part of Lancaster's term.
_MOST_BEND = 2.0

Alert = tuple[str, type[SpatialPanelWarning]]


@dataclass(frozen=True, eq=False)
class Sampled(Estimate):
    """``values`` and ``covariance`` are the posterior's mean and covariance."""

    reader: ClassVar[str | None] = "bayes"

    #: Chains × draws × (the parameters, σ², and ν if it is estimated).
    draws: Floats = field(kw_only=True)
    mixing: Floats = field(kw_only=True)  #: a row of `mixing.COLUMNS` for each of those
    burn_in: int = field(kw_only=True)
    innovations: str | float = field(kw_only=True)

    @cached_property
    def drawn(self) -> tuple[Parameter, ...]:
        return _labels(self.model, self.innovations)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.drawn[: len(self.values)]

    @property
    def pooled(self) -> Floats:
        """The chains one after another."""
        return self.draws.reshape(-1, self.draws.shape[-1])

    def intervals(self, alpha: float) -> tuple[Floats, Floats]:
        """Credible intervals with equal tails."""
        check_alpha(alpha)
        ends = np.quantile(self.pooled[:, : len(self.values)], [alpha / 2, 1 - alpha / 2], axis=0)
        return ends[0], ends[1]


def fit_posterior(
    model: Model,
    prior: Mapping[str, Normal],
    innovations: str | float,
    chains: int,
    burn_in: int,
    draws: int,
    executor: Any,
) -> Sampled:
    check_model(model, innovations != "normal")
    labels, size = _labels(model, innovations), len(model.parameters)
    initial = Initial.of(model) if has_initial_condition(model) else None
    priors = _placed(prior, model, labels, initial)
    problem = Problem(model if initial is None else initial.model, priors, innovations)
    found, plan = sample(problem, chains, burn_in, draws, executor)
    found = problem.parameters(found)
    if initial is not None:
        found = initial.restore(found, generator(model.seed, 1))
    found = np.ascontiguousarray(found[..., : len(labels)])
    if not np.isfinite(found).all() or found[..., size].min() < 1e-22 * problem.peak.sigma2:
        raise ModelError(
            "The errors' scale collapses to zero, so there is no posterior. Student's errors do "
            f"that where most rows can be fitted exactly, as when {model.design.response!r} has "
            "few distinct values. Use innovations='normal'."
        )
    table = np.array([mixing.diagnose(found[..., j]) for j in range(len(labels))])
    poor = list(_poor_mixing(table, labels))
    alerts = [*poor, *cautions(problem, plan)]
    for message, category in alerts:
        warn(message, category)
    pooled = found.reshape(-1, len(labels))
    means = pooled.mean(axis=0)
    notes = [*(message for message, _ in alerts), _priors_note(model, prior, innovations)]
    if innovations == "student" and np.quantile(pooled[:, -1], 0.025) < 2.1:
        notes.append(_NO_VARIANCE)
    return Sampled(
        model=model,
        method="Bayesian",
        values=means[:size],
        covariance=np.atleast_2d(np.cov(pooled.T))[:size, :size],
        covariance_name="posterior standard deviations",
        sigma2=float(means[size]),
        residuals=_residuals(model, means[:size]),
        converged=not poor,
        notes=(*notes, *dynamic_notes(model), *approximation_notes(problem.peak)),
        draws=found,
        mixing=table,
        burn_in=burn_in,
        innovations=innovations,
    )


def _labels(model: Model, innovations: str | float) -> tuple[Parameter, ...]:
    """A regressor named like one of the further parameters gets backticks."""
    more = (SIGMA2, NU) if innovations == "student" else (SIGMA2,)
    taken = {p.name for p in more}
    own = (replace(p, name=f"`{p.name}`") if p.name in taken else p for p in model.parameters)
    return (*own, *more)


def _placed(
    prior: Mapping[str, Normal],
    model: Model,
    labels: tuple[Parameter, ...],
    initial: Initial | None,
) -> dict[int, Normal]:
    """The priors by their positions in the model that is sampled."""
    names, axes = [p.name for p in labels], model.errors.axes(wide=False)
    first, k = len(model.parameters) - len(axes), len(model.design.columns)
    closed = [j for j, axis in enumerate(axes, start=first) if not isinstance(axis, Interval)]
    closed += range(len(model.parameters) + 1, len(names))
    closed += [] if initial is None else initial.constant.tolist()
    allowed = [name for j, name in enumerate(names) if j not in closed]
    placed = {}
    for name, value in prior.items():
        if name not in allowed:
            fault = "keeps its default prior here" if name in names else "is no parameter"
            raise ModelError(
                f"In prior=, {name!r} {fault}. Priors can be set for {listing(allowed, 20)}."
                + suggestion(name, allowed) * (name not in names)
            )
        j = names.index(name)
        placed[j if initial is None or j < k else j + len(initial.added)] = value
    return placed


def _residuals(model: Model, values: Floats) -> Floats:
    design, k = model.design, len(model.design.columns)
    u = design.y - design.X @ values[:k]
    if model.lag is not None:
        u -= values[k] * model.lag.lag(design.y)
    theta = values[k + (model.lag is not None) :]
    u = model.fixed.demeaned(u)
    return model.errors.at(theta).residual(u) if len(theta) and model.fixed else u


def _poor_mixing(table: Floats, labels: tuple[Parameter, ...]) -> Iterator[Alert]:
    r_hat, sizes = table[:, 0], table[:, 1:3].min(axis=1)
    good = (r_hat <= mixing.MOST_R_HAT) & (sizes >= mixing.LEAST_ESS)
    if not good.all():
        names = listing([p.name for p, fine in zip(labels, good, strict=True) if not fine])
        message = (
            f"The chains have not mixed well for {names}: R-hat reaches {r_hat.max():.3f} (it "
            f"should be at most {mixing.MOST_R_HAT}) and the effective sample size falls to "
            f"{sizes.min():.0f} (at least {mixing.LEAST_ESS}). Raise draws= and burn_in= in "
            "Bayes()."
        )
        yield message, ConvergenceWarning


def cautions(problem: Problem, plan: Plan) -> Iterator[Alert]:
    """What makes a posterior doubtful, however well it was explored."""
    if not problem.peaked:
        message = (
            "The likelihood has no peak once the bias of the fixed effects is removed, as often "
            "happens in a short panel near a unit root. The posterior then leans on the edge of "
            "the stable region and is unreliable. Try method='gmm'."
        )
        yield message, InferenceWarning
    if not np.array_equal(problem.start, problem.guess):
        message = (
            "The unrestricted estimates are not stable, so the posterior presses against the edge "
            "of the stable region. Check stability() of the fit with method='ml'."
        )
        yield message, BoundaryWarning
    rest = problem.lancaster
    if rest is not None and np.quantile(np.abs(rest.bend(plan.points)), 0.9) > _MOST_BEND:
        message = (
            "The correction for the fixed effects is approximate in this panel, and the posterior "
            "reaches beyond where it holds. Compare with method=DynamicML('recentred')."
        )
        yield message, InferenceWarning
    if plan.error > 10 * TOLERANCE:
        yield f"The interpolated log posterior is off by up to {plan.error:.2g}.", InferenceWarning


def dynamic_notes(model: Model) -> Iterator[str]:
    if not model.design.dynamic:
        return
    yield "The prior is confined to stable models, and the first observations are taken as given."
    if has_initial_condition(model):
        yield (
            "The random effects are modelled as linear in the first observations, their spatial "
            "lags and the regressors' means and first values (Wooldridge). That is approximate; "
            "fixed effects need no such assumption."
        )
    elif has_nickell_bias(model) and model.restricted:
        yield "The bias of order 1/T from the fixed effects is removed by Lancaster's prior."
    elif has_nickell_bias(model):
        yield "The posterior has a bias of order 1/T, which correction='auto' removes."


def _priors_note(model: Model, prior: Mapping[str, Normal], innovations: str | float) -> str:
    given = [f"{name} has mean {m:.6g} and s.d. {s:.6g}" for name, (m, s) in prior.items()]
    usual = ["flat for coefficients" + " and log sigma2" * ("sigma2" not in prior)]
    axes = zip(model.errors.parameters, model.errors.axes(wide=False), strict=True)
    laws: dict[str, type] = {"lambda": Interval} if model.lag is not None else {}
    laws |= {p.name: type(axis) for p, axis in axes}
    usual += [_UNIFORM[law].format(name) for name, law in laws.items() if name not in prior]
    usual += ["normal({}, {}) for log(nu - 2)".format(*PRIOR)] * (innovations == "student")
    return f"Priors: {'; '.join(given)}{'. Otherwise ' * bool(given)}{'; '.join(usual)}."
