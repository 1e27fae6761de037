"""The relatives of a fitted model that tests need: built from its design, each fitted once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ConvergenceWarning, ModelError, WeightsError, listing, warn
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.likelihood import maximise
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import estimable, stack
from spatialpanel.estimators.settings import DistanceDecay, ErrorSpec
from spatialpanel.formula.design import MAIN, Column, Design, FixedEffect, Grouping, RandomEffect
from spatialpanel.panel.layout import Panel

#: ``plain``, ``same`` and ``own`` are random effects outside the error process, inside it, and
#: with a process of their own; ``tied`` is ``own`` with rho_mu = rho.
UnitEffects: TypeAlias = Literal["absent", "fixed", "plain", "same", "own", "tied"]

_PLACEMENTS: dict[str, Literal["none", "same", "own"]] = {
    "plain": "none",
    "same": "same",
    "own": "own",
    "tied": "own",
}
_INTERCEPT = Column("Intercept", "1", "Intercept", intercept=True)


class Fitted(Protocol):
    """What ``spatialpanel.fit`` returns."""

    @property
    def _estimate(self) -> Estimate: ...


def estimate_of(res: Fitted) -> Estimate:
    estimate = getattr(res, "_estimate", None)
    if not isinstance(estimate, Estimate):
        raise ModelError(f"A test takes the result of sp.fit(), not a {type(res).__name__}.")
    if isinstance(estimate, Extended):
        estimate.refuse("This test")
    return estimate


@dataclass(frozen=True)
class Form:
    """The parts of a model that tests switch on and off. All else stays as it was fitted."""

    lag: bool
    spatial: str | DistanceDecay | None
    serial: bool
    unit: UnitEffects
    time: bool  #: fixed period effects
    correction: str = "auto"

    @classmethod
    def of(cls, model: Model) -> Form:
        design, spec = model.design, model.errors.spec
        unit: UnitEffects = "fixed" if "unit" in model.fixed.roles else "absent"
        for effect in design.random:
            if effect.grouping.role == "unit":
                unit = "plain" if effect.spatial == "none" else effect.spatial
        unit = "tied" if model.errors.tied else unit
        return cls(design.spatial_lag, spec.spatial, spec.serial, unit, "time" in model.fixed.roles)

    @property
    def random(self) -> bool:
        return self.unit in _PLACEMENTS

    def without_error(self) -> Form:
        """The same at rho = 0."""
        unit = "plain" if self.unit in ("same", "tied") else self.unit
        return replace(self, spatial=None, unit=unit)


@dataclass(frozen=True, eq=False)
class Peak:
    """A model at its maximum-likelihood estimates."""

    model: Model
    lam: float
    theta: Floats
    sigma2: float
    residuals: Floats
    llf: float
    notes: tuple[str, ...]

    @property
    def named(self) -> dict[str, float]:
        names = [p.name for p in self.model.errors.parameters]
        return dict(zip(names, self.theta.tolist(), strict=True))


def unconverged() -> str:
    """Warn, and give the same words for the test's notes."""
    message = "A model behind this test did not converge, so the test is unreliable."
    warn(message, ConvergenceWarning)
    return message


def peak(model: Model, estimate: Estimate | None = None) -> Peak:
    """Fit the model, unless its ``estimate`` is at hand."""
    found = estimate or maximise(model)
    assert found.llf is not None
    notes = []
    if found.boundary:
        notes.append(f"In a model fitted for it, {listing(found.boundary)} is on the boundary.")
    if not found.converged:
        notes.append(unconverged())
    return Peak(
        model, found.lam, found.theta, found.sigma2, found.residuals, found.llf, tuple(notes)
    )


