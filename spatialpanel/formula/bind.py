"""Resolving the names in an expression: data columns first, then the caller's, then our own."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import FormulaError, listing, suggestion
from spatialpanel.formula import functions
from spatialpanel.formula.design import MAIN
from spatialpanel.formula.expr import Expr, differenced, shifted, wrap
from spatialpanel.formula.kept import Kept
from spatialpanel.formula.limits import MAX_COLUMNS, MAX_LAG
from spatialpanel.formula.python import explained, run
from spatialpanel.formula.syntax import Node
from spatialpanel.formula.transforms import CONTRASTS, STATEFUL, from_formulaic
from spatialpanel.panel.table import Table

TIME_FUNCTIONS = ("lag", "lead", "diff")
EFFECTS = ("fe", "re", "trend", "csa", "factors")
#: The functions that make a categorical, with their settings.
_CATEGORICAL = {
    "C": ("contrasts", "levels"),
    "factor": ("levels",),
    "as.factor": (),
    "relevel": ("ref",),
}
_CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    **{"np": np, "pd": pd, "pi": np.pi, "int": int, "float": float, "str": str, "bool": bool},
    **{"len": len, "range": range},
}
_SUMMARIES = {
    **{"mean": np.nanmean, "median": np.nanmedian, "sum": np.nansum},
    **{"min": pd.Series.min, "max": pd.Series.max, "sd": pd.Series.std},
}
#: After ``from math import log`` or ``from numpy import *`` a formula still means what it says.
_NEVER_SHADOW = {
    "builtins",
    "math",
    "numpy",
    "scipy",
    "statistics",
    "sklearn",
    "patsy",
    "formulaic",
}
_OUR_FUNCTIONS = {*functions.POINTWISE, *STATEFUL, *_SUMMARIES, "c"}


class Binder:
    """Turns syntax into `Expr`, and works out at once whatever involves no data column."""

    def __init__(self, table: Table, context: Mapping[str, Any], matrices: Collection[str]) -> None:
        self.table, self.context, self.matrices = table, context, matrices
        #: the caller's vectors that the formula uses as columns, in the table's row order
        self.outside: dict[str, Any] = {}

    def variable(self, node: Node) -> Expr:
        """An expression that must have a value on each row."""
        expr = self.operand(node)
        if not expr.reads:
            raise node.error(
                f"{node.text} is not a column of the data, nor a vector with a value for each "
                f"row.{suggestion(node.text, self.table.names())}"
            )
        return expr

    def operand(self, node: Node) -> Expr:
        """As `bind`, but one of the caller's vectors becomes a column."""
        expr = self.bind(node)
        if expr.op == "constant" and node.kind != "list" and node.function != "c":
            value = expr.value.get()
            vector = isinstance(value, list) or len(getattr(value, "shape", ())) == 1
            if vector and len(value) == self.table.n_rows:
                self.outside[node.text] = self.table.outside(value, node.text)
                return Expr("data", node.text, (), node)
        return expr

    def bind(self, node: Node) -> Expr:
        kind = node.kind
        if kind in ("name", "quoted"):
            return self.name(node)
        if kind == "call":
            return self.call(node)
        if kind == "literal":
            return _constant(node.value, node, repr(node.value))
        if kind in ("group", "braces"):
            return _retitled(self.bind(node.args[0]), node)
        if kind == "unary":
            return _pointwise(functions.UNARY[node.value], [self.operand(node.args[0])], node)
        if kind == "chain":
            return self.chain(node)
        if kind == "attribute":
            return _attributes(self.bind(node.args[0]), node.value.split("."), node)
        return _python(kind, None, [self.bind(arg) for arg in node.args], node)

    def name(self, node: Node, called: bool = False) -> Expr:
        """The longest start of a dotted name that is known; the rest are its attributes."""
        parts = node.value.split(".") if node.kind == "name" else [node.value]
        for k in range(min(len(parts), 20), 0, -1):
            head = ".".join(parts[:k])
            is_function = called and (k == len(parts) or head in ("np", "pd", "contr"))
            if head in self.table and not is_function:
                found = Expr("data", head, (), node, head)
                if k < len(parts) and not hasattr(pd.Series, parts[k]):
                    break  # A misspelt dotted name, more likely than an attribute.
            elif head in self.context and head not in ("True", "False", "None"):
                found = _constant(self.context[head], node, head)
            elif head in _CONSTANTS:
                found = _constant(_CONSTANTS[head], node, head)
            elif head in CONTRASTS:
                found = _constant(from_formulaic(head), node, head)
            else:
                continue
            return _attributes(found, parts[k:], node)
        raise self.unknown(node, called)

    def unknown(self, node: Node, called: bool) -> FormulaError:
        name = node.value
        if called:
            known = [*_OUR_FUNCTIONS, *TIME_FUNCTIONS, *_CATEGORICAL, "W", "I", "between"]
            advice = " Write * for a product." if name in self.table else ""
            return node.error(f"There is no function {name!r}.{suggestion(name, known) or advice}")
        if name == ".":
            return node.error("A . stands for columns only among the terms, or in W(.).")
        names = self.table.names()
        advice = suggestion(name[:200], names) or f" The columns are {listing(names)}."
        return node.error(f"The data have no column {name!r}.{advice}")

    def chain(self, node: Node) -> Expr:
        if node.value[0] == ":":
            return self.range(node)
        left = self.operand(node.args[0])
        for sign, arg in zip(node.value, node.args[1:], strict=True):
            right = self.bind(arg) if sign == "%in%" else self.operand(arg)
            left = _pointwise(functions.OPERATORS[sign], [left, right], node)
        return left

    def range(self, node: Node) -> Expr:
        ends = [self.bind(arg) for arg in node.args]
        if len(ends) > 2 or any(end.reads for end in ends):
            raise node.error("Inside a function, write a product with * in place of :.")
        first, last = (_whole(end.value.get(), end.node, 10**9) for end in ends)
        if not 0 <= last - first < MAX_COLUMNS:
            raise node.error(f"A range must rise, and have at most {MAX_COLUMNS:,} values.")
        return _constant(list(range(first, last + 1)), node, node.text)

    def call(self, node: Node) -> Expr:
        name = node.function
        if name in ("W", "between"):
            inner, matrix = self.wrapped(node)
            if inner.bare.kind == "chain" and inner.bare.value[0] in "+-":
                raise node.error(
                    f"{node.text} stands for several columns, which cannot be used in a "
                    f"calculation. For the sum, write {name}(I({inner.text}))."
                )
            return wrap(name, matrix, (self.variable(inner),), node)
        if name in TIME_FUNCTIONS:
            inner, steps = self.timed(node)
            if len(steps) > 1:
                raise node.error("Several lags at once can only be a term of their own.")
            return in_time(self.variable(inner), node, *steps[0])
        if name == "I":
            return _retitled(self.operand(node.arguments("x")["x"]), node)
        if name == "Q":
            quoted = node.arguments("x")["x"]
            column = self.table.require(self.setting(quoted), "Q()")
            return Expr("data", column, (), node)
        if name in _CATEGORICAL:
            given = node.arguments("x", *_CATEGORICAL[name])
            args = [self.variable(given.pop("x")), *map(self.constant, given.values())]
            return Expr("C", None, tuple(args), node, keywords=(None, *given))
        if name in _OUR_FUNCTIONS and not self.shadowed(name):
            return self.our_function(name, node)
        if name in EFFECTS and not self.shadowed(name):
            raise node.error(f"{name}() belongs after a |, as in 'y ~ x | fe(unit, time)'.")
        return self.their_function(node)

    def shadowed(self, name: str) -> bool:
        theirs = self.context.get(name)
        module = str(getattr(theirs, "__module__", None) or "numpy").partition(".")[0]
        return callable(theirs) and module not in _NEVER_SHADOW and module != "spatialpanel"

    def our_function(self, name: str, node: Node) -> Expr:
        if name == "c":
            return _python("list", None, [self.bind(arg) for arg in node.args[1:]], node)
        if name in STATEFUL:
            return self.stateful(name, node)
        if name in _SUMMARIES:
            if node.value.count(None) > 1:
                raise node.error(
                    f"{name}() sums up one column. For each row, use pmin() or pmax()."
                )
            column = self.variable(node.arguments("x", "na.rm")["x"])
            return _python("call", None, [_constant(_SUMMARIES[name], node, name), column], node)
        function = functions.POINTWISE[name]
        nodes = list(node.args[1:])
        if any(node.value):
            names = (
                ["x"] if isinstance(function, np.ufunc) else inspect.signature(function).parameters
            )
            given = node.arguments(*names)
            nodes = [given[name] for name in names if name in given]
        if function is functions.log and len(nodes) == 1:
            function = np.log
        return _pointwise(function, [self.operand(arg) for arg in nodes], node)

    def their_function(self, node: Node) -> Expr:
        head = node.args[0]
        callee = self.name(head, called=True) if head.kind == "name" else self.bind(head)
        function = callee.value.get() if callee.op == "constant" else None
        if getattr(function, "__is_stateful_transform__", False) is True:
            return self.stateful(callee.value, node)
        lookup = callee.op == "attribute" and callee.value in ("map", "isin", "replace")
        args = [self.bind(arg) if lookup else self.operand(arg) for arg in node.args[1:]]
        function = next((ours for f, ours in functions.EQUIVALENTS if f is function), function)
        ours = function is functions.ifelse or function is functions.is_na
        numpy = isinstance(function, np.ufunc) and getattr(np, function.__name__, None) is function
        if (ours or numpy) and not any(node.value):
            return _pointwise(function, args, node)
        return _python("call", None, [callee, *args], node, (None, *node.value))

    def stateful(self, function: str | Kept, node: Node) -> Expr:
        if not node.value or node.value[0] is not None:
            raise node.error(f"{node.args[0].text}() needs a column as its first argument.")
        args = [self.variable(node.args[1]), *map(self.bind, node.args[2:])]
        return Expr("stateful", function, tuple(args), node, keywords=node.value)

    def constant(self, node: Node) -> Expr:
        expr = self.bind(node)
        if expr.op != "constant":
            raise node.error("This setting must be a constant, not a column of the data.")
        return expr

    def setting(self, node: Node) -> Any:
        return self.constant(node).value.get()

    def wrapped(self, node: Node) -> tuple[Node, str | None]:
        """What a call of W() or between() holds, and the key of its matrix."""
        if node.function == "between":
            return node.arguments("x")["x"], None
        given = node.arguments("x", "matrix")
        key, place = MAIN, given.get("matrix", node)
        if place is not node:
            key = str(place.value) if place.kind in ("name", "quoted", "literal") else place.text
        if key not in self.matrices:
            if key == MAIN:
                raise node.error("W() needs spatial weights. Pass them as W.")
            advice = f" To lag two columns, write W(a + {key})." if key in self.table else ""
            raise place.error(
                f"No weights are called {key!r}. Pass them as W_named={{{key!r}: ...}}."
                + (advice or suggestion(key, self.matrices))
            )
        return given["x"], key

    def timed(self, node: Node) -> tuple[Node, list[tuple[int, str]]]:
        """What a call of lag(), lead() or diff() holds; each step, and how it ends a name."""
        given = node.arguments("x", "lag" if node.function == "diff" else "k")
        inner = given.pop("x")
        if not given:
            return inner, [(1, "")]
        (place,) = given.values()
        value = self.setting(place)
        steps = value if isinstance(value, list | tuple | range) and len(value) else [value]
        steps = [_whole(k, place, MAX_LAG) for k in steps[:MAX_COLUMNS]]
        if node.function == "diff" and min(steps) < 1:
            raise place.error("A difference must span at least one period.")
        return inner, [(k, f", {k}") for k in steps]


