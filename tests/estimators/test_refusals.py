"""Models that cannot be fitted are refused with the reason."""

import numpy as np
import pytest
from dense.panels import skeleton, weights

import spatialpanel as sp
from spatialpanel.estimators import absorb, structure

N = 12
W = weights("row", N)


@pytest.fixture
def data():
    data = skeleton(N, 4)
    return data.assign(
        y=np.random.default_rng(1).normal(size=len(data)),
        twin=data["unit"] * 2,
        zone=-data["region"],
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "y ~ x1 + x2 + I(x1 - 2*x2)",
            {},
            r"'I\(x1 - 2\*x2\)' is a linear combination of 'x1', 'x2'",
        ),
        ("y ~ x1 + east + north | fe(unit)", {}, "for 'unit' absorb 'east', 'north'"),
        ("y ~ x1 + time | trend(unit)", {}, "absorb 'time'"),
        ("y ~ x1 + I(x1 + east) | fe(unit)", {}, "combination of 'x1' and the fixed effects"),
        ("y ~ time + W(time)", {}, r"'W\(time\)' is a linear combination of 'time'"),
        ("y ~ I(0 * x1)", {}, "zero in every row"),
        ("east ~ x1 | fe(unit)", {}, "response 'east' does not vary"),
        ("twin ~ unit", {}, "exact linear function of 'unit'"),
        ("y ~ x1 | fe(unit:time)", {}, "only 48 rows"),
        ("y ~ x1 | fe(unit) + re(region)", {}, "fixed effects for 'unit' absorb it"),
        ("y ~ x1 | re(region) + re(zone)", {}, "cannot be told apart"),
        ("y ~ x1 | re(unit:time)", {}, "each level has one row"),
        ("y ~ x1 | re(unit, spatial='same')", {}, "there is none"),
        ("y ~ x1 | re(time, spatial='own')", {}, "only the units' effects"),
        (
            "y ~ x1 | re(unit, spatial='own')",
            {"W": {t: weights("row", N, t) for t in range(4)}},
            "one weights matrix",
        ),
        ("y ~ x1", {"error": "SEM"}, "spatial error model is 'sar'"),
        ("y ~ x1", {"error": "sar+sma"}, "several spatial processes"),
        ("y ~ x1", {"error": "car"}, "choose one of 'sar', 'sma', 'sec', 'ar1'"),
        ("y ~ x1", {"error": "sar", "W": None}, "needs spatial weights"),
        ("y ~ x1", {"W_error": W}, "errors are not spatial"),
        ("y ~ W(y)", {"W": 0 * W}, "no unit in the data has a neighbour"),
        ("y ~ x1", {"error": sp.DistanceDecay("region")}, "share a location"),
        ("y ~ x1", {"error": sp.DistanceDecay(("east", "x2"))}, "'x2' changes over time"),
        ("y ~ x1", {"error": sp.DistanceDecay(("east", "nort"))}, "north"),
        ("y ~ 1 | x1 ~ x2", {}, "method='gm'"),
        ("y ~ x1", {"correction": "leeyu"}, "'auto', 'none'"),
        ("y ~ x1", {"vcov": "clustered"}, "Did you mean 'cluster'"),
        ("y ~ x1", {"logdet": "chol"}, "cholesky"),
        ("y ~ x1", {"method": "ML "}, "Did you mean 'ml'"),
        ("y ~ x1", {"seed": None}, "seed=None"),
    ],
)
def test_the_message_names_the_cause(data, formula, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.fit(formula, data, **{"W": W, "index": ("unit", "time")} | options)


@pytest.mark.parametrize(("effects", "periods"), [("", 1), ("| fe(unit)", 2), ("| re(unit)", 2)])
def test_serial_correlation_needs_enough_periods(data, effects, periods):
    with pytest.raises(sp.ModelError, match=f"at least {periods + 1} periods"):
        sp.fit(
            f"y ~ x1 {effects}", data[data["time"] < periods], index=("unit", "time"), error="ar1"
        )


@pytest.mark.parametrize(
    "model", [{"formula": "y ~ W(y) + x1"}, {"formula": "y ~ x1", "error": "sar"}]
)
@pytest.mark.parametrize("correction", ["auto", "none"])
def test_equal_weights_on_everyone_are_not_identified_beside_time_effects(data, model, correction):
    everyone = (1 - np.eye(N)) / (N - 1)
    model = model | {"formula": model["formula"] + " | fe(unit, time)"}
    with pytest.raises(sp.ModelError, match="not identified"):
        sp.fit(data=data, W=everyone, correction=correction, **model)


def test_size_limits_refuse_before_allocating(data, monkeypatch):
    monkeypatch.setattr(structure, "MAX_DENSE", N - 1)
    with pytest.raises(sp.ModelError, match="limited to 11 units"):
        sp.fit("y ~ x1", data, index=("unit", "time"), error=sp.DistanceDecay(("east", "north")))
    monkeypatch.setattr(absorb, "MAX_LINKED_LEVELS", 3)
    with pytest.raises(sp.ModelError, match="the limit is 3"):
        sp.fit("y ~ x1 | fe(unit, time)", data[1:])
