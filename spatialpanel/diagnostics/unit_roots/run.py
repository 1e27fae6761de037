"""Apply a statistic to the data, and word the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots.averaged import Combination, ImPesaranShin, MaddalaWu
from spatialpanel.diagnostics.unit_roots.checks import check_series
from spatialpanel.diagnostics.unit_roots.dependent import (
    Chang,
    ChoiComponents,
    PesaranCIPS,
    PhillipsSul,
)
from spatialpanel.diagnostics.unit_roots.null import Null, null_draws
from spatialpanel.diagnostics.unit_roots.pooled import Breitung, LevinLinChu
from spatialpanel.diagnostics.unit_roots.regression import most_lags
from spatialpanel.diagnostics.unit_roots.result import UnitRootTest
from spatialpanel.diagnostics.unit_roots.serial import serial_coefficient
from spatialpanel.diagnostics.unit_roots.series import Series
from spatialpanel.diagnostics.unit_roots.settings import CRITERIA, TRENDS, Inference, Rule
from spatialpanel.diagnostics.unit_roots.statistic import Statistic
from spatialpanel.display import probability
from spatialpanel.errors import (
    DataError,
    DroppedWarning,
    ModelError,
    check_flag,
    check_option,
    warn,
)

INDEPENDENT: dict[str, type[Statistic]] = {
    "levin_lin_chu": LevinLinChu,
    "breitung": Breitung,
    "im_pesaran_shin": ImPesaranShin,
    "maddala_wu": MaddalaWu,
    "choi_2001": Combination,
}
TESTS: dict[str, type[Statistic]] = INDEPENDENT | {
    "choi_2002": ChoiComponents,
    "chang": Chang,
    "phillips_sul": PhillipsSul,
    "pesaran_cips": PesaranCIPS,
}


def build(test: str, rule: Rule, demean: bool = False, **options: Any) -> Statistic:
    """``demean`` reaches the tests for independent units; the others have their own remedy."""
    check_flag("demean", demean)
    if test in INDEPENDENT:
        options["demean"] = bool(demean)
    return TESTS[test](rule, **options)


def run(statistic: Statistic, series: Series, how: Inference, executor: Any) -> UnitRootTest:
    check_series(statistic, series)
    sums, units = _fit_units(statistic, series)
    shape = tuple((len(block.values), len(block.units)) for block in series.blocks)
    periods = shape[-1][0]
    value = float(statistic.combine(sums, len(units), periods)[0])
    published = statistic.published(value, len(units), periods)
    notes = [f"Alternative: {statistic.alternative}.", _specification(statistic, series, units)]
    pvalue, law, df = published.pvalue, published.distribution, published.df
    if how.source == "simulation":
        serial = serial_coefficient(statistic, [block.values for block in series.blocks])
        draws = null_draws(Null(statistic, shape, serial, how.draws, how.seed), executor)
        beyond = int((draws >= value if statistic.upper_tail else draws <= value).sum())
        pvalue, law, df = (1 + beyond) / (1 + how.draws), f"simulated ({how.draws:,} draws)", None
        if serial:
            notes.append(f"The simulated changes are AR(1) with coefficient {serial:.2f}.")
        notes.append(f"p-value from {published.distribution}: {probability(published.pvalue)}.")
    return UnitRootTest(
        f"{statistic.name} test",
        f"{series.name} has a unit root in every unit",
        value,
        df,
        pvalue,
        law,
        (*notes, *published.notes, *series.notes),
        table_pvalue=published.pvalue,
        units=units,
    )


def _fit_units(statistic: Statistic, series: Series) -> tuple[Floats, pd.DataFrame]:
    """The sum of the scores, and the table of units."""
    scores, frames, failed = [], [], []
    for block in series.blocks:
        rows, kept = statistic.evaluate(block.values[:, None])
        units, periods = block.units if kept is None else block.units[kept[0]], len(block.values)
        failed.append(units[~np.isfinite(rows[:, 0]).all(axis=0)])
        scores.append(rows[2:].sum(axis=2))
        columns = {"periods": periods, "lags": rows[0, 0].astype(int), "statistic": rows[1, 0]}
        if (pvalues := statistic.unit_pvalues(rows[1, 0], periods)) is not None:
            columns["pvalue"] = pvalues
        frames.append(pd.DataFrame(columns, index=units))
    if len(degenerate := np.concatenate(failed)):
        raise DataError(
            f"{statistic.name}: the regression of {series.name} is singular or fits exactly for "
            f"{series.which(degenerate)}. That happens when a series seldom changes or was "
            "interpolated. Use fewer lags, or leave those units out."
        )
    table = pd.concat(frames).sort_index()
    return np.sum(scores, axis=0), table.set_axis(series.units[table.index])


def _specification(statistic: Statistic, series: Series, units: pd.DataFrame) -> str:
    rule = statistic.rule
    shortest, longest = len(series.blocks[0].values), len(series.blocks[-1].values)
    periods = f"{shortest} to {longest}" if shortest < longest else str(longest)
    lags = f"lags: {rule.lags}"
    if isinstance(rule.lags, str):
        most = most_lags(rule, longest, statistic.common)
        lags = f"lags: {units['lags'].mean():.2f} on average, by {CRITERIA[rule.lags]} up to {most}"
    terms = TRENDS[rule.trend] + ", period means removed" * statistic.demean
    return f"{len(series.units):,} units, {periods} periods; {terms}; {lags}."


def chosen_tests(tests: str | Sequence[str] | None) -> list[str]:
    if tests is None:
        return list(TESTS)
    names = list(tests) if isinstance(tests, list | tuple | pd.Index) else [tests]
    if not names:
        raise ModelError("tests is empty. Name some, or leave it out to run them all.")
    for name in names:
        check_option("tests", name, TESTS)
    return list(dict.fromkeys(map(str, names)))


def run_several(
    tests: str | Sequence[str] | None,
    series: Series,
    rule: Rule,
    demean: bool,
    how: Inference,
    executor: Any,
) -> pd.DataFrame:
    """A row for each test. One that was not asked for by name is skipped if it cannot apply."""
    check_flag("demean", demean)
    names, rows, refused = chosen_tests(tests), {}, {}
    if demean and not INDEPENDENT.keys() & names:
        raise ModelError("demean applies to the tests for independent units, and none is chosen.")
    for name in names:
        try:
            test = run(build(name, rule, demean), series, how, executor)
        except (DataError, ModelError) as error:
            if tests is not None:
                raise
            refused[name] = error
        else:
            lags = test.units["lags"].mean()
            rows[name] = (test.statistic, test.pvalue, test.table_pvalue, lags)
    if not rows:
        raise next(iter(refused.values()))
    for name, reason in refused.items():
        warn(f"{name} was left out. {reason}", DroppedWarning)
    columns = ["statistic", "pvalue", "table_pvalue", "lags"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("test")
