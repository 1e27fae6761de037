"""Reading a Bayesian fit: its draws, its summary, and impacts from the posterior."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._extras import require
from spatialpanel._typing import Floats
from spatialpanel.display import Printable, Table, Text, numbers
from spatialpanel.errors import InferenceWarning, ModelError, check_seed, warn
from spatialpanel.estimators.bayes.estimate import Sampled
from spatialpanel.estimators.bayes.mixing import COLUMNS
from spatialpanel.estimators.dynamic.stability import Stability
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference import SIGNIFICANCE, HypothesisTest
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import Analysis, ImpactRequest, Impacts, analyse
from spatialpanel.results.prediction import NewData
from spatialpanel.results.propagation import Measure
from spatialpanel.results.reading import Reading
from spatialpanel.results.summary import Summary, correction_text

_MEANS = "Estimates are posterior means, and tidy() has the credible intervals."
_HEAVY = (
    "Some draws lie so near the edge of the stable region that their impacts are huge, and would "
    "swamp a mean. So estimates are posterior medians, and standard errors are half the width of "
    "the central 68% of the draws. Use the credible intervals of tidy()."
)
#: The ends of a 95% interval, and what lies one standard deviation either side of a normal mean.
_SHARES = (0.025, 0.158655, 0.5, 0.841345, 0.975)
#: Fewer draws than this say nothing of their tails.
_ENOUGH = 100


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Printable):
    """What ``Results.posterior`` returns."""

    #: A row for each ``chain`` and ``draw``. The columns are the fit's parameters, ``sigma2``,
    #: and ``nu`` where Student's degrees of freedom are estimated.
    draws: pd.DataFrame
    #: A row for each of those: rank-normalised split ``r_hat``, the effective sample sizes
    #: ``ess_bulk`` and ``ess_tail``, and ``mcse``, the Monte Carlo standard error of the mean.
    diagnostics: pd.DataFrame

    def to_arviz(self) -> Any:
        """An ``InferenceData``, or from ArviZ 1 on a ``DataTree``, with a variable for each
        parameter. A slash, which neither allows in a name, becomes the division sign ∕."""
        arviz = require("arviz", "arviz", "to_arviz()")
        chains, variables = self.draws.index.levshape[0], {}
        for name, column in self.draws.items():
            label = f"`{name}`" if name in self.draws.index.names else name.replace("/", "∕")
            variables[label] = column.to_numpy(copy=True).reshape(chains, -1)
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=variables)
        return arviz.from_dict({"posterior": variables})

    def _blocks(self) -> Iterator[Table]:
        chains, draws = self.draws.index.levshape
        heading = f"Posterior, from {_runs(chains, draws)}:"
        yield _table(heading, list(self.draws), self.draws.to_numpy(), self.diagnostics.to_numpy())


def _runs(chains: int, draws: int) -> str:
    return f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"


def _table(
    heading: str, names: list[str], draws: Floats, mixing: Floats, footer: tuple[str, ...] = ()
) -> Table:
    figures = [
        draws.mean(axis=0),
        draws.std(axis=0, ddof=1),
        *np.quantile(draws, [0.025, 0.975], 0),
    ]
    r_hat, sizes = [f"{v:.3f}" for v in mixing[:, 0]], mixing[:, 1:3].min(axis=1)
    columns = [*(numbers(column, 4) for column in figures), r_hat, [f"{v:.0f}" for v in sizes]]
    header = ("", "Mean", "Std. Dev.", "2.5%", "97.5%", "R-hat", "ESS")
    return Table(heading, header, tuple(zip(names, *columns, strict=True)), footer)


class _Summary(Summary):
    _estimate: Sampled

    def _blocks(self) -> Iterator[Text | Table]:
        for block in super()._blocks():
            if isinstance(block, Text) and SIGNIFICANCE in block.lines:
                yield self._rows("Innovations:", range(len(self._estimate.values), self._count))
                block = replace(block, lines=tuple(t for t in block.lines if t != SIGNIFICANCE))
            yield block

    def _table(self, heading: str, *roles: str) -> Iterator[Table]:
        if at := [j for j, p in enumerate(self._estimate.parameters) if p.role in roles]:
            yield self._rows(heading, at)

    def _rows(self, heading: str, at: Sequence[int]) -> Table:
        estimate, at = self._estimate, list(at)
        shown = [estimate.drawn[j] for j in at]
        meanings = tuple(f"{p.name}: {p.meaning}" for p in shown if p.meaning)
        names = [p.name for p in shown]
        return _table(heading, names, estimate.pooled[:, at], estimate.mixing[at], meanings)

    @property
    def _count(self) -> int:
        return len(self._estimate.drawn)

    def _fit(self) -> Iterator[str]:
        estimate, innovations = self._estimate, self._estimate.innovations
        yield (
            "Posterior means, standard deviations and 95% credible intervals, from "
            f"{_runs(*estimate.draws.shape[:2])} after a burn-in of {estimate.burn_in:,}."
        )
        yield "R-hat is rank-normalised and split; ESS is the smaller of the bulk and tail sizes."
        law = "normal" if innovations == "normal" else "Student's t"
        yield f"Errors: {law}" + (
            "" if isinstance(innovations, str) else f", {innovations:g} degrees of freedom"
        )
        if estimate.model.fixed:
            yield f"Fixed effects: {correction_text(estimate.model)}"


class _Averaged(Analysis):
    """Impacts as their posterior means, and not as the impacts at the parameters' means."""

    def table(
        self, measure: Measure, kinds: Sequence[str], within: pd.Index | None = None
    ) -> ImpactTable:
        found = super().table(measure, kinds, within)
        if found.draws is None:
            note = "These are at the parameters' posterior means, with their posterior covariance."
            return replace(found, notes=(*found.notes, note))
        low, below, median, above, high = np.quantile(found.draws, _SHARES, axis=0)
        # The ratio is 0.26 for normal draws, and 0.27 for exponential ones or Student's with ν = 3.
        reach = 0.32 * (high - low) + 1e-9 * np.abs(median).max(axis=-1, keepdims=True)
        if len(found.draws) < _ENOUGH or (found.bse.to_numpy() <= reach).all():
            means = found._like(found.draws.mean(axis=0))
            return replace(found, estimates=means, notes=(*found.notes, _MEANS))
        warn(_HEAVY, InferenceWarning)
        estimates, errors = found._like(median), found._like((above - below) / 2)
        return replace(found, estimates=estimates, bse=errors, notes=(*found.notes, _HEAVY))


