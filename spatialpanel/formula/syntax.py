"""Formula text to a syntax tree whose nodes keep their place in the text.

One grammar serves terms and the arithmetic inside calls, as in R, and it has R's precedence:
``-x^2`` is ``-(x^2)`` and ``x > 0 & z > 0`` needs no brackets. Python's spellings are accepted
beside R's. Nothing here looks at data, and no text is ever passed to ``eval``.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from spatialpanel.errors import FormulaError
from spatialpanel.formula.limits import MAX_DEPTH, MAX_LENGTH

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:[^\W\d]|\.)[\w.\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e]*)
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<sign>%in%|%/%|%%|\*\*|//|[<>=!]=|[-+*/^:~|&!<>=%,$()\[\]{}])""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "%": "%%", "//": "%/%"}
_LEVELS = ["|", "&", "!", "== != < <= > >=", "+ -", "* / %% %/%", "%in%", ":", "sign", "^"]
_LEVEL = {sign: k for k, signs in enumerate(_LEVELS) for sign in signs.split()}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True, eq=False)
class Node:
    """One piece of a formula.

    ``kind`` and ``value`` are: ``name`` or ``quoted`` (in backticks) and the name; ``literal`` and
    a number or string; ``chain`` and the signs between the ``args``; ``unary`` and the sign;
    ``call`` and each argument's keyword or None, with the function as ``args[0]``; ``attribute``
    and its name; or ``item``, ``list``, ``group`` or ``braces``.
    """

    kind: str
    value: Any
    args: tuple[Node, ...]
    start: int
    end: int
    formula: str = field(repr=False)

    @property
    def text(self) -> str:
        text = self.formula[self.start : self.end]
        return " ".join(text.split()) if "\n" in text else text

    @property
    def function(self) -> str | None:
        """The name of the function, if this is a call of a plain name."""
        return self.args[0].value if self.kind == "call" and self.args[0].kind == "name" else None

    @property
    def bare(self) -> Node:
        """This node without the brackets around it."""
        return self.args[0].bare if self.kind == "group" else self

    def joined_by(self, sign: str) -> tuple[Node, ...]:
        """The operands of ``a sign b sign c``; this node alone if it is anything else."""
        return self.args if self.kind == "chain" and set(self.value) == {sign} else (self,)

    def arguments(self, *names: str) -> dict[str, Node]:
        """A call's arguments under ``names``, of which the first is required."""
        found: dict[str, Node] = {}
        for k, (keyword, node) in enumerate(zip(self.value, self.args[1:], strict=True)):
            name = keyword or (names[k] if k < len(names) else "")
            if name not in names or name in found:
                raise node.error(f"{self.function}() takes the arguments {', '.join(names)}.")
            found[name] = node
        if names[0] not in found:
            raise self.error(f"{self.function}() needs an argument, as in {self.function}(x).")
        return found

    def error(self, message: str) -> FormulaError:
        return point_at(self.formula, self.start, self.end, message)


@dataclass(frozen=True, eq=False)
class Formula:
    """``response ~ regressors [| effects] [| endogenous ~ instruments]``."""

    response: Node
    regressors: Node
    effects: Node | None
    endogenous: Node | None
    instruments: Node | None


def point_at(formula: str, start: int, end: int, message: str) -> FormulaError:
    """An error that shows the formula with carets under ``formula[start:end]``."""
    first, last = max(start - 60, 0), min(end, start + 60)
    before = "..." * (first > 0) + formula[first:start]
    line = before + formula[start : last + 30] + "..." * (last + 30 < len(formula))
    line = "".join(character if character.isprintable() else " " for character in line)
    return FormulaError(
        f"{message}\n    {line}\n    {' ' * len(before)}{'^' * max(last - start, 1)}"
    )


