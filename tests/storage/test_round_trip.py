"""A loaded fit reads exactly as the one that was saved."""

import datetime as dt
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil.tz import gettz
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from storage.gallery import CASES, DATA, INDEX, LAG, READINGS, UNITS, W, quietly, readings

import spatialpanel as sp
from spatialpanel.storage.plain import zone_name

MORE = {
    "refit": lambda res: res.refit(res.fittedvalues - res.resid).tidy(),
    "diagnostics": lambda res: str(res.diagnostics()),
    "html": lambda res: res.summary().as_html(),
    "blup": lambda res: res.predict(kind="blup", intervals=True),
    "draws": lambda res: res.impacts("simulation", draws=20).tidy(),
    "table": lambda res: str(sp.compare([res])),
}
FEW = {name: READINGS[name] for name in ("summary", "resid", "impacts", "effects", "prediction")}


def reloaded(res, folder, **settings):
    res.save(folder / "fit.spanel")
    return sp.load(folder / "fit.spanel", **settings)


def assert_same(first, second, actions):
    expected, found = readings(first, actions), readings(second, actions)
    assert list(found) == list(expected)
    assert expected
    for name, value in expected.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(found[name], value, rtol=1e-9, obj=name)
        elif isinstance(value, pd.Series):
            pd.testing.assert_series_equal(found[name], value, rtol=1e-9, obj=name)
        else:
            assert found[name] == (value if isinstance(value, str) else pytest.approx(value)), name


@pytest.mark.parametrize("case", CASES)
def test_every_family_reads_the_same_after_loading(case, tmp_path):
    res = quietly(CASES[case])
    loaded = reloaded(res, tmp_path)
    assert type(loaded) is type(res)
    assert_same(res, loaded, READINGS | MORE)
    loaded.save(tmp_path / "again.spanel")
    assert_same(res, pickle.loads(pickle.dumps(sp.load(tmp_path / "again.spanel"))), FEW)


@pytest.mark.parametrize("case", ["periods", "system", "regimes", "regime lags"])
def test_one_equation_of_a_fit_can_be_saved_alone(case, tmp_path):
    part = next(iter(quietly(CASES[case]).equations().values()))
    assert_same(part, reloaded(part, tmp_path), READINGS)


def test_fits_that_were_saved_apart_can_be_tested_against_each_other(tmp_path):
    fits = [sp.fit(f"{LAG}{more} | fe(unit)", DATA, W, index=INDEX) for more in (" + W(x)", "")]
    large, small = (reloaded(res, tmp_path) for res in fits)
    assert large.lr_test(small).statistic == pytest.approx(fits[0].lr_test(fits[1]).statistic)


def test_the_same_fit_gives_the_same_bytes(tmp_path):
    for name in "ab":
        CASES["durbin"]().save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


NUMBER = DATA.unit.str[1:].astype(int)
DAY = pd.to_datetime(DATA.year.astype(str))
LABELS = {
    "objects": {"unit": DATA.unit.astype(object), "zone": DATA.zone.astype(object)},
    "strings": {"unit": DATA.unit.astype("string"), "zone": DATA.zone.astype("string")},
    "categories": {name: DATA[name].astype("category") for name in ("unit", "year", "zone")},
    "ordered": {"year": pd.Categorical(DATA.year.astype(str), ordered=True)},
    "nullable": {"unit": NUMBER.astype("Int32"), "x": DATA.x.astype("Float64")},
    "truths": {"zone": (DATA.z > 0).astype("boolean"), "x": DATA.x.astype("float32")},
    "arrow": {"unit": NUMBER.astype("int64[pyarrow]"), "x": DATA.x.astype("double[pyarrow]")},
    "large": {"unit": NUMBER.astype("uint64") + 2**63},
    "decimals": {"unit": NUMBER.map(Decimal), "x": DATA.x.map(lambda x: Decimal(str(x)))},
    "uuids": {"unit": NUMBER.map(lambda n: uuid.UUID(int=n))},
    "timestamps": {"year": DAY},
    "zoned": {"year": DAY.dt.tz_localize("Europe/Prague")},
    "offset": {"year": DAY.dt.tz_localize(dt.timezone(dt.timedelta(hours=-3.5)))},
    "dates": {"year": DAY.dt.date},
    "periods": {"year": DAY.dt.to_period("Y")},
    "durations": {"year": pd.to_timedelta(DATA.year, unit="D")},
    "intervals": {"zone": pd.cut(DATA.z, 2)},
    "gaps": {"zone": DATA.zone.mask(DATA.index == 7), "x": DATA.x.astype("Float64").shift()},
}


@pytest.mark.parametrize("columns", LABELS)
def test_labels_of_any_type_come_back(columns, tmp_path):
    data = DATA.assign(**LABELS[columns])
    formula = "y ~ W(y) + lag(x) + zone:z | fe(unit, year)"
    res = quietly(sp.fit, formula, data.set_index(list(INDEX), drop=False)[::-1], W.sparse)
    new = {"new": lambda fit: fit.predict(data.iloc[-20:])}
    assert_same(res, reloaded(res, tmp_path), FEW | new)


@given(st.lists(st.text(min_size=1), min_size=20, max_size=20), st.text())
def test_any_text_stays_text(tmp_path_factory, texts, name):
    rows = pd.Index(np.resize(np.array(texts, dtype=object), len(DATA)), dtype=object, name=name)
    res = sp.fit(LAG, DATA.set_axis(rows), W, index=INDEX)
    assert_same(res, reloaded(res, tmp_path_factory.mktemp("text")), {"resid": FEW["resid"]})


@pytest.mark.parametrize(
    "term",
    [
        "np.arctan(x)*z",
        "expit(x):z",
        "np.clip(x, -1, 9):z",
        "x.fillna(0):z",
        "I(x - mean(x)):z + I(x^2)",
        "zone.map(scores):x",
        "unit.isin(some):x",
        "I(unit %in% some):x",
        "C(zone, contr.treatment('south')):x",
        "C(zone, contr.custom([[1], [3]], names=['up'])):x",
        "C(zone, contr.helmert):x + scale(z)",
        "relevel(zone, 'south') + cr(x, df=3):z",
        "I(x * factor_ + outside)",
        "I(" + " + ".join(["x"] * 95) + "):z",
    ],
)
def test_a_formula_of_known_functions_and_data_needs_no_context(term, tmp_path):
    context = {"expit": expit, "scores": {"north": 1.0, "south": 3}, "some": UNITS[:5]}
    context |= {"factor_": np.float32(2), "outside": DATA.z.to_numpy()}
    res = sp.fit(f"y ~ W(y) + {term}", DATA, W, index=INDEX, context=context)
    new = DATA.assign(outside=1.0)
    actions = {"impacts": FEW["impacts"], "new": lambda fit: fit.predict(new)}
    loaded = reloaded(res, tmp_path)
    loaded.predict(new)
    assert_same(res, loaded, actions)


def test_a_zone_of_dateutil_is_saved_without_the_path_of_its_file():
    assert zone_name(gettz("Asia/Tokyo")) == "dateutil/Asia/Tokyo"
