"""Common factors among the effects: ``csa()`` and ``factors()``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from spatialpanel.formula.effects import COMMON
from spatialpanel.formula.expr import Term, shifted, term_key, wrap
from spatialpanel.formula.limits import MAX_LAG, MAX_TERMS
from spatialpanel.formula.syntax import Node
from spatialpanel.formula.terms import Expander


@dataclass(frozen=True, eq=False)
class CommonTerms:
    """One call of ``csa()`` or ``factors()``."""

    node: Node
    averaged: bool
    terms: tuple[Term, ...] = ()  #: what is averaged, lags included
    count: int | None = None  #: the r of ``factors(r)``


def read_common(
    part: Node | None,
    expander: Expander,
    regressors: list[Term],
    dynamic: list[Term],
    periods: Callable[[], int],
) -> CommonTerms | None:
    """``dynamic`` are those of the ``regressors`` that are made from the response's past."""
    calls = [] if part is None else [c for c in part.bare.joined_by("+") if c.function in COMMON]
    if not calls:
        return None
    if len(calls) > 1:
        raise calls[1].error(
            "A model has one kind of common factors. Keep one factors(r), or list all averages "
            "in one csa()."
        )
    (call,) = calls
    setting = "lags" if call.function == "csa" else "r"
    given: list[Node] = []
    number = None
    for keyword, node in zip(call.value, call.args[1:], strict=True):
        if keyword is None and call.function == "csa":
            given.append(node)
        elif keyword in (None, setting) and number is None:
            number = _count(node, expander)
        else:
            raise node.error(f"{call.function}() has one setting, {setting}.")
    if call.function == "factors":
        return CommonTerms(call, False, count=number)
    if given:
        terms, past = [term for node in given for term in _expanded(node, expander)], []
    else:
        terms = [(expander.response,), *(_base(t) for t in regressors if t not in dynamic)]
        past = [_base(term) for term in dynamic]
        if number is None and dynamic:
            number = int(periods() ** (1 / 3) + 1e-9)  # Chudik and Pesaran (2015)
    if not terms or len(terms) * (number or 0) > MAX_TERMS:
        raise call.error(f"csa() must hold between 1 and {MAX_TERMS:,} terms.")
    lagged = [_lagged(term, k, call) for k in range(1, (number or 0) + 1) for term in terms]
    distinct: dict[frozenset[str], Term] = {}
    for term in terms + past + lagged:
        distinct.setdefault(term_key(term), term)
    return CommonTerms(call, True, tuple(distinct.values()))


def _count(node: Node, expander: Expander) -> int:
    value = expander.binder.setting(node)
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= MAX_LAG:
        raise node.error(f"This must be a whole number from 0 to {MAX_LAG:,}.")
    return int(value)


def _expanded(node: Node, expander: Expander) -> list[Term]:
    if expander.is_response(node):
        return [(expander.response,)]
    return list(expander.expand(node).values())


def _base(term: Term) -> Term:
    """x for W(x): the two have nearly the same average, and each average costs a period."""
    while len(term) == 1 and term[0].op == "W":
        term = term[0].args
    return term


def _lagged(term: Term, k: int, node: Node) -> Term:
    ending = f", {k}" if k > 1 else ""
    return tuple(
        wrap("W", factor.value, _lagged(factor.args, k, node), node)
        if factor.op == "W"
        else shifted(factor, k, node, f"lag({factor.text}{ending})")
        for factor in term
    )
