"""The printed summary of a system of equations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.display import Table, Text, numbers
from spatialpanel.estimators.parts import label_text
from spatialpanel.estimators.system.equations import System
from spatialpanel.estimators.system.estimate import SystemEstimate
from spatialpanel.inference import SIGNIFICANCE, coefficient_table, test_table
from spatialpanel.results.summary import Summary, effects_text, family

#: A wider matrix does not fit the page.
_MOST_PRINTED = 7


def family_of(system: System) -> tuple[str, str]:
    """The abbreviation and the name of the equations' model."""
    found = dict.fromkeys(map(family, system.models))
    shorts = "/".join(short for short, _ in found)
    return next(iter(found)) if len(found) == 1 else (shorts, f"models ({shorts})")


def effects(system: System) -> str:
    if not system.by_period:
        return effects_text(system.model)
    return "an equation for each period" + f", {effects_text(system.model)}" * bool(
        system.model.fixed
    )


def sigma(estimate: SystemEstimate) -> pd.DataFrame:
    labels = estimate.system.parts.labels.rename("equation")
    return pd.DataFrame(estimate.sigma, labels, labels, copy=True)


class SystemSummary(Summary):
    _estimate: SystemEstimate

    @property
    def sigma(self) -> pd.DataFrame:
        """The covariance between the equations' innovations."""
        return sigma(self._estimate)

    def _blocks(self) -> Iterator[Text | Table]:
        estimate, system = self._estimate, self._estimate.system
        yield Text(f"{estimate.method} {family_of(system)[1]}, {effects(system)}")
        yield Text("Call:", tuple(dict.fromkeys(m.design.formula for m in system.models)))
        yield from self._coefficients()
        meanings = {p.name: p.meaning for own in system.parts.terms for p in own if p.meaning}
        yield Text("", (*(f"{name}: {text}" for name, text in meanings.items()), SIGNIFICANCE))
        yield from self._covariance()
        # The first line is that of one equation, with its one variance.
        _, *rest = self._fit()
        yield Text("", (*self._likelihood(), *rest, *self._sample()))
        if estimate.tests:
            yield test_table("Tests:", estimate.tests)
        if notes := (*estimate.model.design.notes, *estimate.notes):
            yield Text("Notes:", notes)

    def _coefficients(self) -> Iterator[Table]:
        system, estimate = self._estimate.system, self._estimate
        parts, shared = system.parts, system.shared
        groups = [("Shared by the equations:", {n: parts.positions(n)[0] for n in shared})]
        for label, own, places in zip(parts.labels, parts.terms, parts.places, strict=True):
            at = {p.name: j for p, j in zip(own, places, strict=True) if p.name not in shared}
            groups.append((f"Equation {label_text(label)}:", at))
        for heading, at in groups:
            if rows := list(at.values()):
                yield coefficient_table(
                    heading, list(at), estimate.values[rows], estimate.errors[rows]
                )

    def _covariance(self) -> Iterator[Text | Table]:
        system, matrix = self._estimate.system, self._estimate.sigma
        labels, scale = list(map(label_text, system.parts.labels)), np.sqrt(matrix.diagonal())
        if system.covariance == "scalar":
            yield Text("", (f"Error variance: {matrix[0, 0]:.6g} in all equations, uncorrelated",))
            return
        free, correlations = system.covariance == "free", matrix / np.outer(scale, scale)
        shown = system.size if free and system.size <= _MOST_PRINTED else 0
        rows = zip(labels, numbers(matrix.diagonal()), correlations[:, :shown], strict=True)
        yield Table(
            "Error variances and correlations:" if shown else "Error variances:",
            ("", "Variance", *labels[:shown]),
            tuple((label, variance, *(f"{r:.3f}" for r in row)) for label, variance, row in rows),
            () if shown else _range(correlations) if free else ("The equations are uncorrelated.",),
        )

    def _likelihood(self) -> Sequence[str]:
        e = self._estimate
        return (
            []
            if e.llf is None
            else [f"Log-likelihood: {e.llf:.3f}, AIC: {e.aic:.2f}, BIC: {e.bic:.2f}"]
        )


def _range(correlations: Floats) -> tuple[str]:
    pairs = correlations[np.triu_indices(len(correlations), 1)]
    return (f"The correlations range from {pairs.min():.3f} to {pairs.max():.3f}.",)
