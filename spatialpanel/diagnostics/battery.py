"""The tests that suit a fitted model, run together."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import pandas as pd

from spatialpanel.diagnostics.components import baltagi_song_jung_koh, baltagi_song_koh
from spatialpanel.diagnostics.contrasts import hausman, mundlak, pace_lesage
from spatialpanel.diagnostics.dependence import pesaran_cd, scaled_lm
from spatialpanel.diagnostics.general import baltagi_egger_pfaffermayr
from spatialpanel.diagnostics.lagrange import lm_error, lm_joint, lm_lag, moran
from spatialpanel.diagnostics.randomised import randomized_w
from spatialpanel.diagnostics.refit import Form, Relatives
from spatialpanel.diagnostics.restrictions import common_factor, fixed_effects
from spatialpanel.display import Printable, Table, Text
from spatialpanel.errors import InferenceWarning, SpatialPanelError
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference import SIGNIFICANCE, HypothesisTest, test_table

_Plan = dict[str, Callable[[Relatives], HypothesisTest]]


class Diagnostics(Printable, Mapping[str, HypothesisTest]):
    """Tests by name. ``skipped`` gives the reason for each that could not be run."""

    def __init__(self, tests: list[HypothesisTest], skipped: Mapping[str, str]) -> None:
        self._tests = {test.name: test for test in tests}
        self.skipped = dict(skipped)

    def __getitem__(self, name: str) -> HypothesisTest:
        return self._tests[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tests)

    def __len__(self) -> int:
        return len(self._tests)

    def tidy(self) -> pd.DataFrame:
        """A row for each test."""
        rows = [(t.name, t.statistic, t.distribution, t.pvalue, t.null) for t in self.values()]
        return pd.DataFrame(rows, columns=["test", "statistic", "distribution", "p_value", "null"])

    def _blocks(self) -> Iterator[Text | Table]:
        if self:
            yield test_table("Specification tests", list(self.values()))
            yield Text("", (SIGNIFICANCE,))
        reasons: dict[str, list[str]] = {}
        for name, reason in self.skipped.items():
            reasons.setdefault(reason, []).append(name)
        if reasons:
            lines = (f"{'; '.join(names)}: {reason}" for reason, names in reasons.items())
            yield Text("Not run", tuple(lines))


def battery(estimate: Estimate) -> Diagnostics:
    relatives, tests, skipped = Relatives(estimate), [], {}
    plan = _spatial(relatives.form, estimate)
    if estimate.model.design.panel.n_periods > 1:
        plan |= _effects(relatives.form) | _dependence(estimate)
    for name, test in plan.items():
        try:
            with warnings.catch_warnings():
                # Each is also among its test's notes, which the table prints.
                warnings.simplefilter("ignore", InferenceWarning)
                tests.append(test(relatives))
        except SpatialPanelError as error:
            skipped[name] = str(error)
    return Diagnostics(tests, skipped)


def _spatial(form: Form, estimate: Estimate) -> _Plan:
    """What the model lacks in space, or whether what it has could be simpler."""
    design, plan = estimate.model.design, _Plan()
    if not form.lag:
        plan["LM lag"] = lm_lag
    if form.spatial is None:
        plan["LM error"] = lm_error
    if not form.lag and form.spatial is None:
        plan["Robust LM lag"] = partial(lm_lag, robust=True)
        plan["Robust LM error"] = partial(lm_error, robust=True)
        plan["LM lag and error"] = lm_joint
        if not design.random and not form.serial:
            plan["Moran's I"] = moran
    durbin = form.lag and form.spatial is None and any(c.spatial for c in design.columns)
    if durbin or (form.spatial == "sar" and not form.lag):
        plan["Common factor"] = common_factor
    if form.spatial is not None and not form.lag and not design.random:
        plan["Pace-LeSage Hausman"] = pace_lesage
    return plan


def _effects(form: Form) -> _Plan:
    plan, spatial = _Plan(), form.spatial == "sar"
    if form.unit == "absent":
        test = "effects|error" if spatial else "effects"
        plan[f"Baltagi-Song-Koh {test}"] = partial(baltagi_song_koh, test=test)
    else:
        plan["Hausman"] = hausman
    if form.unit == "fixed":
        plan["F test for unit effects"] = fixed_effects
    if form.random:
        plan["Mundlak"] = mundlak
    if form.random and spatial:
        for null in {"plain": ["anselin"], "own": ["kkp", "anselin"]}.get(form.unit, ["kkp"]):
            name = f"Baltagi-Egger-Pfaffermayr LM {null}"
            plan[name] = partial(baltagi_egger_pfaffermayr, test=null)
    if form.unit == "plain" and spatial and not form.serial:
        plan["Baltagi-Song-Jung-Koh serial"] = partial(baltagi_song_jung_koh, test="serial")
    plan["F test for period effects"] = partial(fixed_effects, effects="time")
    return plan


def _dependence(estimate: Estimate) -> _Plan:
    if estimate.model.design.common is not None:
        return {"Randomised W (order 1)": partial(randomized_w, seed=estimate.model.seed)}
    return {
        "Pesaran CD": partial(pesaran_cd, seed=estimate.model.seed),
        "Pesaran CD, local (order 1)": partial(pesaran_cd, order=1),
        "Scaled LM": scaled_lm,
    }