class _Reading(Reading):
    estimate: Sampled

    def summary(self) -> Summary:
        return _Summary(self.estimate)

    def posterior(self) -> Posterior:
        estimate, names = self.estimate, [p.name for p in self.estimate.drawn]
        counts = map(range, estimate.draws.shape[:2])
        index = pd.MultiIndex.from_product(list(counts), names=["chain", "draw"])
        return Posterior(
            pd.DataFrame(estimate.pooled, index, names, copy=True),
            pd.DataFrame(estimate.mixing, names, list(COLUMNS), copy=True),
        )

    def impacts(self, asked: ImpactRequest) -> Impacts:
        """From all the draws; ``method="simulation"`` picks ``draws`` of them by ``seed``."""
        estimate, sample = self.estimate, self.estimate.pooled[:, : len(self.estimate.values)]
        if asked.method == "simulation":
            if not isinstance(asked.draws, int | np.integer) or not 2 <= asked.draws <= len(sample):
                raise ModelError(
                    f"draws={asked.draws!r} must be a whole number from 2 to the posterior's "
                    f"{len(sample):,}. Leave out method= to use them all."
                )
            check_seed(asked.seed)
            sample = np.random.default_rng(asked.seed).choice(sample, asked.draws, replace=False)
        rows, notes = asked.rows(estimate.model.design)
        plain = analyse(estimate, rows, asked.when, notes=notes)
        kept = plain.propagation.admissible(sample[:, plain.propagation.positions])
        notes = plain.notes
        if not kept.all():
            notes += (
                f"{(~kept).sum():,} draws have no impacts at this horizon, and are left out.",
            )
        changed = replace(plain, sample=sample[kept], origin="the posterior", notes=notes)
        return _Averaged(**vars(changed)).average()

    def stability(self) -> Stability:
        found = super().stability()
        note = (
            "This is at the posterior means. The prior allows only stable models, so test for a "
            "unit root with method='ml'."
        )
        return replace(found, notes=(*found.notes, note))

    def predict(
        self, new: NewData, kind: str, intervals: bool | str, alpha: float, one_step: bool
    ) -> pd.Series | pd.DataFrame:
        outcome = isinstance(intervals, bool | np.bool_ | str) and intervals in (True, "prediction")
        if outcome and self.estimate.innovations != "normal":
            raise ModelError(
                "Prediction intervals are normal, which does not suit Student's errors. Use "
                "intervals='confidence', or simulate from posterior().draws."
            )
        return super().predict(new, kind, intervals, alpha, one_step)

    def lr_test(self, other: Estimate) -> HypothesisTest:
        raise ModelError(
            "A Bayesian fit has no maximised likelihood. Compare models with "
            "model_probabilities(), or fit both with method='ml'."
        )


def read(estimate: Sampled) -> Reading:
    return _Reading(estimate)
