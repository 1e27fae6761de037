"""Choosing for each categorical in each term whether it has a column for every level.

A term a:b spans the cells of a and b, which split into four parts: the constant, the contrasts of
a, those of b, and their products. Each term gets the parts that no earlier term has. A factor's
contrasts and the part without that factor merge into its full set of dummies. This is the rule of
patsy and formulaic. It gives R's columns wherever those have full rank.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import combinations

from spatialpanel.formula.expr import Expr, Term, term_key, unwrap

#: The factors of a run of columns, each with whether it has a column for every level.
Scheme = tuple[tuple[Expr, bool], ...]


class Schemer:
    """Remembers what the terms so far have spanned, apart for each kind of W() or between()."""

    def __init__(self, is_categorical: Callable[[Expr], bool], constant: bool) -> None:
        self.is_categorical = is_categorical
        self.spanned: set[tuple[object, frozenset[str]]] = (
            {((), frozenset())} if constant else set()
        )

    def plan(self, terms: Iterable[Term]) -> list[list[Scheme]]:
        """The schemes of what is inside each term's wrappers. Main effects choose first."""
        inside = [unwrap(term) for term in terms]
        order = sorted(range(len(inside)), key=lambda k: len(inside[k][1]))
        planned = {k: self._schemes(*inside[k]) for k in order}
        return [planned[k] for k in range(len(inside))]

    def _schemes(self, wrappers: tuple[Expr, ...], factors: Term) -> list[Scheme]:
        path = tuple((wrapper.op, wrapper.value) for wrapper in wrappers)
        if path:  # The lags or means of all dummies would add up to a constant.
            self.spanned.add((path, frozenset()))
        categorical = [factor.key for factor in factors if self.is_categorical(factor)]
        if not categorical:
            self.spanned.add((path, term_key(factors)))
            return [tuple((factor, False) for factor in factors)]
        numeric = term_key(factors).difference(categorical)
        parts: dict[frozenset[tuple[str, bool]], None] = {}
        for size in range(len(categorical) + 1):
            for keys in combinations(categorical, size):
                if (path, numeric.union(keys)) not in self.spanned:
                    self.spanned.add((path, numeric.union(keys)))
                    parts[frozenset((key, False) for key in keys)] = None
        for key in reversed(categorical):
            for part in [part for part in parts if (key, False) in part]:
                without = part - {(key, False)}
                if without in parts:
                    del parts[part], parts[without]
                    parts[without | {(key, True)}] = None
        return [
            tuple((f, (f.key, True) in part) for f in factors if f.key in {*numeric, *dict(part)})
            for part in sorted(parts, key=len)
        ]
