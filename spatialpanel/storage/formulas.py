"""A compiled formula without code.

Impacts and predictions may evaluate the formula again, so a file must not be able to name just
any function or method. It can name those listed here, which compute and do nothing else.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import FormulaError
from spatialpanel.formula import functions
from spatialpanel.formula.expr import Expr
from spatialpanel.formula.kept import Barred, Kept
from spatialpanel.formula.syntax import Node
from spatialpanel.formula.transforms import STATEFUL, from_formulaic
from spatialpanel.storage.kind import Kind

_OURS = "log exp10 pmin pmax round_to is_na is_in ifelse as_numeric"
_NUMPY = """clip digitize interp isin max mean median min nan_to_num nanmax nanmean nanmedian nanmin
    nanstd nansum nanvar percentile quantile round std sum var where"""
_PANDAS = "cut isna notna qcut to_datetime to_numeric Series.max Series.min Series.std"
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
#: Not ``apply``, ``agg``, ``transform`` or ``pipe``, which can call any method by its name.
_METHODS = """abs add astype between cat clip codes contains day dayofweek days div dt endswith eq
    fillna ge gt hour isin isna isnull le len lower lt map mask max mean median min month mul ne
    notna notnull pow quantile quarter replace round slice startswith std str strip sub sum upper
    var weekday where year"""
METHODS = frozenset(_METHODS.split())


@cache
def _functions() -> dict[str, Any]:
    from scipy import special

    found = {f"formula.{name}": getattr(functions, name) for name in _OURS.split()}
    for prefix, module, names in (("numpy", np, _NUMPY), ("pandas", pd, _PANDAS)):
        found |= {f"{prefix}.{n}": reduce(getattr, n.split("."), module) for n in names.split()}
    for prefix, module in (("numpy", np), ("scipy", special)):
        # Under its own name, and not an alias that some versions lack.
        ufuncs = {n: f for n, f in vars(module).items() if isinstance(f, np.ufunc)}
        found |= {f"{prefix}.{n}": f for n, f in ufuncs.items() if n == f.__name__}
    found |= {f"python.{f.__name__}": f for f in (abs, bool, float, int, len, str)}
    found |= {f"contrasts.{name}": getattr(from_formulaic("contr"), name) for name in _CONTRASTS}
    return found


@cache
def _names() -> dict[int, str]:
    return {id(function): name for name, function in reversed(_functions().items())}


def _contrasts_parts(contrasts: Any) -> dict[str, Any]:
    from formulaic.utils.sentinels import UNSET

    given = {f.name: getattr(contrasts, f.name, None) for f in fields(contrasts)}
    if hasattr(contrasts, "contrast_names"):
        given["names"] = contrasts.contrast_names
    settings = {name: value for name, value in given.items() if value is not UNSET}
    return {"scheme": _names()[id(type(contrasts))].partition(".")[2], "settings": settings}


FUNCTION = Kind("function", lambda f: {"name": _names()[id(f)]}, lambda name: _functions()[name])
CONTRASTS = Kind(
    "contrasts",
    _contrasts_parts,
    lambda scheme, settings: _functions()[f"contrasts.{scheme}"](**settings),
)


def listed_kind(value: Any) -> Kind | None:
    """For one of the functions above, or an instance of formulaic's contrasts."""
    if id(value) in _names():
        return FUNCTION
    return CONTRASTS if _names().get(id(type(value)), "").startswith("contrasts.") else None


class Absent(Kept):
    """One of the caller's objects, of which the file has only the name."""

    def __init__(self, name: str) -> None:
        super().__init__(None, name)

    def get(self) -> Any:
        raise FormulaError(
            f"The formula uses {self.name}, which is code and so was not saved. If you trust the "
            f"file, supply it: sp.load(path, context={{{self.name!r}: {self.name}}})."
        )


def supplied(name: str, context: Mapping[str, Any] | None) -> Kept:
    """What the caller has under this name, which may be dotted."""
    if context is not None:
        head, *rest = [name] if name in context else name.split(".")
        try:
            return Kept(reduce(getattr, rest, context[head]), name)
        except (KeyError, AttributeError):
            pass
    return Absent(name)


def expression_parts(expr: Expr) -> dict[str, Any]:
    parts = {
        name: getattr(expr, name) for name in ("op", "value", "args", "node", "text", "keywords")
    }
    return parts | ({"value": str(expr.value)} if expr.op == "attribute" else {})


def expression(
    trusted: bool,
    /,
    op: str,
    value: Any,
    args: tuple[Expr, ...],
    node: Node,
    text: str,
    keywords: tuple[str | None, ...],
) -> Expr:
    if op == "attribute" and not trusted and value not in METHODS:
        value = Barred(value)
    if op == "stateful" and not isinstance(value, Kept) and value not in STATEFUL:
        raise ValueError(f"{value!r} is no transform")
    return Expr(op, value, args, node, text, keywords)
