"""Which columns are the response's past, and the level equation that their coefficients imply.

    z_t = δ W z_t + Σ_k (τ_k I + η_k W) z_{t−k} + ...

The level z is the response itself if the model holds only the response's own lags. For a growth
response such as ``diff(y)`` or ``100 * log(y / lag(y))``, it is ``y`` or ``100 * log(y)``.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.formula.design import MAIN, Column, Design
from spatialpanel.formula.evaluate import Evaluator
from spatialpanel.formula.expr import Expr, term_text
from spatialpanel.formula.recipe import StoredFormula

#: A sum of quantities, up to a constant: the coefficient of each (quantity, lag).
Form = dict[tuple[str, int], float]

_LOGARITHMS = {np.log: 1.0, np.log2: 1 / np.log(2.0), np.log10: 1 / np.log(10.0)}
#: The operations that a logarithm turns into a sum, a difference and a multiple; and those.
_PRODUCTS, _SUMS = (np.multiply, np.divide, np.power), (np.add, np.subtract, np.multiply)


class NotLinear(ModelError):
    """The response's past enters in a way that gives no linear level equation."""


@dataclass(frozen=True, eq=False)
class Level:
    """The coefficients of the level equation; ``tau[k - 1]`` and ``eta[k - 1]`` are lag k's."""

    delta: float
    tau: Floats
    eta: Floats


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The response is Σ_k ``response[k]`` z_{t−k}, with ``response[0]`` = 1.

    Column ``columns[j]`` is Σ_k ``lags[j, k]`` z_{t−k}, times W where ``spatial[j]``.
    """

    columns: Integers
    spatial: Booleans
    lags: Floats
    response: Floats
    lam: int | None  #: the position of ``lambda`` among the parameters

    @property
    def order(self) -> int:
        """The longest lag of the level."""
        return len(self.response) - 1

    @property
    def growth(self) -> bool:
        """Whether the response holds the level's past too."""
        return bool(self.response[1:].any())

    @property
    def own(self) -> int | None:
        """In a first-order model, the column of z_{t−1}."""
        return self._first_order(~self.spatial)

    @property
    def space_time(self) -> int | None:
        """In a first-order model, the column of W z_{t−1}."""
        return self._first_order(self.spatial)

    def _first_order(self, among: Booleans) -> int | None:
        return int(self.columns[among][0]) if self.order == 1 and among.any() else None

    def gradient(self, size: int) -> Floats:
        """The constant ∂(δ, τ_1..τ_p, η_1..η_p)/∂values, for ``size`` parameters."""
        p = self.order
        out = np.zeros((1 + 2 * p, size))
        for j, spatial, lags in zip(self.columns, self.spatial, self.lags, strict=True):
            out[1 + p * spatial : 1 + p + p * spatial, j] = lags[1:]
        if self.lam is not None:
            out[0, self.lam], out[1 + p :, self.lam] = 1.0, self.response[1:]
        return out

    def level(self, values: Floats) -> Level:
        """The level equation at ``values``, which are ordered as ``Estimate.values``.

        For ``diff(y)`` this adds 1 to τ and −δ to η.
        """
        found, p = self.gradient(len(values)) @ values, self.order
        return Level(float(found[0]), found[1 : 1 + p] - self.response[1:], found[1 + p :])


def dynamics(design: Design) -> Dynamics:
    """Read the dynamic terms off the formula's tree, or raise `NotLinear` with the reason."""
    at = [j for j, column in enumerate(design.columns) if column.dynamic]
    if not at:
        raise NotLinear(f"The model has no lag of the response, such as lag({design.response}).")
    columns = [design.columns[j] for j in at]
    for column in columns:
        if column.spatial not in ((), (MAIN,)):
            raise NotLinear(
                f"{column.name} lags the response's past in space by something other than the "
                "main weights W, applied once."
            )
    if all(column.response_lag for column in columns):
        response, lags = np.ones(1), [np.eye(c.response_lag + 1)[-1] for c in columns]
    else:
        response, lags = _from_tree(design, columns)
    size = max(map(len, [response, *lags]))
    table = np.array([np.pad(row, (0, size - len(row))) for row in [response, *lags]])
    spatial = np.array([bool(column.spatial) for column in columns])
    lam = len(design.columns) if design.spatial_lag else None
    return Dynamics(np.array(at, dtype=np.int64), spatial, table[1:], table[0], lam)


