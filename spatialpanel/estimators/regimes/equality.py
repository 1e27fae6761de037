"""Wald tests that coefficients do not vary: the spatial Chow test, and that of no drift."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.regimes.bases import Groups
from spatialpanel.estimators.regimes.variation import RATIO, SHIFT, plain_terms, variation_of
from spatialpanel.estimators.unitwise.terms import named_terms
from spatialpanel.formula.design import Column
from spatialpanel.inference import HypothesisTest, chi_squared_test
from spatialpanel.results.testing import quadratic_form

#: A parameter's position, and that of the one it should equal; None if it should be zero.
Contrast = tuple[int, int | None]


def contrasts(estimate: Estimate) -> dict[str, list[Contrast]]:
    """For each term that varies, the restrictions that would stop it."""
    variation, found = variation_of(estimate.model.design), dict[str, list[Contrast]]()
    firsts: dict[str, int] = {}
    for j, slot in enumerate(variation.slots):
        if slot.part is None:
            continue
        first = firsts.setdefault(slot.term, j)
        if slot.source == SHIFT or first != j:
            paired = isinstance(variation.basis, Groups) and slot.source != SHIFT
            found.setdefault(slot.term, []).append((j, first if paired else None))
    k, count, size = len(variation.slots), len(variation.basis.labels), len(estimate.values)
    if variation.lag:
        found["lambda"] = [(j, k) for j in range(k + 1, k + count)]
    if variation.variance:
        found[RATIO] = [(j, None) for j in range(size - count + 1, size)]
    return found


def equality_test(estimate: Estimate, terms: object = None) -> HypothesisTest:
    """Anselin's (1990) spatial Chow test in its Wald form, with the fit's own covariance.

    By default it takes all that varies but the variances, whose ratios are tested in logarithms.
    """
    design, every = estimate.model.design, contrasts(estimate)
    names = [name for name in every if name != RATIO] or [RATIO]
    if terms is not None:
        plain, slots = plain_terms(design).columns, variation_of(design).slots
        spelt = {slot.term: plain[slot.source].term for slot in slots if slot.source != SHIFT}
        columns = [Column(name, spelt.get(name, name), name) for name in every]
        names = [columns[j].name for j in named_terms(terms, columns, list(every))]
    pairs = [pair for name in names for pair in every[name]]
    used = sorted({j for pair in pairs for j in pair if j is not None})
    labels = [estimate.parameters[j].name for j in used]
    values, V = estimate.values[used], estimate.covariance[np.ix_(used, used)]
    if lost := [name for name, v in zip(labels, V.diagonal(), strict=True) if np.isinf(v)]:
        raise ModelError(f"{listing(lost)} is not identified in this fit, so it cannot be tested.")
    logged = np.isin(used, [j for j, _ in every.get(RATIO, [])])
    ratios = np.where(logged, values, 1.0)
    R = np.array([[float(j == a) - (j == b) for j in used] for a, b in pairs])
    gap, slope = R @ np.where(logged, np.log(ratios), values), R / ratios
    notes = tuple(
        f"{name} is on the boundary, where this distribution does not apply."
        for name in labels
        if name in estimate.boundary
    )
    title, where = "Spatial drift", "everywhere"
    if isinstance(variation_of(design).basis, Groups):
        title, where = "Spatial Chow" if names != [RATIO] else "Equal variances", "in every regime"
    shown = ["the variance" if name == RATIO else name for name in names]
    null = f"{', '.join(shown)} {'is' if len(names) == 1 else 'are'} the same {where}"
    statistic = quadratic_form(gap, slope @ V @ slope.T)
    return chi_squared_test(title, null, statistic, len(pairs), notes=notes)


def with_tests(estimate: Estimate) -> Estimate:
    """For the summary. A fit is not lost because its covariance cannot carry a test."""
    every = contrasts(estimate)
    for terms in [None, RATIO] if RATIO in every and len(every) > 1 else [None]:
        try:
            estimate = replace(estimate, tests=(*estimate.tests, equality_test(estimate, terms)))
        except ModelError as error:
            estimate = replace(estimate, notes=(*estimate.notes, f"No test of equality: {error}"))
    return estimate
