"""Tuning on a pilot chain, and then the chains themselves.

The tables cover only the part of the range where the posterior lies. They are widened until the
draws stay well inside them, and made finer until they agree with the exact density.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod
from time import monotonic
from typing import Any

import numpy as np

from spatialpanel._core.sampler import Chain
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.bayes.problem import Problem
from spatialpanel.estimators.bayes.target import Span, Target, coordinates
from spatialpanel.parallel import generator, run_tasks
from spatialpanel.progress import step

#: The error in the log posterior, between draws, above which the tables are made finer.
TOLERANCE = 0.01
_MOST_NODES, _MOST_HALVINGS, _MOST_ROUNDS = 20_000, 2, 30
#: How many standard deviations the tables reach beyond the pilot's mean, and the chains'.
_PILOT_REACH, _REACH = 7.0, 5.5
#: A slice's first width, in standard deviations.
_WIDTH = 3.0
#: The seconds after which the kernel returns to Python, where Ctrl-C takes effect.
_BLOCK_SECONDS = 0.05


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a chain needs."""

    target: Target
    points: Floats  #: the pilot's last draws of v
    root: Floats  #: the lower Cholesky factor of their covariance
    jumps: Floats
    spans: tuple[Span, ...] = ()
    error: float = 0.0  #: of the interpolated log posterior


def tune(problem: Problem, rng: np.random.Generator, plan: Plan | None = None) -> Plan:
    """Find tables and directions, from the start or from an earlier ``plan``'s spans."""
    if plan is None:
        spans, root = problem.first_spans(), cholesky(problem.first_covariance())
        plan = Plan(problem.target(spans), problem.start[None], root, problem.jumps, spans)
    spans, halvings = plan.spans, 0
    for _ in range(_MOST_ROUNDS):
        plan = explore(replace(plan, target=problem.target(spans), spans=spans), rng)
        spans = _covering(problem, spans, plan.points, _PILOT_REACH)
        if spans != plan.spans:
            continue
        plan = replace(plan, error=_interpolation_error(problem, plan))
        spans, halvings = tuple(span.halved() for span in spans), halvings + 1
        nodes = prod(len(span.nodes) for span in spans[: len(problem.axes)])
        if plan.error <= TOLERANCE or halvings > _MOST_HALVINGS or nodes > _MOST_NODES:
            return plan
    raise ModelError("The sampler's pilot run did not settle. Check the priors against the data.")


def explore(plan: Plan, rng: np.random.Generator) -> Plan:
    """Estimate the covariance of v over windows of growing length."""
    size, chain = len(plan.root), plan.target.chain(rng)
    chain.place(plan.points[-1])
    for length in (50, 100, 250) if size else ():
        count = length * (1 + size // 8)
        points = plan.target.points(_advance(chain, plan, count, "tuning"))[count // 5 :]
        centred = points - points.mean(axis=0)
        covariance = (centred.T @ centred + 0.5 * plan.root @ plan.root.T) / len(points)
        plan = replace(plan, points=points, root=cholesky(covariance))
    return plan


def cholesky(covariance: Floats) -> Floats:
    """Whatever the scales, and even if rounding has left it singular."""
    scale = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(scale, scale) + 1e-13 * np.eye(len(scale))
    return scale[:, None] * np.linalg.cholesky(correlation)


def sample(
    problem: Problem, chains: int, burn_in: int, draws: int, executor: Any
) -> tuple[Floats, Plan]:
    """Chains × draws × ``Target.width``, and the plan with their v as its points."""
    seed = problem.model.seed
    rng = generator(seed, 0)
    plan = tune(problem, rng)
    while True:  # The spans grow in each round, and the axes have ends.
        shared = (plan, seed, burn_in, draws)
        found = np.array(run_tasks(_run, shared, range(chains), executor, "chains").all())
        points = plan.target.points(found).reshape(chains * draws, -1)
        spans = _covering(problem, plan.spans, points, _REACH)
        if spans == plan.spans:
            return found, replace(plan, points=points)
        plan = tune(problem, rng, replace(plan, spans=spans))


def _run(shared: tuple[Plan, int, int, int], number: int) -> Floats:
    plan, seed, burn_in, draws = shared
    rng = generator(seed, 2 + number)  # The pilot has stream 0, and the initial condition 1.
    chain = plan.target.chain(rng)
    # R-hat needs starts that lie further apart than draws do.
    away = plan.root @ rng.standard_normal(len(plan.root))
    starts = rng.choice(plan.points) + np.array([2.0, 1.0, 0.3, 0.0])[:, None] * away
    chain.place(starts[np.isfinite(chain.densities(starts)).argmax()])
    return _advance(chain, plan, burn_in + draws, f"chain {number + 1}")[burn_in:]


def _advance(chain: Chain, plan: Plan, count: int, label: str) -> Floats:
    """The draws do not depend on how they are split into blocks."""
    out, done, block = np.empty((count, plan.target.width)), 0, 4
    directions = np.ascontiguousarray(_WIDTH * plan.root.T)
    while done < count:
        began = monotonic()
        chain.run(directions, plan.jumps, out[done : done + block])
        done += block
        block *= 2 if monotonic() - began < _BLOCK_SECONDS else 1
        step(f"{label}, draw {min(done, count):,} of {count:,}")
    return out


def _covering(
    problem: Problem, spans: tuple[Span, ...], points: Floats, reach: float
) -> tuple[Span, ...]:
    pairs = zip(spans, problem.tabled, strict=True)
    return tuple(span.covering(coordinates(axis, points[:, j]), reach) for span, (j, axis) in pairs)


def _interpolation_error(problem: Problem, plan: Plan) -> float:
    """Its range over the draws that lie furthest out along each table."""
    columns = [plan.points[:, j] for j, _ in problem.tabled]
    ends = [int(end) for column in columns for end in (column.argmin(), column.argmax())]
    if not ends:
        return 0.0
    points = plan.points[[*ends, -1]]
    return float(np.ptp([problem.exact(p) for p in points] - plan.target.densities(points)))
