"""The plain estimators on an expanded design, or the likelihood for several lags and variances."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from spatialpanel.errors import listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lags.engine import fit_lags
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.regimes.bases import Drift, Groups
from spatialpanel.estimators.regimes.equality import with_tests
from spatialpanel.estimators.regimes.variation import SHIFT, variation_of
from spatialpanel.estimators.robust.settings import Vcov


@dataclass(frozen=True, eq=False)
class VaryingEstimate(Estimate):
    """The standard form; its design's recipe says how the columns were expanded."""

    reader = "regimes"

    count: int = field(kw_only=True)  #: of the parameters, as the estimator counted them

    @property
    def n_parameters(self) -> int:
        return self.count


@dataclass(frozen=True, eq=False)
class VaryingLagsEstimate(LagsEstimate):
    reader = "regimes"
    kind = "a model with a lambda or a variance for each regime"


def fit_expanded(model: Model, vcov: Vcov, method: Method) -> Estimate:
    variation, design = variation_of(model.design), model.design
    estimate: Estimate
    if isinstance(variation.basis, Groups) and (variation.lag or variation.variance):
        groups = variation.basis.codes(design) if variation.variance else None
        found = fit_lags(model, vcov, variation.lags(design), groups, variation.ratios)
        estimate = VaryingLagsEstimate(**_fields(found, LagsEstimate))
    else:
        plain = method.estimate(model, vcov)
        estimate = VaryingEstimate(**_fields(plain, Estimate), count=plain.n_parameters)
    return with_tests(replace(estimate, notes=(*_notes(model), *estimate.notes)))


def _fields(estimate: Estimate, kind: type[Estimate]) -> dict[str, Any]:
    return {own.name: getattr(estimate, own.name) for own in fields(kind)}


def _notes(model: Model) -> Iterator[str]:
    variation = variation_of(model.design)
    basis, shifts = variation.basis, [slot.part for slot in variation.slots if slot.source == SHIFT]
    if isinstance(basis, Drift):
        centre = ", ".join(map("{} = {:.6g}".format, basis.columns, basis.centre))
        yield (
            f"Coordinates are measured from their mean over the units, {centre}. A term without "
            "brackets is the coefficient there, and one with them its drift."
        )
    else:
        yield f"The regimes, in brackets, are the {len(basis.levels):,} levels of {basis.column}."
        if shifts:
            others = [label for g, label in enumerate(basis.labels) if g not in shifts]
            yield f"Each Intercept is a shift from {listing(others)}, in the fixed effects."
        if variation.variance:
            yield f"The error variance is that of {basis.labels[0]}."
    if dynamic := [column.name for column in model.design.columns if column.dynamic]:
        yield f"The coefficients of the response's past, {listing(dynamic)}, do not vary."
