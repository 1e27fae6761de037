"""Objects to JSON and arrays, and back.

None, truth values, text and finite numbers stand for themselves, and a JSON list is a tuple.
``{"array": n}`` is an array, and ``{"at": n}`` is entry n in a table of ``[tag, parts]``. An entry
refers only to earlier ones, and an object that is used twice is stored once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, cast

import numpy as np

from spatialpanel.errors import FormulaError
from spatialpanel.formula.expr import Expr
from spatialpanel.formula.kept import Kept
from spatialpanel.storage import formulas, plain, records, tables
from spatialpanel.storage.checks import check
from spatialpanel.storage.kind import Kind, Unsavable

_BY_TYPE = {**plain.KINDS, **tables.KINDS, partial: records.REFIT}
BY_TAG = {kind.tag: kind for kind in (*_BY_TYPE.values(), formulas.FUNCTION, formulas.CONTRASTS)}


class Writer:
    def __init__(self) -> None:
        self.objects: list[tuple[str, dict[str, Any]]] = []
        self.arrays: list[np.ndarray] = []
        self.left_out: list[str] = []  #: the caller's objects that are stored by name alone
        #: Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[Any, dict[str, int]]] = {}

    def write(self, value: Any) -> Any:
        cls = type(value)
        if value is None or cls in (bool, int, str) or (cls is float and math.isfinite(value)):
            return value
        if cls is tuple:
            return [self.write(item) for item in value]
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._add(value)
        return self._seen[id(value)][1]

    def _add(self, value: Any) -> dict[str, int]:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        tag, parts = self._parts(value)
        written = {}
        for name, part in parts.items():  # No comprehension, to spare the stack in a deep formula.
            written[name] = self.write(part)
        self.objects.append((tag, written))
        return {"at": len(self.objects) - 1}

    def _parts(self, value: Any) -> tuple[str, dict[str, Any]]:
        if isinstance(value, Expr):
            return "expression", formulas.expression_parts(value)
        if isinstance(value, Kept):
            try:
                Writer().write(value.get())
            except (Unsavable, FormulaError, RecursionError):
                self.left_out.append(value.name)
                return "absent", {"name": value.name}
            return "constant", {"value": value.get(), "name": value.name}
        kind = _kind_of_type(cast(Any, type(value))) or formulas.listed_kind(value)
        if kind is None:
            raise Unsavable(value)
        return kind.tag, kind.parts(value)


@cache
def _kind_of_type(cls: type) -> Kind | None:
    if (tag := records.TAGS.get((cls.__module__, cls.__qualname__))) is not None:
        return records.record(tag)
    # Only NumPy's and pandas' subclasses: the caller's own may behave in any way.
    known = cls.__module__.partition(".")[0] in ("numpy", "pandas")
    return next((_BY_TYPE[c] for c in (cls.__mro__ if known else [cls]) if c in _BY_TYPE), None)


class Reader:
    def __init__(
        self, array: Callable[[int], np.ndarray], context: Mapping[str, Any] | None
    ) -> None:
        self._array = cache(array)
        self._objects: list[Any] = []
        self._builders: dict[str, Callable[..., Any]] = {
            **{tag: kind.build for tag, kind in BY_TAG.items()},
            "expression": partial(formulas.expression, context is not None),
            "constant": Kept,
            "absent": lambda name: formulas.supplied(name, context),
        }

    def add(self, tag: str, parts: Mapping[str, Any]) -> None:
        if tag not in self._builders and tag not in records.PLACES:
            raise ValueError(f"it holds a {tag!r}, which is no part of a fit")
        build = self._builders.get(tag) or records.class_of(tag)
        value = build(**{name: self.read(part) for name, part in parts.items()})
        check(value)
        self._objects.append(value)

    def read(self, written: Any) -> Any:
        if isinstance(written, list):
            return tuple(map(self.read, written))
        if not isinstance(written, dict):
            return written
        return self._array(written["array"]) if "array" in written else self._objects[written["at"]]
