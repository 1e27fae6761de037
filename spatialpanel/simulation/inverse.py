"""From the value of a term such as ``log(y / pop)`` back to the column that it is made from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.formula import functions
from spatialpanel.formula.expr import Expr

_E = float(np.exp(1.0))


def _root(z: Floats, power: Any) -> Floats:
    return np.where(z >= 0, z ** (1.0 / power), np.nan)


#: By function and position of the unknown: that argument, from the result z and the other one.
_UNDO: dict[tuple[Any, int], Callable[..., Floats]] = {
    (np.log, 0): np.exp,
    (np.log2, 0): np.exp2,
    (np.log10, 0): functions.exp10,
    (np.log1p, 0): np.expm1,
    (functions.log, 0): lambda z, base=_E: base**z,
    (np.exp, 0): np.log,
    (np.expm1, 0): np.log1p,
    (np.sqrt, 0): lambda z: _root(z, 0.5),
    (np.power, 0): _root,
    (np.arcsinh, 0): np.sinh,
    (np.negative, 0): np.negative,
    (np.positive, 0): np.positive,
    (np.add, 0): np.subtract,
    (np.add, 1): np.subtract,
    (np.subtract, 0): np.add,
    (np.subtract, 1): lambda z, other: other - z,
    (np.multiply, 0): np.divide,
    (np.multiply, 1): np.divide,
    (np.divide, 0): np.multiply,
    (np.divide, 1): lambda z, other: other / z,
}


@dataclass(frozen=True, eq=False)
class Inverse:
    """An expression, solved for the current value of its first column."""

    text: str
    column: str
    steps: tuple[tuple[Expr, int], ...]  #: from the outside in, with the unknown's position

    @classmethod
    def of(cls, whole: Expr) -> Inverse:
        expr, steps, column = whole, [], whole.reads[0][0]
        while expr.op != "data":
            holders = [j for j, arg in enumerate(expr.args) if (column, 0) in arg.reads]
            if expr.op != "pointwise" or len(holders) != 1 or (expr.value, holders[0]) not in _UNDO:
                raise ModelError(
                    f"{whole.text} cannot be solved for {column!r}, so no values of that column "
                    "can be drawn. Give the term a column of its own, and use that in the formula."
                )
            steps.append((expr, holders[0]))
            expr = expr.args[holders[0]]
        return cls(whole.text, column, tuple(steps))

    @property
    def others(self) -> list[Expr]:
        """The expressions whose values it needs."""
        return [arg for expr, at in self.steps for j, arg in enumerate(expr.args) if j != at]

    def __call__(self, values: Floats, evaluate: Callable[[Expr], Any]) -> Floats:
        found = values
        with np.errstate(all="ignore"):
            for expr, at in self.steps:
                others = [evaluate(arg) for j, arg in enumerate(expr.args) if j != at]
                found = _UNDO[expr.value, at](found, *others)
        if not (good := np.isfinite(found)).all():
            raise ModelError(
                f"The model gave {self.text} = {values[~good][0]:.4g}, which no finite value of "
                f"{self.column!r} gives. Choose parameters that keep it in range."
            )
        return found
