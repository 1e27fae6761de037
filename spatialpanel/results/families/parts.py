"""What models with parts share in their results: the test of equality, and stacked impacts.

`spatialpanel.estimators.parts.Parts` names the parameters and cuts out each part's estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.parts import Parts, label_text
from spatialpanel.inference import HypothesisTest, chi_squared_test
from spatialpanel.results.channels import Rows
from spatialpanel.results.fitted import require_stable
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import Analysis, ImpactRequest, Impacts, analyse
from spatialpanel.results.propagation import Propagation
from spatialpanel.results.testing import quadratic_form
from spatialpanel.results.uncertainty import draw_parameters, require_identified


def equality_test(
    estimate: Estimate,
    parts: Parts,
    terms: str | Sequence[str] | None,
    intercepts: Collection[str] = ("Intercept",),
    name: str = "Wald test of equality",
) -> HypothesisTest:
    """That each term has one coefficient in all the parts that hold it.

    By default the terms are the regressors that vary, other than ``intercepts``.
    """
    names = _tested(parts, terms, intercepts)
    groups = [parts.positions(term) for term in names]
    used = [j for group in groups for j in group]
    V = estimate.covariance[np.ix_(used, used)]
    if lost := [parts.parameters[j].name for j in used if np.isinf(estimate.covariance[j, j])]:
        raise ModelError(f"{listing(lost)} is not identified in this fit, so it cannot be tested.")
    firsts = np.repeat(np.cumsum([0, *map(len, groups[:-1])]), list(map(len, groups)))
    R = (np.eye(len(used)) - np.eye(len(used))[firsts])[firsts != np.arange(len(used))]
    statistic = quadratic_form(R @ estimate.values[used], R @ V @ R.T)
    notes = tuple(
        f"{label} is on the boundary, where this distribution does not apply."
        for label in (parts.parameters[j].name for j in used)
        if label in estimate.boundary
    )
    null = f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} the same in every {parts.noun}"
    return chi_squared_test(name, null, statistic, len(R), notes=notes)


def _tested(parts: Parts, terms: object, intercepts: Collection[str]) -> list[str]:
    if terms is None:
        slopes = dict.fromkeys(p.name for own in parts.terms for p in own if p.role == "regressor")
        names = [n for n in slopes if n not in intercepts and len(parts.positions(n)) > 1]
        if not names:
            raise ModelError(
                f"No slope has different coefficients in two {parts.noun}s. Name the terms to "
                "test, such as 'lambda', or compare any two coefficients with wald_test."
            )
        return names
    asked = [terms] if isinstance(terms, str) else terms
    if not isinstance(asked, list | tuple | pd.Index) or not len(asked):
        raise ModelError("Name the terms to test, as in equality_test(['x1', 'lambda']).")
    names = list(dict.fromkeys(map(parts.find, asked)))
    if single := [name for name in names if len(parts.positions(name)) < 2]:
        raise ModelError(
            f"{listing(single)} has only one coefficient: it is shared, or only one {parts.noun} "
            "holds it. Leave it out."
        )
    return names


@dataclass(frozen=True, repr=False, eq=False)
class StackedImpacts(Impacts):
    """The impacts of every part; the part is the first level of the rows."""

    _noun: str
    _each: Mapping[Any, Impacts]

    def by_order(self, orders: int = 5) -> ImpactTable:
        return self._stacked(lambda part: part.by_order(orders))

    def by_unit(self) -> ImpactTable:
        return self._stacked(Impacts.by_unit)

    def of_change(self, units: Any) -> ImpactTable:
        return self._stacked(lambda part: part.of_change(units))

    def _stacked(self, table: Callable[[Impacts], ImpactTable]) -> ImpactTable:
        tables = {label: table(part) for label, part in self._each.items()}
        return replace(stack_tables(self._noun, tables), notes=self.notes)


def stack_frames(noun: str, frames: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """One below the other, under a first level named ``noun``."""
    index = next(iter(frames.values())).index
    stacked = pd.concat(frames.values())
    labels = pd.Index(list(frames), tupleize_cols=False).repeat([len(f) for f in frames.values()])
    arrays = [labels, *(stacked.index.get_level_values(j) for j in range(index.nlevels))]
    # Codes in order of appearance keep the first level sorted, whatever the labels' order.
    codes, levels = zip(*map(pd.factorize, arrays), strict=True)
    names = [noun, *(name or "term" for name in index.names)]
    return stacked.set_axis(pd.MultiIndex(levels=levels, codes=codes, names=names))


def stack_tables(noun: str, tables: Mapping[Any, ImpactTable]) -> ImpactTable:
    first = next(iter(tables.values()))
    draws = [table.draws for table in tables.values() if table.draws is not None]
    return ImpactTable(
        stack_frames(noun, {label: table.estimates for label, table in tables.items()}),
        stack_frames(noun, {label: table.bse for label, table in tables.items()}),
        first.method,
        np.concatenate(draws, axis=1) if draws else None,
        tuple(dict.fromkeys(note for table in tables.values() for note in table.notes)),
    )


def stacked_impacts(
    whole: Estimate, parts: Parts, each: Sequence[Estimate], asked: ImpactRequest
) -> Impacts:
    """The impacts of each part's estimate. Simulation draws all the parameters together, so that
    differences between parts can be read from ``draws``."""
    analyses, notes = dict[int, Analysis](), list[str]()
    for g, found in enumerate(_rows(each, asked)):
        if found is None:
            notes.append(f"There are none for {parts.noun} {label_text(parts.labels[g])}.")
        else:
            require_stable(each[g], f"impacts in {parts.noun} {label_text(parts.labels[g])}")
            analyses[g] = analyse(each[g], found[0], asked.when, notes=found[1])
    if asked.method != "delta":
        joint = _Joint(parts, analyses)
        require_identified(whole, joint.positions)
        sample, redrawn = draw_parameters(whole, cast(Propagation, joint), asked.draws, asked.seed)
        analyses = {g: replace(a, sample=sample[:, parts.places[g]]) for g, a in analyses.items()}
        notes += redrawn
    tables = {parts.labels[g]: analysis.average() for g, analysis in analyses.items()}
    t, first = stack_tables(parts.noun, tables), next(iter(analyses.values()))
    return StackedImpacts(
        t.estimates, t.bse, t.method, t.draws, (*t.notes, *notes), first, parts.noun, tables
    )


def _rows(each: Sequence[Estimate], asked: ImpactRequest) -> list[tuple[Rows, Any] | None]:
    """Each part's rows and notes; None for a part that has none of those asked for."""
    designs = [part.model.design for part in each]
    held = [{name for column in d.columns for name in column.variables} for d in designs]
    wanted = [asked.variables] if isinstance(asked.variables, str) else asked.variables
    requests: list[ImpactRequest | None] = [asked if own else None for own in held]
    if isinstance(wanted, list | tuple) and wanted:
        # A name that no part holds goes to all, so that it is refused in the usual words.
        known = [name for own in held for name in own]
        lists = ([v for v in wanted if v not in known or v in own] for own in held)
        requests = [replace(asked, variables=own) if own else None for own in lists]
    if not any(requests):
        requests = [asked] * len(each)
    return [None if r is None else r.rows(d) for r, d in zip(requests, designs, strict=True)]


class _Joint:
    """As much of a `Propagation` as drawing needs: the parameters of all parts, and their range."""

    def __init__(self, parts: Parts, analyses: Mapping[int, Analysis]) -> None:
        self._own = [
            (a.propagation, parts.places[g][a.propagation.positions]) for g, a in analyses.items()
        ]
        self.positions = sorted({int(j) for _, places in self._own for j in places})

    def admissible(self, sample: Floats) -> Booleans:
        each = [p.admissible(sample[:, np.searchsorted(self.positions, at)]) for p, at in self._own]
        return np.asarray(np.all(each, axis=0))
