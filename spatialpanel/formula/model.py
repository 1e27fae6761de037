"""A formula with its names resolved and its terms expanded, before any row is looked at."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from spatialpanel.errors import InferenceWarning, warn
from spatialpanel.formula.bind import Binder
from spatialpanel.formula.common import CommonTerms, read_common
from spatialpanel.formula.design import MAIN
from spatialpanel.formula.effects import Effect
from spatialpanel.formula.expr import Expr, Term, term_key, term_text
from spatialpanel.formula.syntax import Formula, Node
from spatialpanel.formula.terms import Expander, Terms


@dataclass(frozen=True, eq=False)
class Model:
    """What a formula asks for."""

    formula: str
    response: Expr
    spatial_lag: bool
    intercept: bool  #: as written; fixed effects take its place
    regressors: tuple[Term, ...]  #: without W(response), with the endogenous ones
    endogenous: frozenset[frozenset[str]]  #: keys of terms
    instruments: tuple[Term, ...]  #: the excluded ones
    effects: tuple[Effect, ...]
    common: CommonTerms | None = None
    named_lags: tuple[str, ...] = ()  #: the keys in ``W(response, key)``

    @property
    def absorbs_intercept(self) -> bool:
        averaged = self.common is not None and self.common.averaged
        return averaged or any(effect.kind == "fe" for effect in self.effects)

    @property
    def averaged(self) -> tuple[Term, ...]:
        """The terms of ``csa()``."""
        return () if self.common is None else self.common.terms

    def factors(self) -> Iterator[Expr]:
        """Those of the regressors, the instruments and the averages."""
        terms = self.regressors + self.instruments + self.averaged
        return (factor for term in terms for factor in term)


def specify(
    formula: Formula,
    binder: Binder,
    effects: tuple[Effect, ...],
    reserved: Collection[str],
    periods: Callable[[], int],
) -> Model:
    """``reserved`` are the columns that ``.`` leaves out, beside the response's and effects'."""
    response = _response(formula.response, binder)
    taken = {*reserved, *response.variables, *(name for e in effects for name in e.columns)}

    def expander() -> Expander:
        return Expander(binder, response, [n for n in binder.table.columns if n not in taken])

    endogenous: Terms = {}
    instruments: Terms = {}
    if formula.endogenous is not None and formula.instruments is not None:
        endogenous = expander().expand(formula.endogenous)
        instruments = expander().expand(formula.instruments, top=True)
        taken |= {t[0].value for t in instruments.values() if len(t) == 1 and t[0].op == "data"}
    main = expander()
    regressors = main.expand(formula.regressors, top=True)
    regressors |= {key: term for key, term in endogenous.items() if key not in regressors}
    for key in instruments.keys() & endogenous.keys():
        raise instruments[key][0].node.error("An endogenous regressor cannot instrument itself.")
    excluded = [term for key, term in instruments.items() if key not in regressors]
    if formula.instruments is not None and not (excluded and endogenous):
        raise formula.instruments.error(
            "This part needs an endogenous regressor on the left, and on the right an instrument "
            "that is not among the regressors."
        )
    lagged = {key: t[0].value for key, t in regressors.items() if _is_spatial_lag(t, response)}
    terms = [term for key, term in regressors.items() if key not in lagged]
    dynamic = [term for term in terms if is_dynamic(term, response)]
    common = read_common(formula.effects, expander(), terms, dynamic, periods)
    averaged = [t for t in (common.terms if common else ()) if term_key(t) != {response.key}]
    for term in terms + excluded + averaged:
        for factor in term:
            _refuse_current_response(factor, response)
    _warn_of_undeclared(terms, endogenous)
    return Model(
        formula.response.formula,
        response,
        MAIN in lagged.values(),
        main.intercept,
        tuple(terms),
        frozenset(endogenous),
        tuple(excluded),
        effects,
        common,
        tuple(matrix for matrix in lagged.values() if matrix != MAIN),
    )


def _response(node: Node, binder: Binder) -> Expr:
    if len(node.bare.joined_by("+")) > 1:
        raise node.error(f"A model has one response. For the sum, write I({node.text}).")
    return binder.variable(node)


def _is_spatial_lag(term: Term, response: Expr) -> bool:
    lag = term[0]
    return len(term) == 1 and lag.op == "W" and term_key(lag.args) == {response.key}


def _now(response: Expr) -> tuple[int, list[str]]:
    """The response's own period, as a lag, and the columns that it takes from that period."""
    newest = min(k for _, k in response.reads)
    return newest, [name for name, k in response.reads if k == newest]


def _refuse_current_response(factor: Expr, response: Expr) -> None:
    """Refuse a factor that has all of the response's columns in the response's own period.

    Sharing some is ordinary: ``log(gsp/emp) ~ log(pc/emp)``.
    """
    newest, outcome = _now(response)
    means = [e for e in factor.walk() if e.op == "between"]  # A unit's mean spans all periods.
    current = {name for name, k in factor.reads if k <= newest}.union(*(e.variables for e in means))
    if current.issuperset(outcome):
        raise factor.node.error(
            f"{factor.text} is made from the response, {response.text}, with no lag in time, so "
            "it is endogenous and the estimates would be biased. The response may appear on the "
            f"right only as the term W({response.text}), or within lag()."
        )


def is_dynamic(term: Term, response: Expr) -> bool:
    """Whether a term uses the past of the response's first column: y in y/pop, but not pop."""
    newest, outcome = _now(response)
    return any(name == outcome[0] and k > newest for f in term for name, k in f.reads)


def response_lag(term: Term, response: Expr) -> int:
    """k if the term is exactly the response k periods ago, else 0."""
    if len(term) != 1:
        return 0
    k = min(k for _, k in term[0].reads) - _now(response)[0]
    return k if k > 0 and term[0].key == response.key_at(k) else 0


def _warn_of_undeclared(terms: list[Term], endogenous: Terms) -> None:
    declared = {t[0].key: t[0].text for t in endogenous.values() if len(t) == 1}
    for term in terms if declared else ():
        inside = [e.key for f in term for e in f.walk(stop=("shift",)) if e.key in declared]
        if inside and term_key(term) not in endogenous:
            warn(
                f"{term_text(term)} is treated as exogenous, though it is made from the endogenous "
                f"{declared[inside[0]]}. To instrument it too, list it before the second ~.",
                InferenceWarning,
            )
