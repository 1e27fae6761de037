"""The effects part of a formula: ``fe()``, ``re()`` and ``trend()``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel.errors import suggestion
from spatialpanel.formula.design import FixedEffect, Grouping, RandomEffect
from spatialpanel.formula.syntax import Node
from spatialpanel.panel.codes import cross, encode
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import Table

_KINDS = ("fe", "re", "trend")
#: These stand among the effects too, and `common` reads them.
COMMON = ("csa", "factors")


@dataclass(frozen=True, eq=False)
class Effect:
    """One effect as written, for the levels of ``columns`` crossed."""

    kind: str  #: ``fe``, ``re`` or ``trend``
    columns: tuple[str, ...]
    node: Node
    spatial: Any = "none"
    nested: bool = False  #: written as part of ``a/b``


def read_effects(part: Node | None, table: Table) -> tuple[Effect, ...]:
    """The distinct effects in the order written. A trend brings its grouping's intercepts."""
    if part is None or (part.kind == "literal" and part.value == 0):
        return ()
    found: dict[tuple[str, frozenset[str]], Effect] = {}
    for call in part.bare.joined_by("+"):
        for effect in _read_call(call, table):
            levels = frozenset(effect.columns)
            if effect.kind == "trend":
                found.setdefault(("fe", levels), Effect("fe", effect.columns, effect.node))
            if found.setdefault((effect.kind, levels), effect).spatial != effect.spatial:
                raise effect.node.error("This effect is given twice, with different settings.")
            if ("fe", levels) in found and ("re", levels) in found:
                raise effect.node.error("These effects cannot be both fixed and random.")
    return tuple(found.values())


def index_candidates(effects: tuple[Effect, ...]) -> tuple[str, ...]:
    """The columns that may be the unit and the period; of ``region/unit``, the unit."""
    outer = {effect.columns[:-1] for effect in effects if effect.nested}
    single = [e for e in effects if (len(e.columns) == 1 or e.nested) and e.columns not in outer]
    return tuple(dict.fromkeys(effect.columns[-1] for effect in single))


def _read_call(call: Node, table: Table) -> Iterator[Effect]:
    kind = call.function
    if kind in COMMON:
        return
    if kind is None or kind not in _KINDS:
        raise call.error(
            "After | come effects, joined by +: fe(unit, time), re(unit), trend(unit), csa() or "
            "factors(r)." + (suggestion(kind, _KINDS + COMMON) if kind else "")
        )
    spatial = "none"
    entries: list[Node] = []
    for keyword, node in zip(call.value, call.args[1:], strict=True):
        if keyword is None:
            entries += node.bare.joined_by("+")
        elif (kind, keyword) != ("re", "spatial"):
            raise node.error(f"{kind}() has no setting {keyword!r}.")
        elif node.kind == "literal" and node.value in ("none", "same", "own"):
            spatial = node.value
        else:
            raise node.error('spatial must be "none", "same" or "own", in quotes.')
    if not entries:
        raise call.error(f"{kind}() needs a column, as in {kind}(unit).")
    for entry in entries:
        nest = entry.joined_by("/")
        columns: tuple[str, ...] = ()
        for level in nest:
            columns += tuple(_column(node, table) for node in level.joined_by(":"))
            yield Effect(kind, tuple(dict.fromkeys(columns)), entry, spatial, len(nest) > 1)


def _column(node: Node, table: Table) -> str:
    if node.function in ("C", "factor", "as.factor") and len(node.args) == 2:
        node = node.args[1]
    if node.kind not in ("name", "quoted"):
        raise node.error("An effect must be a column, or columns crossed as in region:year.")
    if node.value not in table:
        advice = suggestion(node.value[:200], table.names())
        raise node.error(f"The data have no column {node.value!r}.{advice}")
    return node.value


def build_effects(
    effects: tuple[Effect, ...], columns: Mapping[str, Any], panel: Panel
) -> tuple[tuple[FixedEffect, ...], tuple[RandomEffect, ...]]:
    """The effects on the panel's rows. ``columns`` has those outside the index, on these rows."""
    groupings: dict[frozenset[str], Grouping] = {}
    fixed, random = [], []
    kinds: dict[str, set[str]] = {"unit": set(), "time": set(), "other": set()}
    for effect in effects:
        levels = frozenset(effect.columns)
        if levels not in groupings:
            groupings[levels] = _grouping(effect.columns, columns, panel)
        grouping = groupings[levels]
        if grouping.role != "other" and effect.kind in kinds[grouping.role]:
            raise effect.node.error(f"These are the {grouping.role} effects once more. Keep one.")
        kinds[grouping.role].add(effect.kind)
        if effect.kind == "re":
            random.append(RandomEffect(grouping, effect.spatial))
        elif effect.kind == "fe":
            fixed.append(FixedEffect(grouping))
        elif grouping.role == "time":
            raise effect.node.error("A trend needs groups that last, as in trend(unit).")
        else:
            fixed.append(FixedEffect(grouping, panel.clock.astype(np.float64)[panel.period]))
    return tuple(fixed), tuple(random)


def with_unit_intercepts(fixed: tuple[FixedEffect, ...], panel: Panel) -> tuple[FixedEffect, ...]:
    if any(effect.grouping.role == "unit" for effect in fixed):
        return fixed
    return FixedEffect(Grouping(str(panel.units.name), panel.unit, panel.units, "unit")), *fixed


def _grouping(names: tuple[str, ...], columns: Mapping[str, Any], panel: Panel) -> Grouping:
    """A grouping that is the units or the periods under other names takes that role."""

    def factor(name: str) -> Any:
        if name == panel.units.name:
            return panel.unit, panel.units
        if name == panel.periods.name:
            return panel.period, panel.periods
        return encode(columns[name], name)

    codes, levels = cross([factor(name) for name in names])
    name = ":".join(names)
    if names == (panel.units.name,):
        return Grouping(name, codes, levels, "unit")
    if names == (panel.periods.name,):
        return Grouping(name, codes, levels, "time")
    roles: list[Any] = [("unit", panel.units), ("time", panel.periods)]
    for role, labels in roles:
        if len(levels) == len(labels) > 1 and labels.name is not None:
            own = factor(labels.name)[0]
            level_of = np.empty(len(labels), dtype=np.int64)
            level_of[own] = codes
            if (level_of[own] == codes).all():
                return Grouping(name, own, levels[level_of], role)
    return Grouping(name, codes, levels, "other")