class Relatives:
    """Variants of one fit. It stands in for that fit, so that several tests share their refits."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self.design = estimate.model.design
        self.form = Form.of(estimate.model)
        self.scores: dict[tuple[Form, Form], Any] = {}  #: kept here by ``nested.scores``
        self._models: dict[Form, Model] = {}
        self._peaks: dict[Form, Peak] = {}
        model = estimate.model
        self._lags = {lag.weights: lag for lag in (model.errors.weights, model.lag) if lag}
        if model.correction == "auto" or not model.fixed:
            self._models[self.form] = model

    @classmethod
    def of(cls, res: Fitted, test: str, spatial: bool = True) -> Relatives:
        """The relatives for a test that rests on the static likelihood and, if ``spatial``, W."""
        found = res if isinstance(res, Relatives) else cls(estimate_of(res))
        design = found.design
        if design.dynamic:
            raise ModelError(f"{test} is for static models; this one has a lag of the response.")
        if design.common is not None:
            raise ModelError(f"{test} does not allow for {design.common.text}.")
        if design.endogenous:
            raise ModelError(f"{test} needs exogenous regressors; this model has instruments.")
        if spatial and design.error_weights is None:
            raise ModelError(f"{test} needs spatial weights: pass W to fit.")
        return found

    @property
    def notes(self) -> tuple[str, ...]:
        if self._estimate.covariance_name.startswith("classical"):
            return ()
        return ("This test assumes homoskedastic normal innovations, whatever the fit's vcov.",)

    def model(self, form: Form) -> Model:
        if form not in self._models:
            self._models[form] = self.build(self._design(form), form)
        return self._models[form]

    def peak(self, form: Form) -> Peak:
        if form not in self._peaks:
            model, estimate = self.model(form), self._estimate
            fitted = model is estimate.model and estimate.method == "ML"
            self._peaks[form] = peak(model, estimate if fitted else None)
        return self._peaks[form]

    def build(self, design: Design, form: Form) -> Model:
        """A model of another design on the same rows, reusing the factorised weights."""
        if form.lag and MAIN not in design.weights:
            raise WeightsError("A spatial lag of the response needs weights: pass W to fit.")
        spec, seed = ErrorSpec(form.spatial, form.serial), self._estimate.model.seed
        model = Model.build(design, spec, form.correction, "auto", seed)
        weights, units = self._shared(model.errors.weights), model.errors.unit_weights
        if units is not None and weights is not None and design.panel.balanced:
            units = weights.period
        errors = replace(
            model.errors, weights=weights, unit_weights=units, tied=form.unit == "tied"
        )
        return replace(model, lag=self._shared(model.lag), errors=errors)

    def _shared(self, lag: SpatialLag | None) -> SpatialLag | None:
        return None if lag is None else self._lags.setdefault(lag.weights, lag)

    def _design(self, form: Form) -> Design:
        design, panel = self.design, self.design.panel
        fixed = design.fixed
        for role, wanted in (("unit", form.unit == "fixed"), ("time", form.time)):
            fixed = _with_fixed(fixed, role, wanted, panel)
        replaced = ("unit", "time") if form.time else ("unit",)
        random = [e for e in design.random if e.grouping.role not in replaced]
        if form.random:
            roles = [e.grouping.role for e in design.random]
            at = roles.index("unit") if "unit" in roles else 0
            random.insert(at, RandomEffect(grouping(panel, "unit"), _PLACEMENTS[form.unit]))
        changed = replace(design, spatial_lag=form.lag, fixed=fixed, random=tuple(random))
        if fixed == design.fixed:
            return changed
        if fixed:
            return with_columns(changed, (), np.empty((panel.n_rows, 0)))
        return with_columns(changed, (_INTERCEPT,), np.ones(panel.n_rows))


def grouping(panel: Panel, role: str) -> Grouping:
    if role == "unit":
        return Grouping(str(panel.units.name or "unit"), panel.unit, panel.units, "unit")
    return Grouping(str(panel.periods.name or "time"), panel.period, panel.periods, "time")


def _with_fixed(
    fixed: tuple[FixedEffect, ...], role: str, wanted: bool, panel: Panel
) -> tuple[FixedEffect, ...]:
    present = [e for e in fixed if e.grouping.role == role]
    if wanted:
        return fixed if present else (*fixed, FixedEffect(grouping(panel, role)))
    if any(e.slope is not None for e in present):
        raise ModelError(
            f"This test removes the fixed effects for {present[0].grouping.name!r}, which here "
            "have trends. Fit the model without the trends."
        )
    return tuple(e for e in fixed if e not in present)


def with_columns(design: Design, columns: Sequence[Column], values: Floats) -> Design:
    """The design with further regressors, less all that effects and earlier ones explain."""
    X, columns = stack([design.X, values]), (*design.columns, *columns)
    kept = estimable(X, FixedEffects(design.fixed, design.panel, design.row_weights))
    return replace(design, X=np.asfortranarray(X[:, kept]), columns=tuple(columns[j] for j in kept))


def unit_means(values: Floats, panel: Panel) -> Floats:
    """Units × columns."""
    return indicators(panel.unit, panel.n_units).T @ values / np.bincount(panel.unit)[:, None]
