"""The rows of an impacts table: through which columns each regressor reaches the response."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    DroppedWarning,
    ModelError,
    SpatialPanelError,
    listing,
    suggestion,
    warn,
)
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.design import Design
from spatialpanel.formula.expr import Expr, Term, term_key, term_text
from spatialpanel.formula.recipe import StoredFormula

#: A data column, and how many periods back it is read.
Read = tuple[str, int]


@dataclass(frozen=True, eq=False)
class Channel:
    """The matrix M diag(slopes), where M is the product of the weights named in ``chain``."""

    chain: tuple[str, ...]
    slopes: Floats | None = None  #: for each row; None for ones
    delay: int = 0  #: the periods until a change in the regressor reaches the column


@dataclass(frozen=True)
class Part:
    """One design column responds to a regressor as ``scale`` times the channel's matrix."""

    column: int
    channel: Channel
    scale: float = 1.0


Rows = dict[str, list[Part]]


@dataclass(frozen=True, eq=False)
class Base:
    """A term inside its W(), with all the columns that are made from it."""

    factors: Term
    columns: list[int]
    names: list[str]
    enclosed: bool  #: it holds a spatial lag, as ``W(x):z`` does

    @cached_property
    def reads(self) -> list[Read]:
        return self.reads_outside(())

    def reads_outside(self, keys: Collection[str]) -> list[Read]:
        return list(dict.fromkeys(r for factor in self.factors for r in _reads(factor, keys, 0)))

    def holds(self, other: Base) -> bool:
        """Whether ``other`` is a piece of this."""
        keys = {expr.key for factor in self.factors for expr in factor.walk(stop=("shift",))}
        return term_key(other.factors) <= keys


def _reads(expr: Expr, keys: Collection[str], back: int) -> Iterator[Read]:
    if expr.op == "between" or (keys and expr.key_at(back) in keys):
        return
    if expr.op == "data":
        yield expr.value, back
    for arg in expr.args:
        yield from _reads(arg, keys, back + (expr.value if expr.op == "shift" else 0))


