"""One compiled formula with its spatial terms switched on and off, on the same rows.

Terms are added to and taken from the parsed formula, and the columns are coded from those. So
dummies and interactions are lagged as ``W(...)`` lags them, and impacts and predictions work.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from spatialpanel.errors import DroppedWarning, listing, warn
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.sample import estimable
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.columns import fill, plan_columns
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.formula.expr import Expr, Term, term_text, wrap
from spatialpanel.formula.model import is_dynamic
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.formula.syntax import Node, parse


def without_and_with(design: Design) -> tuple[Design, Design | None]:
    """The design without Durbin terms, and with them unless there can be none.

    They are the terms that hold a ``W()``; or, if none does, the lags of all the regressors.
    Terms made from the response's past stay as they are in both.
    """
    model = _stored(design).model
    static = [term for term in model.regressors if not is_dynamic(term, model.response)]
    written = [term for term in static if any(e.op == "W" for f in term for e in f.walk())]
    if written:
        return _with_terms(design, [t for t in model.regressors if t not in written]), design
    return design, _with_lags(design, static)


def with_lag(design: Design, lag: bool, error: bool) -> Design:
    """The design with or without W(y), for a model with or without spatial errors."""
    stored = _stored(design)
    model, random = replace(stored.model, spatial_lag=lag), design.random
    if not error:  # Effects that share the errors' process are plain ones at rho = 0.
        random = tuple(replace(e, spatial="none") if e.spatial == "same" else e for e in random)
        effects = (replace(e, spatial="none") if e.spatial == "same" else e for e in model.effects)
        model = replace(model, effects=tuple(effects))
    formula = _spelt(design, lag, error)
    recipe = replace(stored, model=replace(model, formula=formula))
    return replace(design, formula=formula, spatial_lag=lag, random=random, recipe=recipe)


def _stored(design: Design) -> StoredFormula:
    assert isinstance(design.recipe, StoredFormula)
    return design.recipe


def _with_lags(design: Design, terms: Sequence[Term]) -> Design | None:
    """Add the lag of each term, unless it adds nothing, as that of a period's dummy does."""
    own = _stored(design).model.regressors
    lags: list[Term] = [(wrap("W", MAIN, term, term[0].node),) for term in terms]
    fixed, left_out = FixedEffects(design.fixed, design.panel, design.row_weights), []
    while True:
        durbin = _with_terms(design, [*own, *lags])
        kept = set(estimable(durbin.X, fixed))
        redundant = {c.term for j, c in enumerate(durbin.columns) if j not in kept}
        # One at a time, since the coding of a term's dummies depends on the other terms.
        first = next((lag for lag in lags if term_text(lag) in redundant), None)
        if first is None:
            break
        lags.remove(first)
        left_out.append(term_text(first))
    if left_out:
        note = (
            f"Left {listing(left_out)} out of the Durbin terms, as collinear with the other "
            "regressors or the effects."
        )
        warn(note, DroppedWarning)
        durbin = replace(durbin, notes=(*durbin.notes, note))
    return durbin if lags else None


def _with_terms(design: Design, terms: Sequence[Term]) -> Design:
    stored = _stored(design)
    model = replace(stored.model, regressors=tuple(terms))
    coder = Coder(
        stored.sample, stored.learned, stored.assembled.keep, design.panel, design.weights
    )
    plan = plan_columns(model, coder)
    X, columns, _ = fill(plan.regressors, plan.intercept, model, coder)
    assembled = replace(stored.assembled, plan=plan, columns=columns)
    recipe = replace(stored, model=model, assembled=assembled)
    return replace(design, X=X, columns=columns, recipe=recipe)


def _spelt(design: Design, lag: bool, error: bool) -> str:
    """The variant's formula, for its summary. Nothing is computed from this text."""
    model, parts = _stored(design).model, parse(design.formula)
    terms = ["0"] * (not model.intercept) + [f"W({parts.response.text})"] * lag
    terms += [":".join(map(_source, term)) for term in model.regressors]
    formula = f"{parts.response.text} ~ {' + '.join(terms) or '1'}"
    if parts.effects is None:
        return formula
    calls = parts.effects.bare.joined_by("+")
    return f"{formula} | {' + '.join(c.text if error else _unshared(c) for c in calls)}"


def _unshared(call: Node) -> str:
    """An effect's text without ``spatial="same"``."""
    given = call.args[1:]
    others = [node.text for node in given if (node.kind, node.value) != ("literal", "same")]
    return call.text if len(others) == len(given) else f"re({', '.join(others)})"


def _source(factor: Expr) -> str:
    """A factor's text, with the backticks that its column's name goes without."""
    if factor.op in ("W", "between"):
        return factor.wrap_name(":".join(map(_source, factor.args)))
    plain = factor.op == "data" and factor.text == factor.value
    odd = plain and not factor.text.replace(".", "_").isidentifier()
    return f"`{factor.text}`" if odd else factor.text
