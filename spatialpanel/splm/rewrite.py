"""The text of an R formula in the compiler's language, and a term's text as R prints it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import FormulaError
from spatialpanel.formula.bind import TIME_FUNCTIONS, Binder
from spatialpanel.formula.syntax import Formula, Node, parse
from spatialpanel.panel.arrange import PanelIndex, arrange
from spatialpanel.panel.table import Table
from spatialpanel.splm.listw import mat2listw, nb2listw, up_to
from spatialpanel.weights import Weights

_PACKAGE = re.compile(r"\b(?:plm|splm|spdep)::")
_UNSPACED = ("/", "^", ":", "%%", "%/%")


def read(formula: str) -> Formula:
    """``response ~ regressors``, on one line and without package names."""
    if isinstance(formula, str):
        formula = re.sub(r"\s*\n\s*", " ", _PACKAGE.sub("", formula)).strip()
    parts = parse(formula)
    if extra := parts.effects or parts.endogenous:
        raise extra.error(
            "splm's formulas have no |. Give effects and instruments as arguments, or use sp.fit."
        )
    return parts


def one_sided(argument: str, formula: object) -> Node:
    """The terms of ``"~ a + b"``; the ~ may be left out."""
    if not isinstance(formula, str):
        raise FormulaError(f"{argument}={formula!r} must be a formula such as '~ x1 + x2'.")
    return read("y ~ " + formula.strip().removeprefix("~")).regressors


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


@dataclass(frozen=True, eq=False)
class _Codes:
    """``as.numeric`` of an index column, which plm has made a factor: 1, 2, ..."""

    levels: pd.Index

    def __call__(self, values: pd.Series) -> Any:
        codes = self.levels.get_indexer(values)
        return np.where(codes < 0, np.nan, codes + 1.0)


class Rewriter:
    """Rewrites the parts of one model, and collects what they need and how R spells them."""

    def __init__(
        self, table: Table, index: PanelIndex, listw: Weights | None, context: Mapping[str, Any]
    ) -> None:
        self._table, self._index, self._listw, self._context = table, index, listw, context
        self._spellings: dict[str, str] = {}
        self.matrices: dict[str, Weights] = {}  #: those of ``slag()`` that are not ``listw``
        self.functions: dict[str, _Codes] = {}
        self.durbin = ""  #: the text of the term that ``Durbin`` adds

    def text(self, node: Node, term: bool = True) -> str:
        """``node`` for the compiler. ``term`` is false inside a calculation."""
        if node.function == "slag":
            return self._spelt(self._slag(node), node)
        if term and self._is_index(node):
            return self._spelt(f"C(({node.text}))", node)
        if node.function == "as.numeric" and len(node.args) == 2 and self._is_index(node.args[1]):
            return self._spelt(self._codes(node.args[1]), node)
        if node.function in TIME_FUNCTIONS and len(node.args) == 3:
            self._spell_steps(node)
        pieces, at = [], node.start
        for arg in node.args:
            pieces += [node.formula[at : arg.start], self.text(arg, term and _joins_terms(node))]
            at = arg.end
        return "".join([*pieces, node.formula[at : node.end]])

    def add_durbin(self, node: Node) -> str:
        """The spatial lags of these terms, less the intercept."""
        signed = zip(("+", *node.value), node.args, strict=True) if _is_sum(node) else [("+", node)]
        kept = [f"{sign} {self.text(arg)}" for sign, arg in signed if not _is_intercept(arg)]
        if not kept:
            raise node.error("Durbin has no regressors to lag.")
        # The second brackets tell this W() from those of slag().
        self.durbin = f"W(({' '.join(kept).removeprefix('+ ')}))"
        return self.durbin

    def knows(self, node: Node) -> bool:
        """Whether this holds anything that was rewritten."""
        return node.text in self._spellings or any(map(self.knows, node.args))

    def label(self, node: Node) -> str:
        """A rewritten node as R would print the original, with its spacing."""
        if node.text in self._spellings:
            return self._spellings[node.text]
        args = [self.label(arg) for arg in node.args]
        if node.kind == "chain":
            signs = [sign if sign in _UNSPACED else f" {sign} " for sign in node.value]
            return "".join(a + b for a, b in zip(args, [*signs, ""], strict=True))
        if node.kind == "call":
            pairs = zip(node.value, args[1:], strict=True)
            return f"{args[0]}({', '.join(f'{k} = {a}' if k else a for k, a in pairs)})"
        if node.kind == "literal":
            if isinstance(node.value, str):
                return f'"{node.value}"'
            return node.text if node.text.endswith("L") else _number(node.value)
        if node.kind == "unary":
            return str(node.value) + args[0]
        return f"({args[0]})" if node.kind == "group" else node.text

    def _spelt(self, text: str, node: Node) -> str:
        self._spellings.setdefault(text, self.label(node))
        return text

    def _spell_steps(self, node: Node) -> None:
        """R names the columns of ``lag(x, 1:2)`` by the whole call and then the step."""
        inner, steps = Binder(self._table, self._context, ()).timed(node)
        for k, ending in steps if len(steps) > 1 else ():
            text = f"{node.function}({self.text(inner, term=False)}{ending})"
            self._spellings[text] = f"{self.label(node)}{k}"

    def _is_index(self, node: Node) -> bool:
        return node.kind in ("name", "quoted") and node.value in self._index.names

    def _codes(self, column: Node) -> str:
        panel = arrange(self._table, self._index)[0]
        unit = column.value == self._index.unit
        name = "unit_code" if unit else "period_code"
        self.functions[name] = _Codes(panel.units if unit else panel.periods)
        return f"{name}({column.text})"

    def _slag(self, node: Node) -> str:
        given = node.arguments("x", "listw", "maxlag")
        if "listw" not in given:
            raise node.error("slag() needs its weights, as in slag(x, listw).")
        maxlag = self._value(given["maxlag"]) if "maxlag" in given else 1
        weights = up_to(self._value(given["listw"]), maxlag)
        inner = self.text(given["x"], term=False)
        if given["x"].kind not in ("name", "quoted", "call"):
            inner = f"I({inner})"
        if self._listw is not None and _same(weights, self._listw):
            return f"W({inner})"
        new = f"slag{len(self.matrices) + 1}"
        key = next((key for key, known in self.matrices.items() if _same(weights, known)), new)
        self.matrices[key] = weights
        return f"W({inner}, {key})"

    def _value(self, node: Node) -> Any:
        """One of the caller's objects, even if a column has its name."""
        if node.kind == "name" and node.value in self._context:
            return self._context[node.value]
        if node.kind == "name" and "." not in node.value:
            raise node.error(f"You have no variable {node.value!r}. Pass it in context={{...}}.")
        context = {"mat2listw": mat2listw, "nb2listw": nb2listw, **self._context}
        return Binder(self._table, context, ()).setting(node)


def _joins_terms(node: Node) -> bool:
    return node.kind in ("chain", "group", "unary")


def _is_sum(node: Node) -> bool:
    return node.kind == "chain" and node.value[0] in "+-"


def _is_intercept(node: Node) -> bool:
    return _is_intercept(node.args[0]) if node.kind == "unary" else node.bare.kind == "literal"


def _number(value: float) -> str:
    """The shorter of the fixed and the scientific form."""
    forms = np.format_float_positional, np.format_float_scientific
    return min((form(float(value), trim="-") for form in forms), key=len)


def _same(a: Weights, b: Weights) -> bool:
    alike = a.labelled == b.labelled and a.ids.equals(b.ids)
    return a is b or (alike and not (a.sparse != b.sparse).nnz)
