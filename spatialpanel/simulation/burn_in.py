"""How long a dynamic model must run before it has forgotten its start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel.errors import ModelError
from spatialpanel.estimators.dynamic.roots import Roots, largest_root, main_lag
from spatialpanel.estimators.dynamic.terms import NotLinear, dynamics
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.recursion import response_lags

#: The share of the start that may be left, and the most periods that this may take.
_LEFT, _LONGEST = 1e-6, 20_000
_WITHOUT_ROOTS = 300
_ADVICE = "Choose other parameters, or give starting values, as in start=0.0."


def settling_time(equation: Equation) -> int:
    """The periods after which a millionth of the start is left. An unstable model is refused."""
    least = max(response_lags(equation.model.design))
    if not equation.recursion.feedback.terms:
        return least
    modulus = _modulus(equation)
    if modulus is None:
        _check_forgets(replace(equation, burn_in=_WITHOUT_ROOTS))
        return least + _WITHOUT_ROOTS
    if modulus >= _LEFT ** (1 / _LONGEST):
        verdict = "is not stable" if modulus >= 1 - 1e-12 else "is too near a unit root"
        raise ModelError(
            f"The model {verdict}: its largest root has modulus {modulus:.4f}, so no burn-in "
            f"leads to a steady state. {_ADVICE}"
        )
    return least + int(np.ceil(np.log(_LEFT) / np.log(max(modulus, _LEFT))))


def _modulus(equation: Equation) -> float | None:
    """Of the largest root; None unless the model is linear, with one β and one λ."""
    model = equation.model
    if equation.beta.ndim > 1 or equation.spread.lag is not model.lag:
        return None
    try:
        terms = dynamics(model.design)
    except NotLinear:
        return None
    lag, level = main_lag(model, terms), terms.level(np.append(equation.beta, equation.spread.lam))
    return largest_root(level, [Roots(single) for single in (lag.filters if lag else ())])[0]


def _check_forgets(equation: Equation) -> None:
    """Run two starts on the same shocks, and see that they meet."""
    rng = np.random.default_rng(0)
    rights = equation.burner(equation.shocks.draw(rng), rng)(0)
    first = np.full(rights.shape[1], np.nanmean(equation.start))
    one, other = (
        equation.recursion.burn(0, values, rights, equation.by_row)[1]
        for values in (first, first + rng.uniform(0.1, 0.4, len(first)))
    )
    if np.abs(one - other).max() > 1e-4 or np.abs(one).max() > 1e8 * (1 + np.abs(rights).max()):
        raise ModelError(
            f"The model is not stable, or nearly so: after {len(rights)} periods it has not "
            f"forgotten its start. {_ADVICE}"
        )
