import datetime

import numpy as np
import pandas as pd
import pytest

from spatialpanel.errors import DataError
from spatialpanel.formula import build_design
from spatialpanel.panel.clock import match_periods


def panel_of(times):
    """A panel of one unit, given from last to first."""
    frame = pd.DataFrame({"id": 1, "t": times, "y": 1.0})[::-1]
    return build_design("y ~ 1", frame, index=("id", "t")).panel


def dates(start, freq, **options):
    return pd.date_range(start, periods=5, freq=freq, **options)


@pytest.mark.parametrize(
    "times",
    [
        [1, 2, 3, 4, 5],
        [1960, 1970, 1980, 1990, 2000],
        [1960.0, 1965.0, 1970.0, 1975.0, 1980.0],
        [2001.5, 2001.75, 2002.0, 2002.25, 2002.5],
        [2001.83, 2001.92, 2002.0, 2002.08, 2002.17],
        [0.1, 0.2, 0.1 + 0.2, 0.4, 0.5],
        [200111, 200112, 200201, 200202, 200203],
        [20013, 20014, 20021, 20022, 20023],
        [20011130, 20011231, 20020131, 20020228, 20020331],
        *(
            dates("1999-11-01", f)
            for f in ("YS", "YE", "10YS", "QS", "QE", "MS", "ME", "BME", "BQE")
        ),
        *(dates("2001-02-22", f) for f in ("W", "4W", "D", "B", "10D", "h", "BYE")),
        dates("2001-03-23", "D", tz="Europe/Rome"),
        dates("2001-10-28", "h", tz="Europe/Rome"),
        [datetime.date(year, 7, 1) for year in range(1499, 1504)],
        *(pd.period_range("2000-11", periods=5, freq=f) for f in ("Y", "Q", "M", "W")),
        pd.to_timedelta([0, 2, 4, 6, 8], unit="D"),
        pd.array([2, 4, 6, 8, 10], dtype="Int32"),
        pd.Categorical([8, 9, 10, 11, 12], [12, 11, 10, 9, 8]),
        pd.Categorical(list("zyxwv"), list("zyxwv"), ordered=True),
        ["8", "9", "10", "11", "12"],
        ["2001Q3", "2001Q4", "2002Q1", "2002Q2", "2002Q3"],
        ["Q3 2001", "Q4 2001", "Q1 2002", "Q2 2002", "Q3 2002"],
        ["2001-11", "2001-12", "2002-01", "2002-02", "2002-03"],
        ["2001m9", "2001m10", "2001m11", "2001m12", "2002m1"],
        ["Nov 2001", "Dec 2001", "Jan 2002", "Feb 2002", "Mar 2002"],
        ["2001H2", "2002H1", "2002H2", "2003H1", "2003H2"],
        ["2001-02", "2002-03", "2003-04", "2004-05", "2005-06"],
        ["2004-W51", "2004-W52", "2004-W53", "2005-W01", "2005-W02"],
        ["2001-01-31", "2001-02-28", "2001-03-31", "2001-04-30", "2001-05-31"],
        ["wave 8", "wave 9", "wave 10", "wave 11", "wave 12"],
    ],
    ids=lambda times: str(times[0]),
)
def test_periods_are_one_step_apart_and_a_missing_one_is_a_gap(times):
    times = pd.Series(times)
    panel = panel_of(times)
    assert panel.ordered
    assert panel.periods.tolist() == times.tolist()
    assert panel.clock.tolist() == [0, 1, 2, 3, 4]
    assert panel_of(times.drop(2)).clock.tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize("times", [["before", "after"], ["03/04/2001", "04/04/2001"], ["a1", "b2"]])
def test_text_without_an_evident_order_is_marked(times):
    assert not panel_of(times).ordered


def test_two_spellings_of_one_period_are_refused():
    with pytest.raises(DataError, match="same period"):
        panel_of(["2001Q1", "2001q1", "2001Q2"])


def test_an_infinite_period_is_refused():
    with pytest.raises(DataError, match="infinite"):
        panel_of([1.0, np.inf])


@pytest.mark.parametrize(
    ("keys", "periods"),
    [
        (["1971", 1970.0], [1970, 1971]),
        ([2, 1], ["1", "2"]),
        ([1971, 1970], pd.to_datetime(["1970-12-31", "1971-12-31"])),
        (["2001Q4", "2001Q3"], pd.period_range("2001Q3", periods=2, freq="Q")),
        (["2001-03", "2001-02"], pd.to_datetime(["2001-02-28", "2001-03-31"])),
        ([datetime.date(2001, 1, 2), "2001-01-01"], pd.date_range("2001", periods=2)),
        (["After ", "BEFORE"], ["before", "after"]),
    ],
)
def test_keys_match_periods_across_harmless_differences(keys, periods):
    assert match_periods(keys, pd.Index(periods)).tolist() == [1, 0]


def test_a_key_that_spans_several_periods_matches_none():
    assert match_periods([2001], pd.period_range("2001Q1", periods=2, freq="Q")).tolist() == [
        -1,
        -1,
    ]


def test_two_keys_for_one_period_are_refused():
    with pytest.raises(DataError, match="both name"):
        match_periods(["1970", "1970.0"], pd.Index([1970]))
