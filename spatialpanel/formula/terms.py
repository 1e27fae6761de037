"""The algebra of terms: ``+``, ``-``, ``:``, ``*``, ``/``, ``^`` and ``.``, as in R."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from spatialpanel.formula.bind import TIME_FUNCTIONS, Binder, in_time
from spatialpanel.formula.expr import WRAPPERS, Expr, Term, term_key, wrap
from spatialpanel.formula.limits import MAX_FACTORS, MAX_TERMS
from spatialpanel.formula.syntax import Node

#: Distinct terms in the order of the formula, each under its `term_key`.
Terms = dict[frozenset[str], Term]


class Expander:
    """Expands one part of a formula, and notes whether that leaves it an intercept."""

    def __init__(self, binder: Binder, response: Expr, dot: Sequence[str]) -> None:
        self.binder, self.response, self.dot = binder, response, dot
        self.intercept = True

    def expand(self, node: Node, top: bool = False) -> Terms:
        """``top`` is true within sums and brackets alone, where 0 and 1 may stand."""
        node = node.bare
        if node.kind == "unary" and node.value in "+-":
            return self.sum([(node.value, node.args[0])], top)
        if node.kind == "chain" and node.value[0] in "+-":
            return self.sum(zip(("+", *node.value), node.args, strict=True), top)
        if node.kind == "literal" and top and node.value in (0, 1):
            return self.sum([("+", node)], top)
        if node.kind == "chain" and node.value[0] == "^":
            return self.power(node)
        if node.kind == "chain" and set(node.value) <= {"*", "/", ":", "%in%"}:
            return self.product(node)
        if node.kind in ("chain", "unary", "literal"):
            raise node.error(
                "This is not a term. Put a calculation inside I(), as in I(2 * x) or I(x > 0), "
                "and a column's name in backticks if it needs quoting."
            )
        if node.kind == "name" and node.value == ".":
            return _collect(((Expr("data", name, (), node, name),) for name in self.dot), node)
        if node.function in WRAPPERS:
            return self.wrapped(node)
        if node.function in TIME_FUNCTIONS:
            return self.timed(node)
        return _collect([(self.binder.variable(node),)], node)

    def sum(self, signed: Iterable[tuple[str, Node]], top: bool) -> Terms:
        terms: Terms = {}
        for sign, node in signed:
            while node.kind == "unary" and node.value in "+-":
                sign, node = "+" if sign == node.value else "-", node.args[0]
            if top and node.bare.kind == "literal" and node.bare.value in (0, 1):
                self.intercept = (sign == "+") == (node.bare.value == 1)
                continue
            for key, term in self.expand(node, top and sign == "+").items():
                if sign == "+":
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
            _check_count(len(terms), node)
        return terms

    def product(self, node: Node) -> Terms:
        left = self.expand(node.args[0])
        for sign, arg in zip(node.value, node.args[1:], strict=True):
            right = self.expand(arg)
            if sign == ":":
                left = _cross(left, right, node)
            elif sign == "%in%":
                left = _cross(left, _merged(right, node), node)
            elif sign == "/":
                left = _collect(
                    [*left.values(), *_cross(_merged(left, node), right, node).values()], node
                )
            else:
                every = [*left.values(), *right.values(), *_cross(left, right, node).values()]
                left = _collect(sorted(every, key=len), node)
        return left

    def power(self, node: Node) -> Terms:
        base, order = self.expand(node.args[0]), node.args[1].bare
        if len(base) == 1 and node.args[0].bare.text != ".":
            raise node.error(
                f"Among terms ^ makes interactions, so this would be plain {node.args[0].text}. "
                f"For a power, write I({node.text})."
            )
        if order.kind != "literal" or not isinstance(order.value, int) or order.value < 1:
            raise order.error("The order of interactions must be a whole number, as in (a + b)^2.")
        terms = base
        for _ in range(min(order.value, len(base)) - 1):
            crossed = _cross(terms, base, node)
            terms = _collect(sorted([*terms.values(), *crossed.values()], key=len), node)
        return terms

    def is_response(self, node: Node) -> bool:
        """Whether this is spelt as the response is, and so is a calculation, not terms."""
        return "".join(node.bare.text.split()) == "".join(self.response.node.bare.text.split())

    def wrapped(self, node: Node) -> Terms:
        inner, matrix = self.binder.wrapped(node)
        if self.is_response(inner):
            terms: Iterable[Term] = [(self.binder.variable(inner),)]  # y/pop ~ W(y/pop)
        else:
            terms = self.expand(inner).values()
        if not terms:
            raise node.error("This holds no terms.")
        return _collect(((wrap(str(node.function), matrix, t, node),) for t in terms), node)

    def timed(self, node: Node) -> Terms:
        """As in plm, ``lag(a + b)`` lags the sum; ``lag(W(a + b))`` and ``lag(x, 1:2)`` expand."""
        inner, steps = self.binder.timed(node)
        if inner.bare.function in ("W", *TIME_FUNCTIONS):
            exprs = [term[0] for term in self.expand(inner).values()]
        else:
            exprs = [self.binder.variable(inner)]
        _check_count(len(exprs) * len(steps), node)
        alone = len(exprs) * len(steps) == 1
        return _collect(((in_time(e, node, *step, alone),) for e in exprs for step in steps), node)


def _check_count(count: int, node: Node) -> None:
    if count > MAX_TERMS:
        raise node.error(f"The formula expands to more than the limit of {MAX_TERMS:,} terms.")


def _collect(terms: Iterable[Term], node: Node) -> Terms:
    out: Terms = {}
    for term in terms:
        if len(term) > MAX_FACTORS:
            raise node.error(f"An interaction has more than the limit of {MAX_FACTORS} variables.")
        out.setdefault(term_key(term), term)
        _check_count(len(out), node)
    return out


def _joined(factors: Iterable[Expr]) -> Term:
    return tuple({factor.key: factor for factor in factors}.values())


def _merged(terms: Terms, node: Node) -> Terms:
    factors = _joined(factor for term in terms.values() for factor in term)
    return _collect([factors] if factors else [], node)


def _cross(left: Terms, right: Terms, node: Node) -> Terms:
    _check_count(len(left) * len(right) // MAX_FACTORS, node)
    return _collect((_joined(a + b) for a in left.values() for b in right.values()), node)