def in_time(expr: Expr, node: Node, k: int, ending: str, keep_text: bool = True) -> Expr:
    """``node``'s function, lag(), lead() or diff(), of ``expr``; it moves inside any W()."""
    if expr.op == "W" and (len(expr.args) == 1 or node.function != "diff"):
        inner = tuple(in_time(arg, node, k, ending, keep_text=False) for arg in expr.args)
        return wrap("W", expr.value, inner, node)
    text = node.text if keep_text else f"{node.function}({expr.text}{ending})"
    operation: Callable[..., Expr] = differenced if node.function == "diff" else shifted
    return operation(expr, -k if node.function == "lead" else k, node, text)


def _constant(value: Any, node: Node, key: str) -> Expr:
    return Expr("constant", Kept(value, node.text), (), node, key)


def _retitled(expr: Expr, node: Node) -> Expr:
    return expr if expr.op == "constant" else expr.changed(node.text)


def _whole(value: Any, node: Node, most: int) -> int:
    number = isinstance(value, int | float | np.integer | np.floating)
    if not number or not abs(value) <= most or value != int(value):
        raise node.error(f"This must be a whole number, no larger than {most:,}.")
    return int(value)


def _pointwise(function: Any, args: list[Expr], node: Node) -> Expr:
    if any(arg.reads for arg in args):
        for arg in args[: 1 if function is functions.is_in else None]:
            if arg.op == "constant" and not np.isscalar(value := arg.value.get()):
                raise arg.node.error(
                    f"{arg.node.text} is neither a column, a number, nor a vector with a value for "
                    f"each row of the data; it is of the type {type(value).__name__}."
                )
        return Expr("pointwise", function, tuple(args), node)
    with explained(node):
        value = functions.call(function, [arg.value.get() for arg in args])
    return _folded(value, function.__name__, args, node)


def _python(
    op: str, name: str | None, args: list[Expr], node: Node, keywords: tuple[str | None, ...] = ()
) -> Expr:
    expr = Expr(op, name, tuple(args), node, keywords=keywords)
    if expr.reads:
        return expr
    with explained(node):
        return _constant(run(expr, [arg.value.get() for arg in args]), node, expr.key)


def _folded(value: Any, name: str, args: list[Expr], node: Node) -> Expr:
    value = value[()] if isinstance(value, np.ndarray) else value
    return _constant(value, node, f"{name}({','.join(arg.key for arg in args)})")


def _attributes(expr: Expr, names: list[str], node: Node) -> Expr:
    for name in names:
        if not name or name.startswith("_"):
            raise node.error("A formula cannot use this attribute.")
        expr = _python("attribute", name, [expr], node)
    return expr