class Regressors:
    """Chooses the rows, and keeps ``notes`` on how they are to be read."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._plain = {c.spatial: Channel(c.spatial) for c in design.columns}
        self.notes: list[str] = []
        if any(c.between for c in design.columns):
            self.notes.append("The unit means in between() are held fixed.")

    def by_term(self) -> Rows:
        """A row for each column inside W(), as if it could change on its own."""
        rows: Rows = {}
        for j, column in enumerate(self._design.columns):
            if not (column.intercept or column.between or column.dynamic):
                rows.setdefault(column.base, []).append(Part(j, self._channel(j)))
        return rows

    def usual(self) -> Rows:
        """A row for each term, but averaged derivatives where terms can only change together."""
        rows, places = self.by_term(), {}
        firsts = [self._design.columns[parts[0].column] for parts in rows.values()]
        used = [name for column in firsts for name in column.variables]
        if len(set(used)) == len(used) and not any(column.inner_spatial for column in firsts):
            return rows
        rows = {}
        for group in self._groups():
            found = self._together(group)
            rows.update(found)
            if self._tangled(group):
                places.update(dict.fromkeys(found, group[0].columns[0]))
        return dict(sorted(rows.items(), key=lambda row: places.get(row[0], row[1][0].column)))

    def _together(self, group: list[Base]) -> Rows:
        """The rows of terms that are linked through their data."""
        if self._tangled(group):
            return self._derived(group)
        if len(group) > 1:
            self._note_shared(group)
        rows = self.by_term()
        return {name: rows[name] for base in group for name in base.names}

    def _note_shared(self, group: list[Base]) -> None:
        shared = [r[0] for a, b in permutations(group, 2) for r in a.reads if r in b.reads]
        self.notes.append(
            f"{_texts(group)} share a variable, and each row holds the other terms fixed. "
            f"For the variable's own impact use impacts(variables={shared[0]!r})."
        )

    def chosen(self, names: object) -> Rows:
        """The averaged derivatives of data columns, or rows of the usual table."""
        names = [names] if isinstance(names, str) else names
        names = list(names) if isinstance(names, Iterable) else []
        if not names or not all(isinstance(name, str) for name in names):
            raise ModelError("variables must name data columns, as in variables=['x', 'z'].")
        variables = dict.fromkeys(sorted(name for base in self._bases for name, _ in base.reads))
        usual = {} if variables.keys() >= set(names) else self.usual()
        rows: Rows = {}
        for name in names:
            if name in variables:
                own = self._variable(name)
                self.notes.append(f"{listing(own)}: averaged over the rows, through every term.")
                rows.update(own)
            elif name in usual:
                rows[name] = usual[name]
            else:
                known = {**variables, **usual}
                raise ModelError(
                    f"{name!r} is neither a regressor nor a column that one is made from; choose "
                    f"among {listing(known, 20)}.{suggestion(name, known)}"
                )
        return rows

    def _variable(self, name: str) -> Rows:
        """A data column's derivatives, with rows for each time lag."""
        reads = sorted({read for base in self._bases for read in base.reads if read[0] == name})
        return {label: parts for read in reads for label, parts in self._rows(read).items()}

    def _channel(self, column: int) -> Channel:
        return self._plain[self._design.columns[column].spatial]

    @property
    def _recipe(self) -> StoredFormula:
        assert isinstance(self._design.recipe, StoredFormula)
        return self._design.recipe

    @cached_property
    def _bases(self) -> list[Base]:
        columns = self._design.columns
        inside = {term_text(r.term): r.split()[2] for r in self._recipe.assembled.plan.regressors}
        found: dict[frozenset[str], Base] = {}
        for name, parts in self.by_term().items():
            column = columns[parts[0].column]
            factors = inside[column.term]
            empty = Base(factors, [], [], bool(column.inner_spatial))
            base = found.setdefault(term_key(factors), empty)
            base.columns.extend(part.column for part in parts)
            base.names.append(name)
        return list(found.values())

    def _groups(
        self, key: Callable[[Read], Hashable] = tuple, among: list[Base] | None = None
    ) -> list[list[Base]]:
        """The terms, in sets that are linked through the ``key`` of the data that they read."""
        groups: list[list[Base]] = []
        for base in self._bases if among is None else among:
            own = set(map(key, base.reads))
            linked = [g for g in groups if any(key(r) in own for b in g for r in b.reads)]
            members = sorted([*(b for g in linked for b in g), base], key=lambda b: b.columns[0])
            groups = [*(g for g in groups if g not in linked), members]
        return groups

    def _tangled(self, group: list[Base]) -> bool:
        """Whether it makes no sense to change one column and hold the others fixed.

        It does make sense for dummies, and for ratios such as log(p/cpi) + log(m/cpi).
        """
        if any(b.enclosed or (len(b.names) > 1 and not self._dummies(b)) for b in group):
            return True
        if len(group) == 1:
            return False
        if any(len(base.factors) > 1 for base in group):
            return True
        sets = [set(base.reads) for base in group]
        for own in [*sets, set().union(*sets)]:
            if sum(other <= own for other in sets) > len(own):
                return True
        return any(
            a.holds(b)
            and (b.factors[0].op != "data" or len(a.reads) == 1)
            and len({back for _, back in a.reads}) == 1
            for a, b in permutations(group, 2)
        )

    def _dummies(self, base: Base) -> bool:
        recipe, design = self._recipe, self._design
        keep = recipe.assembled.keep
        coder = Coder(recipe.sample, recipe.learned, keep, design.panel, design.weights)
        return all(coder.is_categorical(factor) for factor in base.factors)

    def _derived(self, group: list[Base]) -> Rows:
        """Derivatives with respect to a term such as log(x) where there is one, else to x."""
        rows: Rows = {}
        keys = []
        for base in group:
            if found := self._through(base, group):
                rows[base.names[0]] = found
                keys.append(base.factors[0].key)
        for read in dict.fromkeys(r for base in group for r in base.reads_outside(keys)):
            with self._or_noted(_lagged(*read)):
                rows.update(self._rows(read))
        self._note_averaged(rows, group)
        return rows

    @contextmanager
    def _or_noted(self, name: str) -> Iterator[None]:
        """Do without a row whose derivative cannot be taken, and say why."""
        try:
            yield
        except SpatialPanelError as error:
            self.notes.append(
                f"There is no row for {name!r}. {error} To see what a change in it "
                "does, compare predict() on changed and unchanged data."
            )
            warn(self.notes[-1], DroppedWarning)

    def _note_averaged(self, rows: Rows, group: list[Base]) -> None:
        if rows:
            self.notes.append(
                f"{listing(rows)}: averaged over the rows, through all of {_texts(group)}."
            )

    def _through(self, base: Base, group: list[Base]) -> list[Part]:
        """The chain rule, if some variable enters the model through this one column alone."""
        factor = base.factors[0]
        if len(base.factors) > 1 or len(base.names) > 1 or base.enclosed or factor.op == "data":
            return []
        if any(base.holds(other) for other in group if other is not base) or self._dummies(base):
            return []
        elsewhere = {read for other in group for read in other.reads_outside([factor.key])}
        for read in (read for read in base.reads if read not in elsewhere):
            try:
                slopes = self._design.derivatives(*read).get(read[0])
            except SpatialPanelError:
                continue  # The variable's own row will say why.
            if slopes is not None and slopes[:, base.columns[0]].all():
                return self._parts(slopes / slopes[:, base.columns[:1]])
        return []

    def _rows(self, read: Read) -> Rows:
        return {_lagged(name, read[1]): parts for name, parts in self._slopes(read).items()}

    def _slopes(self, read: Read) -> Rows:
        found = self._design.derivatives(*read)
        slopes = found.get(read[0])
        if slopes is not None:
            flat = [b for b in self._bases if read in b.reads and not slopes[:, b.columns].any()]
            if flat:
                self.notes.append(f"The steps in {_texts(flat)} have no slope and do not count.")
        return {name: self._parts(slopes) for name, slopes in found.items()}

    def _parts(self, slopes: Floats) -> list[Part]:
        parts = []
        for j in sorted(j for base in self._bases for j in base.columns):
            chain, own = self._design.columns[j].spatial, slopes[:, j]
            if np.ptp(own) > 1e-9 * np.abs(own).max():
                parts.append(Part(j, Channel(chain, own.copy())))
            elif own.any():
                parts.append(Part(j, self._plain[chain], float(own.mean())))
        return parts or [Part(0, self._channel(0), 0.0)]


def _texts(group: list[Base]) -> str:
    return listing([term_text(base.factors) for base in group])


def _lagged(name: str, back: int) -> str:
    if not back:
        return name
    return f"{'lag' if back > 0 else 'lead'}({name}{f', {abs(back)}' if abs(back) > 1 else ''})"