def _from_tree(design: Design, columns: list[Column]) -> tuple[Floats, list[Floats]]:
    """The lag polynomials of the response and of each column."""
    recipe = design.recipe
    assert isinstance(recipe, StoredFormula)
    evaluate = Evaluator(recipe.sample, recipe.learned).value
    bases = {term_text(run.term): run.split()[2] for run in recipe.assembled.plan.regressors}
    whole = _linear(recipe.model.response, evaluate)
    newest = min((k for _, k in whole), default=0)
    level = {key: value for (key, k), value in whole.items() if k == newest}
    response, lags = _polynomial(whole, level, newest), []
    for column in columns:
        base = bases.get(column.term, ())
        found = _polynomial(_linear(base[0], evaluate), level, newest) if len(base) == 1 else None
        if response is None or found is None or found[0]:
            raise NotLinear(
                f"{column.name} is made from the past of the response, {design.response}, but is "
                "not a multiple of that past or of its level."
            )
        lags.append(found)
    assert response is not None
    # Lags of a difference, however they are spelt, make the difference itself the level.
    parts: list[Any] = [np.polynomial.polynomial.polydiv(row, response) for row in lags]
    if all(np.abs(rest).max() < 1e-12 and abs(quotient[0]) < 1e-12 for quotient, rest in parts):
        return np.ones(1), [quotient for quotient, _ in parts]
    return response, lags


def _polynomial(form: Form, level: dict[str, float], newest: int) -> Floats | None:
    """The a with ``form`` = Σ_k a_k z_{t−k}, if there is one."""
    if not form or any(key not in level or k < newest for key, k in form):
        return None
    lags = range(newest, max(k for _, k in form) + 1)
    ratios = np.array([[form.get((key, k), 0.0) / c for k in lags] for key, c in level.items()])
    return ratios[0] if np.allclose(ratios, ratios[0], rtol=1e-12, atol=0.0) else None


def _linear(root: Expr, evaluate: Callable[[Expr], object]) -> Form:
    """Expand sums, constant multiples, lags and the logarithms of products."""
    form: Form = defaultdict(float)

    def number(expr: Expr) -> float | None:
        value = None if expr.reads else evaluate(expr)
        return float(value) if isinstance(value, Real) and value else None

    def add(expr: Expr, weight: float, k: int, logged: bool) -> None:
        if not expr.reads:
            return
        if expr.op == "shift":
            return add(expr.args[0], weight, k + expr.value, logged)
        function = expr.value if expr.op == "pointwise" else None
        if not logged and function in _LOGARITHMS:
            return add(expr.args[0], weight * _LOGARITHMS[function], k, True)
        if parts := _parts(function, expr.args, logged, number):
            for part, factor in parts:
                add(part, weight * factor, k, logged)
            return
        newest = min(lag for _, lag in expr.reads)
        form[("log " if logged else "") + expr.key_at(-newest), k + newest] += weight

    add(root, 1.0, 0, False)
    return {key: value for key, value in form.items() if value}


def _parts(
    function: object, args: tuple[Expr, ...], logged: bool, number: Callable[[Expr], float | None]
) -> list[tuple[Expr, float]]:
    """One operation, or its logarithm, as a weighted sum of its arguments; empty if it is none."""
    plus, minus, times = _PRODUCTS if logged else _SUMS
    if function is plus or function is minus:
        return [(args[0], 1.0), (args[1], 1.0 if function is plus else -1.0)]
    if function is times and (factor := number(args[1])):
        return [(args[0], factor)]
    if logged:
        return []
    if function is np.multiply and (factor := number(args[0])):
        return [(args[1], factor)]
    if function is np.divide and (factor := number(args[1])):
        return [(args[0], 1 / factor)]
    if function is np.negative or function is np.positive:
        return [(args[0], 1.0 if function is np.positive else -1.0)]
    return []