def parse(formula: str) -> Formula:
    """The parts of a formula as syntax trees."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x + W(x)', not {type(formula).__name__}."
        )
    if len(formula) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Write . for all other columns, or fe() in place of dummies."
        )
    return _parse(formula)


@lru_cache(maxsize=128)
def _parse(formula: str) -> Formula:
    return _Parser(formula).parts()


def _tokens(formula: str) -> list[_Token]:
    tokens, at = [], 0
    while at < len(formula):
        found = _TOKEN.match(formula, at)
        if found is None:
            problem = (
                f"This {formula[at]} is not closed, or holds nothing."
                if formula[at] in "`'\""
                else f"A formula cannot hold {formula[at]!r}. If it is part of a column's name, "
                "put the name in backticks."
            )
            raise point_at(formula, at, at + 1, problem)
        if found.lastgroup != "space":
            text = _SPELLINGS.get(found[0], found[0])
            tokens.append(_Token(str(found.lastgroup), text, at, found.end()))
        at = found.end()
    return [*tokens, _Token("end", "", at, at)]


class _Parser:
    """Precedence climbing. A run of operators of one level is one node, so long sums are flat."""

    def __init__(self, formula: str) -> None:
        self.formula, self.tokens, self.at, self.depth = formula, _tokens(formula), 0, 0

    def parts(self) -> Formula:
        if not any(token.text == "~" for token in self.tokens):
            equals = next((token for token in self.tokens if token.text == "="), self.next)
            raise self.error("A formula needs a ~, as in 'y ~ x1 + x2'.", equals)
        if self.next.text == "~":
            raise self.error("The response is missing before the ~.")
        response = self.part()
        if not self.accept("~"):
            raise self.unexpected()
        regressors = self.part()
        effects = endogenous = instruments = None
        while endogenous is None and self.accept("|"):
            part = self.part()
            if self.accept("~"):
                endogenous, instruments = part, self.part()
            elif effects is None:
                effects = part
            else:
                raise part.error(
                    "A third part must be 'endogenous ~ instruments'. Join effects with +."
                )
        if self.next.kind != "end":
            raise self.unexpected()
        return Formula(response, regressors, effects, endogenous, instruments)

    def part(self) -> Node:
        return self.expression(_LEVEL["|"] + 1)

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def accept(self, sign: str) -> bool:
        found = self.next.text == sign
        self.at += found
        return found

    def node(self, kind: str, value: Any, args: list[Node], start: int) -> Node:
        return Node(kind, value, tuple(args), start, self.tokens[self.at - 1].end, self.formula)

    def error(self, message: str, token: _Token | None = None) -> FormulaError:
        token = token or self.next
        return point_at(self.formula, token.start, token.end, message)

    def unexpected(self) -> FormulaError:
        token = self.next
        if token.text in _CLOSING.values():
            return self.error(f"This {token.text} has no opening bracket to match.")
        if token.text in ("~", "|"):
            return self.error(
                f"This {token.text} is out of place. A formula is 'response ~ regressors | "
                "effects | endogenous ~ instruments'."
            )
        if token.kind == "sign" and token.text not in _CLOSING:
            return self.error(f"This {token.text} is out of place.")
        return self.error(
            "An operator such as + is missing here. If a column's name has spaces or begins with "
            "a digit, put it in backticks."
        )

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.error(f"The formula is nested more deeply than the limit of {MAX_DEPTH}.")

    def binary_level(self) -> int:
        token = self.next
        return _LEVEL.get(token.text, -1) if token.kind == "sign" and token.text != "!" else -1

    def expression(self, lowest: int = 0) -> Node:
        depth = self.depth
        self.deeper()
        left = self.operand()
        while (level := self.binary_level()) >= lowest:
            signs, operands = [], [left]
            while self.binary_level() == level:
                signs.append(self.next.text)
                self.at += 1
                operands.append(self.expression(level + (signs[-1] != "^")))
            left = self.node("chain", tuple(signs), operands, left.start)
        self.depth = depth
        return left

    def operand(self) -> Node:
        token = self.next
        if token.text in ("+", "-", "!") or (token.text == "~" and self.depth > 1):
            self.at += 1
            inner = self.expression(_LEVEL["!" if token.text == "!" else "sign"])
            return self.node("unary", token.text.replace("~", "!"), [inner], token.start)
        node = self.atom()
        while True:
            token = self.next
            if self.accept("("):
                keywords, values = self.listed(token, keywords=True)
                node = self.node("call", tuple(keywords), [node, *values], node.start)
            elif self.accept("["):
                node = self.node("item", None, [node, self.enclosed(token)], node.start)
            elif token.kind == "name" and token.text[0] == "." and token.start == node.end:
                self.at += 1
                node = self.node("attribute", token.text[1:], [node], node.start)
            elif token.text == "$" and self.tokens[self.at + 1].kind == "name":
                self.at += 1
                name = self.atom()
                key = self.node("literal", name.value, [], name.start)
                node = self.node("item", None, [node, key], node.start)
            else:
                return node
            self.deeper()

    def atom(self) -> Node:
        token = self.next
        if token.kind == "end" or (token.kind == "sign" and token.text not in _CLOSING):
            raise self.error(
                f"A term is missing {'before this ' + token.text if token.text else 'at the end'}."
            )
        self.at += 1
        if token.text == "{":
            return self.node("braces", None, [self.enclosed(token)], token.start)
        if token.kind == "sign":
            values = self.listed(token, keywords=False)[1]
            single = token.text == "(" and len(values) == 1 and self.tokens[self.at - 2].text != ","
            return self.node("group" if single else "list", None, values, token.start)
        if token.kind == "number":
            digits = token.text.rstrip("L")
            number = int(digits) if digits.isdigit() and len(digits) < 19 else float(digits)
            return self.node("literal", number, [], token.start)
        if token.kind == "string":
            text = re.sub(r"\\([\\'\"])", r"\1", token.text[1:-1])
            return self.node("literal", text, [], token.start)
        return self.node(token.kind, token.text.strip("`"), [], token.start)

    def enclosed(self, opening: _Token) -> Node:
        inner = self.expression()
        self.close(opening)
        return inner

    def listed(self, opening: _Token, keywords: bool) -> tuple[list[str | None], list[Node]]:
        names: list[str | None] = []
        values = []
        while self.next.text != _CLOSING[opening.text] and self.next.kind != "end":
            named = keywords and self.next.kind == "name" and self.tokens[self.at + 1].text == "="
            if named and self.next.text in names:
                raise self.error(f"The argument {self.next.text} is given twice.")
            names.append(self.next.text if named else None)
            self.at += 2 * named
            values.append(self.expression())
            if not self.accept(","):
                break
        self.close(opening)
        return names, values

    def close(self, opening: _Token) -> None:
        if not self.accept(_CLOSING[opening.text]):
            if self.next.text in ("", "~", *_CLOSING.values()):
                raise self.error(f"This {opening.text} is never closed.", opening)
            raise self.unexpected()
