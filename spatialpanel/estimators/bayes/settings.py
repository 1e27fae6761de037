"""``Bayes``: the settings of Markov chain Monte Carlo."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from numbers import Integral, Real
from typing import Any

from spatialpanel.errors import ModelError, check_option
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.linalg.memory import memory_limit


@dataclass(frozen=True, kw_only=True)
class Bayes(Method):
    """Draw from the posterior; ``method="bayes"`` stands for ``Bayes()``.

    Parameters
    ----------
    draws, burn_in
        The draws that each chain keeps, and those that it discards first.
    chains
        The number of chains. Each has its own stream from ``fit``'s ``seed``.
    innovations
        The innovations' distribution: ``"normal"``; ``"student"``, with estimated degrees of
        freedom; or a number above 2, for Student's t with so many.
    prior
        A mean and a standard deviation by parameter, as in ``{"x": (0.5, 0.1)}``. The prior is
        then normal, cut to the parameter's range; for ``"sigma2"``, inverse gamma. The defaults
        are flat, and do not depend on the units of measurement.
    executor
        A ``concurrent.futures`` executor or a Dask client, to run the chains on.
    """

    draws: int = 2500
    burn_in: int = 500
    chains: int = 4
    innovations: str | float = "normal"
    prior: Any = None  #: kept as a tuple of (name, (mean, deviation))
    executor: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("burn_in", 0), ("chains", 1)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
                raise ModelError(f"{name}={value!r} must be a whole number, at least {least}.")
            object.__setattr__(self, name, int(value))
        if isinstance(self.innovations, str):
            check_option("innovations", self.innovations, ("normal", "student"))
        elif _is_number(self.innovations) and self.innovations > 2:
            object.__setattr__(self, "innovations", float(self.innovations))
        else:
            raise ModelError(
                f"innovations={self.innovations!r} must be 'normal', 'student', or degrees of "
                "freedom above 2, so that the errors have a variance."
            )
        object.__setattr__(self, "prior", _checked(self.prior))

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.bayes.estimate import fit_posterior

        if type(vcov) is not Vcov:
            raise ModelError(
                "A posterior has no vcov to choose: leave it out. For outliers or unequal "
                "variances, see Bayes(innovations='student')."
            )
        needed = 32 * self.chains * (self.draws + self.burn_in) * (len(model.parameters) + 2)
        if needed > memory_limit():
            raise ModelError(
                f"{self.chains:,} chains of {self.draws + self.burn_in:,} draws need about "
                f"{needed / 2**30:.1f} GB, which is more than is available. Use fewer."
            )
        counts = self.chains, self.burn_in, self.draws
        return fit_posterior(model, dict(self.prior), self.innovations, *counts, self.executor)

    def fit(self, model: Model, vcov: Vcov) -> Estimate:
        """An executor does not pickle, and may be shut down before the result is fitted again."""
        again = partial(replace(self, executor=None).fit, vcov=vcov)
        return replace(super().fit(model, vcov), again=again)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and -inf < float(value) < inf


def _checked(prior: Any) -> tuple[tuple[str, tuple[float, float]], ...]:
    pairs = tuple(prior.items()) if isinstance(prior, Mapping) else () if prior is None else prior
    if not isinstance(pairs, tuple) or not all(
        isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], str) for pair in pairs
    ):
        raise ModelError("prior must map names to a mean and an s.d., as in {'x': (0.5, 0.1)}.")
    for name, value in pairs:
        numbers = (
            isinstance(value, tuple | list) and len(value) == 2 and all(map(_is_number, value))
        )
        if not numbers or not 1e-150 < value[1] < 1e150 or (name == "sigma2" and value[0] <= 0):
            mean = "positive mean" if name == "sigma2" else "mean"
            raise ModelError(
                f"The prior for {name!r} is {value!r}, but must be a finite {mean} and a positive "
                "standard deviation, as in (0.5, 0.1)."
            )
        least = abs(value[0]) * (1e-5 if name == "sigma2" else 1e-10)
        if value[1] < least:
            raise ModelError(
                f"The prior for {name!r} is too tight to sample from without rounding errors. Give "
                f"it a standard deviation of at least {least:.3g}."
            )
    return tuple((name, (float(mean), float(spread))) for name, (mean, spread) in pairs)
