"""The matrices of regressors and instruments, with a record of where each column came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import FormulaError, listing
from spatialpanel.formula.coding import Coder, Named
from spatialpanel.formula.design import Column
from spatialpanel.formula.expr import Expr, Term, term_key, term_text, unwrap
from spatialpanel.formula.model import Model, is_dynamic, response_lag
from spatialpanel.formula.schemes import Scheme, Schemer

_INTERCEPT = Column("Intercept", "1", "Intercept", intercept=True)


@dataclass(frozen=True, eq=False)
class Run:
    """Neighbouring columns from one term."""

    term: Term
    scheme: Scheme  #: of what is inside the term's wrappers

    def split(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...], Term]:
        """The W() around the base and the wrappers within it, innermost first; and the base."""
        wrappers = unwrap(self.term)[0]
        k = next((k for k, wrapper in enumerate(wrappers) if wrapper.op != "W"), len(wrappers))
        return wrappers[:k][::-1], wrappers[k:][::-1], wrappers[k - 1].args if k else self.term

    def base(self, coder: Coder) -> Named:
        named = coder.product(self.scheme)
        for wrapper in self.split()[1]:
            named = coder.wrapped(wrapper, named)
        return named


@dataclass(frozen=True, eq=False)
class Plan:
    """Which columns a model has, given which of its variables are categorical."""

    intercept: bool
    regressors: tuple[Run, ...]
    instruments: tuple[Run, ...]
    averaged: tuple[Run, ...] = ()


def plan_columns(model: Model, coder: Coder) -> Plan:
    """Decide the coding of every term, and refuse a design that would be too large."""
    schemer = Schemer(coder.is_categorical, model.intercept or model.absorbs_intercept)
    regressors, instruments = _runs(model.regressors, schemer), _runs(model.instruments, schemer)
    averaged = _runs(model.averaged, Schemer(coder.is_categorical, True))
    runs = regressors + instruments + averaged
    if runs:
        widths = [coder.width(run.scheme) for run in runs]
        coder.check_size(sum(widths), runs[widths.index(max(widths))].term[0])
    return Plan(model.intercept and not model.absorbs_intercept, regressors, instruments, averaged)


def _runs(terms: tuple[Term, ...], schemer: Schemer) -> tuple[Run, ...]:
    planned = zip(terms, schemer.plan(terms), strict=True)
    return tuple(Run(term, scheme) for term, schemes in planned for scheme in schemes)


def fill(
    runs: tuple[Run, ...], intercept: bool, model: Model, coder: Coder
) -> tuple[Floats, tuple[Column, ...], tuple[int, ...]]:
    """A column-major matrix, its columns, and the positions of the endogenous ones."""
    width = intercept + sum(coder.width(run.scheme) for run in runs)
    matrix = np.empty((coder.panel.n_rows, width), order="F")
    matrix[:, :intercept] = 1.0
    columns, endogenous = [_INTERCEPT] * intercept, []
    spellings = _spellings(runs)
    for run in runs:
        for column, values in _described(run, spellings, model.response, coder):
            if term_key(run.term) in model.endogenous:
                endogenous.append(len(columns))
            matrix[:, len(columns)] = values
            columns.append(column)
            del values  # or it would be held while the next run's are made
    repeated = [name for name, count in Counter(c.name for c in columns).items() if count > 1]
    if repeated:
        raise FormulaError(
            f"Two columns of the design would be called {listing(repeated)}. Rename the data "
            "column, or write it inside I()."
        )
    return matrix[:, : len(columns)], tuple(columns), tuple(endogenous)


def _spellings(runs: tuple[Run, ...]) -> dict[frozenset[str], list[Run]]:
    """The runs of each base. The first, an unlagged one if there is any, lends it its name."""
    found: dict[frozenset[str], list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.term[0].op == "W" and len(run.term) == 1):
        found.setdefault(term_key(run.split()[2]), []).append(run)
    return found


def _respelt(bases: Named, run: Run, runs: list[Run], coder: Coder) -> Named:
    """In ``x:z + W(z:x)`` both columns have one base, or impacts would not pair them."""
    text = term_text(runs[0].split()[2])
    if text == term_text(run.split()[2]):
        return bases
    known = [c for other in runs if term_text(other.split()[2]) == text for c in other.base(coder)]
    return [next((c for c in known if np.allclose(c[1], x, 1e-12, 0)), (n, x)) for n, x in bases]


def _described(
    run: Run, spellings: dict[frozenset[str], list[Run]], response: Expr, coder: Coder
) -> Iterator[tuple[Column, Floats]]:
    lags, _, base = run.split()
    named = bases = run.base(coder)
    for wrapper in lags:
        named = coder.wrapped(wrapper, named)
    if lags:
        bases = _respelt(bases, run, spellings[term_key(base)], coder)
    own = [expr for factor in base for expr in factor.walk(stop=("between",))]
    for (name, values), (base_name, _) in zip(named, bases, strict=True):
        column = Column(
            name=name,
            term=term_text(run.term),
            base=base_name,
            spatial=tuple(wrapper.value for wrapper in lags),
            variables=frozenset().union(*(factor.variables for factor in base)),
            dynamic=is_dynamic(base, response),
            response_lag=response_lag(base, response),
            between=not any(expr.op == "data" for expr in own),
            inner_spatial=frozenset().union(*(expr.variables for expr in own if expr.op == "W")),
        )
        yield column, values
