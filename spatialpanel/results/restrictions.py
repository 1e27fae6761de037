"""Linear restrictions written with the parameters' names, as in ``"log(pc) + log(emp) = 1"``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing, suggestion

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MAX_DEPTH = 50


def parse_restrictions(text: str, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q of Rθ = q. Commas separate restrictions, and one without ``=`` equals zero."""
    rows = np.array(_Parser(text, names).restrictions())
    return rows[:, :-1], -rows[:, -1]


class _Parser:
    """Recursive descent on affine forms: a coefficient for each name, then a constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names, self.at, self.depth = text, names, 0, 0
        # Names hold brackets, signs and commas, so they are matched whole, the longest first.
        self.patterns = [
            (j, re.compile(r"\s*".join(map(re.escape, "".join(name.split()))) + r"(?![\w.(\[:])"))
            for j, name in sorted(enumerate(names), key=lambda pair: -len(pair[1]))
        ]

    def restrictions(self) -> list[Floats]:
        rows: list[Floats] = []
        while True:
            sides = [self.sum()]
            while self.take("==", "="):
                sides.append(self.sum())
            rows += [a - b for a, b in pairwise(sides)] or sides
            if not self.take(",", ";"):
                break
        if self.at < len(self.text):
            raise self.error("Expected an operator, '=' or ','.")
        return rows

    def sum(self) -> Floats:
        total = self.product()
        while sign := self.take("+", "-"):
            total = total + self.product() * (1 if sign == "+" else -1)
        return total

    def product(self) -> Floats:
        value = self.atom()
        while operator := self.take("*", "/"):
            other = self.atom()
            if operator == "*" and not value[:-1].any():
                value, other = other, value
            if other[:-1].any() or (operator == "/" and other[-1] == 0):
                raise self.error("Restrictions must be linear in the parameters.")
            value = value * other[-1] if operator == "*" else value / other[-1]
        return value

    def atom(self) -> Floats:
        sign = 1.0
        while found := self.take("+", "-"):
            sign *= 1 if found == "+" else -1
        form = np.zeros(len(self.names) + 1)
        for j, pattern in self.patterns:
            if match := pattern.match(self.text, self.at):
                self.at, form[j] = match.end(), sign
                return form
        if match := re.compile(_NUMBER).match(self.text, self.at):
            self.at, form[-1] = match.end(), sign * float(match.group())
            return form
        if self.depth < _MAX_DEPTH and self.take("("):
            self.depth += 1
            form = self.sum()
            self.depth -= 1
            if not self.take(")"):
                raise self.error("Expected ')'.")
            return sign * form
        word = re.split(r"[\s=,;+*/-]", self.text[self.at :])[0]
        raise self.error(
            f"Expected a number or one of the parameters {listing(self.names, 20)}."
            + suggestion(word, self.names)
        )

    def take(self, *symbols: str) -> str:
        self.at = len(self.text) - len(self.text[self.at :].lstrip())
        symbol = next((s for s in symbols if self.text.startswith(s, self.at)), "")
        self.at += len(symbol)
        return symbol

    def error(self, message: str) -> ModelError:
        return ModelError(f"{message}\n    {self.text}\n    {' ' * self.at}^")
