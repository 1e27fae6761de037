"""Which likelihood-based estimator a dynamic model gets, and running it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from spatialpanel.errors import ModelError
from spatialpanel.estimators.dynamic.analytic import LargeT, irregularity, score_bias
from spatialpanel.estimators.dynamic.chart import Tie
from spatialpanel.estimators.dynamic.conditional import Inference, find_peak
from spatialpanel.estimators.dynamic.jackknife import check_halves, jackknife
from spatialpanel.estimators.dynamic.recentred import recentred
from spatialpanel.estimators.dynamic.responses import Responses
from spatialpanel.estimators.dynamic.roots import Roots, largest_root, main_lag
from spatialpanel.estimators.dynamic.surface import Surface
from spatialpanel.estimators.dynamic.terms import Dynamics, NotLinear, dynamics
from spatialpanel.estimators.dynamic.unconditional import Unconditional, check_unconditional
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.formula.design import Grouping
from spatialpanel.panel.codes import nested


def lasts(model: Model, grouping: Grouping) -> bool:
    """Whether any of the groups spans several periods."""
    if grouping.role != "other":
        return grouping.role == "unit"
    return not nested(grouping.codes, model.design.panel.period)


@dataclass(frozen=True, eq=False)
class Choice:
    """The estimators of one model, which share its conditional likelihood."""

    model: Model
    vcov: Vcov
    tie: Tie | None

    def estimate(self, name: str) -> Estimate:
        model = self.model
        if name == "korniotis" and model.lag is not None:
            raise ModelError(
                "Korniotis's estimator is for a model without W(y). Remove that term, or use "
                "DynamicML('analytic'), which extends it."
            )
        if name in ("unconditional", "mixed"):
            return self.unconditional(name == "mixed")
        if name == "jackknife":
            check_halves(model)
            return jackknife(self.inference())
        biased = self.lasting or model.errors.spec.serial
        if model.correction == "none" or name == "uncorrected" or not biased:
            estimate = self.inference().estimate()
            note = "These estimates have a bias of order 1/T, which the default estimator removes."
            return replace(estimate, method="QML", notes=estimate.notes + (note,) * biased)
        if name == "auto":
            return self.automatic()
        if name == "recentred":
            return self.recentred()
        if reason := self.obstacle(1.0):
            other = "jackknife" if model.errors.spec.serial else "recentred"
            raise ModelError(
                f"The analytic correction does not cover {reason}. Use DynamicML({other!r})."
            )
        estimate = self.analytic()
        return replace(estimate, method="Korniotis") if name == "korniotis" else estimate

    def automatic(self) -> Estimate:
        serial = self.model.errors.spec.serial
        reason = self.obstacle(1.0 if serial else self.persistent)
        if reason is None:
            return self.analytic()
        why = f"The analytic correction does not cover {reason}. "
        if not serial:
            return self.recentred(why)
        try:
            check_halves(self.model)
        except ModelError as error:
            raise ModelError(f"{why}{error}") from None
        return jackknife(self.inference(), why)

    @property
    def lasting(self) -> bool:
        return any(lasts(self.model, effect.grouping) for effect in self.model.design.fixed)

    @property
    def persistent(self) -> float:
        """The root d at which the large-T bias, 1/(1 − d), reaches a unit root's, T/2."""
        return 1.0 - 2.0 / self.model.design.panel.n_periods

    def obstacle(self, limit: float) -> str | None:
        if reason := irregularity(self.model, self.lag):
            return reason
        if self.modulus < limit:
            return None
        return f"a root of {self.modulus:.3f} with {self.model.design.panel.n_periods} periods"

    def analytic(self) -> Estimate:
        model, method = self.model, "Bias-corrected QML"
        serial = model.errors.spec.serial
        source = "Lee and Yu" if "time" in model.fixed.roles else "Yu, de Jong and Lee"
        source += ", extended to AR(1) errors and iterated" if serial else ""
        note = f"The bias of order 1/T is removed analytically ({source})."
        if self.lasting and (model.design.panel.n_periods < 20 or self.modulus >= self.persistent):
            other = "method='gmm'" if serial else "DynamicML('recentred')"
            note += (
                " With so few periods some bias remains, and the intervals cover too seldom: "
                f"compare with {other}."
            )
        if serial:
            bias = LargeT(model, self.terms, self.lag)
            return recentred(self.surface, bias, self.vcov, self.tie, method, note)
        inference = self.inference()
        values = inference.step(score_bias(model, self.terms, self.lag, self.surface.start))
        return inference.moved(values, method, note)

    def recentred(self, why: str = "") -> Estimate:
        if self.model.errors.spec.serial:
            raise ModelError(
                "The recentred estimator does not cover AR(1) errors, whose bias depends on the "
                "time before the sample. Use the default, or DynamicML('jackknife')."
            )
        responses = Responses(self.model, self.terms, self.lag)
        note = f"{why}The bias of the fixed effects is removed by recentring the scores."
        note += "" if responses.exact else " Its traces are estimated from random probes."
        return recentred(self.surface, responses, self.vcov, self.tie, "Recentred QML", note)

    def unconditional(self, mixed: bool) -> Estimate:
        check_unconditional(self.model, self.terms, self.lag, self.vcov)
        if mixed and self.model.lag is None:
            raise ModelError(
                "The mixed estimator takes lambda from the bias-corrected one, but the model has "
                "no W(y). Use DynamicML('unconditional')."
            )
        if mixed and self.modulus >= 1:
            raise ModelError(
                f"The mixed estimator needs a stable model, and this has a root of "
                f"{self.modulus:.3f}. Use DynamicML('recentred')."
            )
        first = self.analytic() if mixed else self.inference().estimate()
        return Unconditional(self.surface, self.terms, self.lag, self.tie).estimate(first, mixed)

    @cached_property
    def terms(self) -> Dynamics:
        try:
            return dynamics(self.model.design)
        except NotLinear as reason:
            raise NotLinear(
                f"{reason} Its bias has no formula: use method=DynamicML('jackknife') or "
                "method='gmm'."
            ) from None

    @cached_property
    def lag(self) -> SpatialLag | None:
        return main_lag(self.model, self.terms)

    @cached_property
    def surface(self) -> Surface:
        return find_peak(self.model, self.tie)

    def inference(self) -> Inference:
        return Inference(self.surface, self.surface.peak, self.vcov, self.tie)

    @cached_property
    def modulus(self) -> float:
        """The largest root at the likelihood's peak."""
        roots = [] if self.lag is None else [Roots(self.lag.filters[0])]
        return largest_root(self.terms.level(self.surface.start), roots)[0]
