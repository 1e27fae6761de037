"""Whether a fitted dynamic model is stable, spatially cointegrated or explosive."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text
from spatialpanel.estimators.dynamic.roots import Roots, largest_root, main_lag, moduli
from spatialpanel.estimators.dynamic.terms import Dynamics, NotLinear, dynamics
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.inference import HypothesisTest, chi_squared_test, test_table
from spatialpanel.linalg import SpatialFilter

_SIZE = 0.05


@dataclass(frozen=True, repr=False)
class Stability(Printable):
    """The roots of y_t = δWy_t + τy_{t−1} + ηWy_{t−1} + ..., and what they imply.

    The fit is ``"spatially cointegrated"`` if, at the 5% level, τ + δ + η = 1 is not rejected
    while δ + η is above zero. Otherwise it is ``"stable"`` if ``modulus`` is below 1, and else
    ``"explosive"``.
    """

    classification: str
    modulus: float  #: of the largest root
    tau: float  #: of the level equation, summed over the lags
    delta: float
    eta: float
    test: HypothesisTest | None  #: of τ + (δ + η) ω_max = 1; None if that has no finite variance
    notes: tuple[str, ...]  #: the findings, as sentences

    @property
    def stable(self) -> bool:
        return self.classification == "stable"

    def _blocks(self) -> list[Text | Table]:
        tests = [test_table("", [self.test])] if self.test else []
        return [Text("Stability of the dynamic model", self.notes), *tests]


def stability(estimate: Estimate) -> Stability:
    """Classify any estimate of a dynamic model. `NotLinear` says if it has no level equation."""
    terms = dynamics(estimate.model.design)
    level, lag = terms.level(estimate.values), main_lag(estimate.model, terms)
    roots = _roots(lag, estimate.model.seed)
    modulus, exact = largest_root(level, roots)
    top = max((r.top for r in roots), default=1.0)
    tau, delta, eta = float(level.tau.sum()), level.delta, float(level.eta.sum())
    own = np.repeat([0.0, 1.0, 0.0], [1, terms.order, terms.order])
    total = "tau + lambda + eta" if lag else "tau"
    if abs(top - 1) > 1e-9:
        total = f"tau + {top:.6g} (lambda + eta)"
    gap = tau + top * (delta + eta) - 1
    null = f"{total} = 1 (estimate {gap + 1:.4f})"
    test = _wald(estimate, terms, own + top * (1 - own), gap, "Unit root", null)
    shared = _wald(estimate, terms, 1 - own, delta + eta, "", "")
    unit_root = test is not None and test.pvalue > _SIZE
    classification = "stable" if modulus < 1 else "explosive"
    spatial = delta + eta > 0 and shared is not None and shared.pvalue <= _SIZE
    if unit_root and spatial and modulus <= max(1.0, moduli(level, [top])[0] * (1 + 1e-9)):
        classification = "spatially cointegrated"
    notes = [_verdict(classification, modulus, exact, unit_root, total)]
    notes.append(_equation(terms, tau, delta, eta, lag is not None))
    if len(roots) > 1:
        notes.append("W varies over time, so the root is the largest of any one period's.")
    elif roots and classification != "stable" and (rest := roots[0].differenced(level)):
        verdict = "stable" if rest < 1 else "not stable either"
        notes.append(f"Spatial first differences are {verdict}: their largest root is {rest:.4f}.")
    return Stability(classification, modulus, tau, delta, eta, test, tuple(notes))


def with_stability(estimate: Estimate) -> Estimate:
    """The estimate with its classification among the notes, and its tests among the tests."""
    if not estimate.model.design.dynamic:
        return estimate
    try:
        found = stability(estimate)
    except NotLinear as reason:
        return replace(estimate, notes=(*estimate.notes, f"Stability is not assessed: {reason}"))
    tests = [test for test in (found.test, separability_test(estimate)) if test]
    return replace(estimate, notes=(*estimate.notes, *found.notes), tests=(*estimate.tests, *tests))


def separability_test(estimate: Estimate) -> HypothesisTest | None:
    """The Wald test of η = −τδ; None if the model lacks a term or imposes it."""
    terms = dynamics(estimate.model.design)
    if None in (terms.own, terms.space_time, terms.lam):
        return None
    level = terms.level(estimate.values)
    tau, delta = float(level.tau[0]), level.delta
    gap = float(level.eta[0]) + tau * delta
    if abs(gap) < 1e-14:
        return None
    null = "eta = -tau * lambda, so the filters in space and time are separate"
    return _wald(estimate, terms, np.array([tau, delta, 1.0]), gap, "Separability", null)


def _roots(lag: SpatialLag | None, seed: int) -> list[Roots]:
    if lag is None:
        return []
    if len(lag.filters) > 1 and lag.weights.whole is not None:
        return [Roots(SpatialFilter(lag.weights.whole, "auto", seed))]
    return [Roots(single) for single in lag.filters]


def _wald(
    estimate: Estimate, terms: Dynamics, slope: Floats, gap: float, name: str, null: str
) -> HypothesisTest | None:
    """The test of ``gap`` = 0, whose derivative in (δ, τ, η) is ``slope``."""
    gradient = slope @ terms.gradient(len(estimate.values))
    used = np.flatnonzero(gradient)
    block = estimate.covariance[np.ix_(used, used)]
    variance = gradient[used] @ block @ gradient[used] if np.isfinite(block).all() else 0.0
    return chi_squared_test(name, null, float(gap**2 / variance), 1) if variance > 0 else None


def _verdict(classification: str, modulus: float, exact: bool, unit_root: bool, total: str) -> str:
    if np.isinf(modulus) and exact:
        return "The model is explosive: lambda is outside the range where I - lambda W is regular."
    root = f"its largest root has modulus {'' if exact else 'at most '}{modulus:.4f}"
    if classification == "spatially cointegrated":
        return f"The model is {classification}: {total} = 1 is not rejected at 5%, and {root}."
    doubt = f" But {total} = 1 is not rejected at 5%." if unit_root else ""
    verb = "is" if exact or classification == "stable" else "may be"
    return f"The model {verb} {classification}: {root}.{doubt}"


def _equation(terms: Dynamics, tau: float, delta: float, eta: float, spatial: bool) -> str:
    parts = f"tau = {tau:.4f} on the own lag"
    if spatial:
        parts += f", lambda = {delta:.4f}, and eta = {eta:.4f} on the space-time lag"
    summed = f" (summed over {terms.order} lags)" if terms.order > 1 else ""
    return f"{'In levels, the' if terms.growth else 'The'} dynamics are {parts}{summed}."
