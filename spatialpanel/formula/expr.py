"""Expressions whose names have been resolved to columns, constants and functions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialpanel.formula.design import MAIN
from spatialpanel.formula.functions import is_na
from spatialpanel.formula.limits import MAX_CHAIN, MAX_LAG, MAX_NODES
from spatialpanel.formula.syntax import Node

#: Operations that run in the caller's own code, of which nothing can be assumed.
PYTHON = ("call", "attribute", "item", "list")
#: Operations over the rows that remain after incomplete ones are dropped.
WRAPPERS = ("W", "between")


class Expr:
    """One operation on ``args``. It is not changed once made.

    ============= ==================== =========================================================
    ``op``        ``value``            meaning
    ============= ==================== =========================================================
    ``data``      its name             a column
    ``constant``  a `Kept`             a literal, or one of the caller's objects
    ``pointwise`` the function         arithmetic, or a function from `functions`
    ``stateful``  a name or a `Kept`   a transform that learns from the data
    ``C``         None                 ``args[0]`` as categories
    ``shift``     k                    ``args[0]`` k periods earlier; never around a wrapper
    ``W``         the matrix's key     the spatial lag of each column of the interaction ``args``
    ``between``   None                 the unit mean of each such column
    ``call`` ...  an attribute's name  Python's own; the function or object is ``args[0]``
    ============= ==================== =========================================================
    """

    def __init__(
        self,
        op: str,
        value: Any,
        args: tuple[Expr, ...],
        node: Node,
        text: str | None = None,
        keywords: tuple[str | None, ...] = (),
    ) -> None:
        self.op, self.value, self.args, self.node = op, value, args, node
        self.text = node.text if text is None else text
        self.keywords = keywords or (None,) * len(args)
        self.size: int = 1 + sum(arg.size for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        if self.size > MAX_NODES or self.depth > MAX_CHAIN:
            raise node.error("This term is too long. Compute it as a column of the data.")
        #: whether it holds a wrapper, and so must wait until rows have been dropped
        self.late: bool = op in WRAPPERS or any(arg.late for arg in args)
        shift = value if op == "shift" else 0
        reads = [(name, k + shift) for arg in args for name, k in arg.reads]
        #: each data column it uses and how many periods back, in the order of the text
        self.reads: tuple[tuple[str, int], ...] = (
            ((value, 0),) if op == "data" else tuple(dict.fromkeys(reads))
        )
        #: equal for the same quantity however it is spelt: ``log(lag(x))``, ``lag(np.log( x ))``
        self.key: str = self.key_at(0)

    def key_at(self, k: int) -> str:
        """The key of this expression ``k`` periods earlier."""
        if self.op == "constant":
            return self.text
        if self.op == "shift":
            return self.args[0].key_at(k + self.value)
        inward = self.op in ("W", "C") or (self.op == "pointwise" and self.value is not is_na)
        keys = [arg.key_at(k) if k and inward else arg.key for arg in self.args]
        keys = [
            f"{word}={key}" if word else key for word, key in zip(self.keywords, keys, strict=True)
        ]
        name = getattr(self.value, "__name__", self.value)
        if self.op == "stateful" and not isinstance(name, str):
            name = self.node.args[0].text
        listed = ",".join(sorted(keys) if self.op in WRAPPERS else keys)
        return f"{self.op}:{name!r}({listed})" + ("" if inward or not k else f"@{k}")

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for name, _ in self.reads)

    def changed(self, text: str, args: tuple[Expr, ...] | None = None) -> Expr:
        args = self.args if args is None else args
        return Expr(self.op, self.value, args, self.node, text, self.keywords)

    def walk(self, stop: tuple[str, ...] = ()) -> Iterator[Expr]:
        """This and all expressions within it, but not those within an ``op`` in ``stop``."""
        yield self
        if self.op not in stop:
            for arg in self.args:
                yield from arg.walk(stop)

    def pieces(self) -> Iterator[Expr]:
        """The largest parts that can be evaluated before rows are dropped."""
        if self.late:
            for arg in self.args:
                yield from arg.pieces()
        elif self.reads:
            yield self

    def wrap_name(self, inner: str) -> str:
        """The name of this wrapper around the column ``inner``."""
        return f"{self.op}({inner})" if self.value in (MAIN, None) else f"W({inner}, {self.value})"


#: The factors of an interaction; none for the intercept.
Term = tuple[Expr, ...]


def term_text(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def term_key(term: Term) -> frozenset[str]:
    return frozenset(factor.key for factor in term)


def wrap(op: str, matrix: str | None, term: Term, node: Node) -> Expr:
    """``W(term)`` or ``between(term)``."""
    wrapper = Expr(op, matrix, term, node)
    return wrapper.changed(wrapper.wrap_name(term_text(term)))


def unwrap(term: Term) -> tuple[tuple[Expr, ...], Term]:
    """The wrappers around a whole term, outermost first, and what is inside them."""
    wrappers = []
    while len(term) == 1 and term[0].op in WRAPPERS:
        wrappers.append(term[0])
        term = term[0].args
    return tuple(wrappers), term


def shifted(expr: Expr, k: int, node: Node, text: str) -> Expr:
    """``expr`` k periods earlier. The shift moves inside W(), so lag(W(x)) is W(lag(x))."""
    if not expr.reads or not k:
        return expr if expr.op == "constant" else expr.changed(text)
    if expr.op == "shift":
        return shifted(expr.args[0], k + expr.value, node, text)
    if abs(k) > MAX_LAG:
        raise node.error(f"A lag of {k:,} periods is above the limit of {MAX_LAG:,}.")
    if not expr.late:
        return Expr("shift", k, (expr,), node, text)
    if expr.op not in ("W", "C", "pointwise"):
        raise node.error(f"{expr.text} cannot be lagged in time. Lag the variables inside it.")
    return expr.changed(text, tuple(shifted(arg, k, node, arg.text) for arg in expr.args))


def differenced(expr: Expr, k: int, node: Node, text: str) -> Expr:
    """``expr`` less its value k periods earlier."""
    return Expr("pointwise", np.subtract, (expr, shifted(expr, k, node, text)), node, text)
