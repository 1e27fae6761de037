"""Which decay each spatial lag takes, and the design that given decays make."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.lags.links import Links, find_links
from spatialpanel.estimators.lags.settings import EstimatedWeights
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula.columns import Run
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.formula.expr import term_text
from spatialpanel.formula.recipe import StoredFormula

#: The users of W that are no regressors, under the names of their coefficients.
RESPONSE, ERRORS = "lambda", "rho"


@dataclass(frozen=True, eq=False)
class Decays:
    """``lay`` takes a design whose W is ``Deferred``."""

    links: Links
    parameters: tuple[Parameter, ...]
    users: tuple[str, ...]  #: of W: ``RESPONSE``, the terms inside W(), ``ERRORS``
    column_users: tuple[str | None, ...]  #: for each column of X

    def slot(self, user: str | None) -> int | None:
        """The position of a user's decay; None if it has none."""
        if user not in self.users:
            return None
        return self.users.index(user) if len(self.parameters) > 1 else 0

    def lay(self, design: Design, decays: Floats) -> Design:
        links = self.links
        links = links if design.panel is links.panel else replace(links, panel=design.panel)
        matrices = [links.over_rows(decay) for decay in decays]
        keys = [f"at {parameter.name}" for parameter in self.parameters]
        keys[self.slot(RESPONSE) or 0] = MAIN
        X, columns = design.X.copy(order="F"), list(design.columns)
        for j, slot in enumerate(map(self.slot, self.column_users)):
            if slot is not None:
                chain = columns[j].spatial
                for _ in range(chain.count(MAIN)):
                    X[:, j] = matrices[slot].lag(X[:, j])
                own = tuple(keys[slot] if key == MAIN else key for key in chain)
                columns[j] = replace(columns[j], spatial=own)
        second = design.error_weights
        if second is design.weights[MAIN]:
            second = matrices[self.slot(ERRORS) or 0]
        weights = {**design.weights, **dict(zip(keys, matrices, strict=True))}
        return replace(design, X=X, columns=tuple(columns), weights=weights, error_weights=second)


def find_decays(settings: EstimatedWeights, design: Design, error: ErrorSpec) -> Decays:
    _check_terms(design)
    shared = design.error_weights is design.weights[MAIN]
    if shared and any(effect.spatial == "own" for effect in design.random):
        raise ModelError(
            "Effects with spatial='own' need weights that are given. Pass W_error, or use "
            "spatial='same'."
        )
    users, column_users = users_of_weights(design, shared and isinstance(error.spatial, str))
    if not users:
        raise ModelError(
            "Nothing in the model uses the estimated weights. Add a term such as "
            f"W({design.response}), or pass error='sar'."
        )
    form = "distance^-{}" if settings.kind == "inverse" else "exp(-{} distance)"
    named = {"decay": "the weights"}
    if settings.separate:
        places = {RESPONSE: "the response's weights", ERRORS: "the errors' weights"}
        named = {f"decay_{user}": places.get(user, f"the weights of {user}") for user in users}
    parameters = tuple(
        Parameter(name, "lag", f"{what} fall as {form.format(name)}")
        for name, what in named.items()
    )
    return Decays(find_links(settings, design), parameters, users, column_users)


def users_of_weights(
    design: Design, in_errors: bool
) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    """What W lags in a design; and for each column, its term inside W(), or None."""
    inside = {term_text(run.term): term_text(run.split()[2]) for run in _runs(design)}
    terms = [inside[c.term] if MAIN in c.spatial else None for c in design.columns]
    terms = [f"`{term}`" if term in (RESPONSE, ERRORS) else term for term in terms]
    users = [RESPONSE] * design.spatial_lag + [*filter(None, terms)] + [ERRORS] * in_errors
    return tuple(dict.fromkeys(users)), tuple(terms)


def _runs(design: Design) -> tuple[Run, ...]:
    assert isinstance(design.recipe, StoredFormula)
    return design.recipe.assembled.plan.regressors


def _check_terms(design: Design) -> None:
    """The weights must be the last thing that is applied to a column."""
    for run in _runs(design):
        wrappers, _, base = run.split()
        last = np.array([wrapper.value == MAIN for wrapper in wrappers], dtype=int)
        within = (expr for factor in base for expr in factor.walk())
        if (np.diff(last) < 0).any() or any(e.op == "W" and e.value == MAIN for e in within):
            raise ModelError(
                f"In {term_text(run.term)}, W() is inside a product, a function or another lag. "
                "Estimated weights must be applied last, as in W(x), W(log(x)) or W(x:z)."
            )
