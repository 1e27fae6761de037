"""A model's marginal likelihood, by numerical integration (after LeSage 2014).

Flat priors on the slopes would make the comparison of models with different regressors depend on
their units. So the k slopes get Zellner and Siow's (1980) prior,

    β | g ~ N(0, gσ²(X′ΠX)⁻¹),    g ~ inverse gamma(1/2, n/2),

and only what all the models share stays flat: the intercept, the fixed effects and log σ². Given
v, with F the ratio of the slopes' sum of squares to the residual one, those integrate to

    Γ(n/2) (π SSR)^(−n/2) ∫ (1 + g)^(−k/2) (1 + F/(1 + g))^(−n/2) p(g) dg

times the Jacobians. The integral over g is by the trapezoidal rule. That over v, which has up to
five dimensions and ends at the stable region's edge, is by scrambled Sobol points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import lgamma, log, pi

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Interval, Ratio
from spatialpanel.estimators.bayes.chains import Plan, cholesky, explore, tune
from spatialpanel.estimators.bayes.estimate import cautions
from spatialpanel.estimators.bayes.initial import Initial
from spatialpanel.estimators.bayes.problem import Problem
from spatialpanel.estimators.bayes.scope import check_model, has_initial_condition
from spatialpanel.estimators.bayes.target import Target, unpack
from spatialpanel.estimators.model import Model
from spatialpanel.inference import t_quantile
from spatialpanel.parallel import generator

#: Independent scramblings, whose spread gives the error, and the points in each.
_SCRAMBLES, _POINTS = 8, 1024
#: The degrees of freedom of the t distribution that the points follow, and its extra width.
_DF, _INFLATION = 5.0, 1.2


@dataclass(frozen=True)
class Evidence:
    log_marginal: float
    error: float  #: the standard error of the integration
    cautions: tuple[str, ...]


def evidence(model: Model) -> Evidence:
    check_model(model, student=False)
    model = Initial.of(model).model if has_initial_condition(model) else model
    problem, rng = Problem(model, {}, "normal", wide=True), generator(model.seed, 0)
    plan = tune(problem, rng)
    total, error = _integral(partial(_integrand, problem, plan.target), plan, rng)
    mass, mass_error = _prior_mass(problem, rng)
    if problem.lancaster is not None:
        total += problem.lancaster.level(problem.centre)
    messages = tuple(message for message, _ in cautions(problem, plan))
    return Evidence(total - mass, float(np.hypot(error, mass_error)), messages)


def _integrand(problem: Problem, target: Target, points: Floats) -> Floats:
    """From the sampler's density, in which the slopes are flat."""
    design, size = problem.model.design, len(problem.order)
    packed = np.zeros((len(points), target.errors.values.shape[1]))
    out = target.densities(points, packed)
    inside = np.isfinite(out)
    points, r = points[inside], unpack(packed[inside], size)
    common, flat = sum(column.intercept for column in design.columns), problem.flat
    n, k = problem.model.n_effective - common, flat - common
    weights = np.column_stack([-points[:, len(problem.axes) :], np.ones(len(points))])
    squares = np.einsum("mij,mj->mi", r[:, :, flat:], weights) ** 2
    ssr = squares[:, flat:].sum(axis=1)
    change = np.log(np.einsum("mii->mi", r)[:, common:flat]).sum(axis=1) - k / 2 * np.log(ssr)
    change += _zellner_siow(squares[:, common:flat].sum(axis=1) / ssr, k, n)
    if common:
        change += _intercept(problem.model, points)
    out[inside] += change + lgamma(n / 2) - n / 2 * log(pi)
    return out


def _intercept(model: Model, points: Floats) -> Floats | float:
    """The flat prior is on the intercept's size in y. A lag model then pays the same 1/(1 − λ)
    that an error model gets from its filter, and a shift of y favours neither."""
    n = model.design.panel.n_rows
    if model.lag is None:
        return log(n) / 2
    sums, lam = model.lag.lag(np.ones(n)), points[:, -1]
    return np.asarray(log(n) - np.log((1 - lam * sums.mean()) ** 2 + lam**2 * sums.var())) / 2


def _zellner_siow(ratios: Floats, k: int, n: int) -> Floats:
    """log ∫ (1 + g)^(−k/2) (1 + F/(1 + g))^(−n/2) p(g) dg for each F, over t = log(g/n)."""
    from scipy.special import logsumexp

    if k == 0 or not len(ratios):
        return np.zeros(len(ratios))
    step = min(0.5, (k + 1) ** -0.5)
    t = np.arange(-log(k + 1) - 4, np.log1p(ratios.max()) + 2 + 30 / (k + 1), step)
    g = n * np.exp(t)
    prior = -(t + np.exp(-t) + log(2 * pi) + k * np.log1p(g)) / 2
    terms = prior - n / 2 * np.log1p(ratios[:, None] / (1 + g))
    return np.asarray(logsumexp(terms, axis=1)) + log(step)


def _prior_mass(problem: Problem, rng: np.random.Generator) -> tuple[float, float]:
    """The log of what normalises the prior of v, and its error."""
    mass, count = 0.0, len(problem.axes)
    for axis, centre in zip(problem.axes, problem.centre, strict=False):
        if isinstance(axis, Ratio):
            mass += centre  # The tilt is exp(−(x − centre)).
        else:
            mass += log(
                np.ptp([axis.lower, axis.upper] if isinstance(axis, Interval) else axis.limits)
            )
    if not problem.model.design.dynamic:
        return mass + (log(problem.lag.upper - problem.lag.lower) if problem.lag else 0.0), 0.0
    region = replace(problem.region, level=np.ascontiguousarray(problem.region.level[:, count:]))
    target, start = Target.uniform(region, problem.lag), problem.start[None, count:]
    root = cholesky(problem.first_covariance()[count:, count:])
    plan = explore(explore(Plan(target, start, root, np.zeros((0, len(root)))), rng), rng)
    volume, error = _integral(target.densities, plan, rng, 8 * _POINTS)
    return mass + volume, error


def _integral(
    f: Callable[[Floats], Floats], plan: Plan, rng: np.random.Generator, count: int = _POINTS
) -> tuple[float, float]:
    """log ∫ exp f and its standard error, by importance sampling around the plan's draws."""
    from scipy.special import logsumexp
    from scipy.stats import qmc

    size, root = len(plan.root), _INFLATION * plan.root
    if not size:
        return float(f(np.zeros((1, 0)))[0]), 0.0
    constant = lgamma((_DF + 1) / 2) - lgamma(_DF / 2) - log(_DF * pi) / 2
    level, found = np.log(root.diagonal()).sum() - size * constant - log(count), []
    for _ in range(_SCRAMBLES):
        uniform = qmc.Sobol(size, seed=int(rng.integers(2**31))).random(count)
        z = t_quantile(_DF, np.clip(uniform, 1e-12, 1 - 1e-12))
        weights = (_DF + 1) / 2 * np.log1p(z * z / _DF).sum(axis=1)
        found.append(level + logsumexp(f(plan.points.mean(axis=0) + z @ root.T) + weights))
    total = float(logsumexp(found)) - log(_SCRAMBLES)
    return total, float(np.exp(np.subtract(found, total)).std(ddof=1)) / _SCRAMBLES**0.5
