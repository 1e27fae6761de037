"""What only large fits use: streaming, blocked solves, probes, progress and the memory check."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from dense.fitting import arguments, truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights

import spatialpanel as sp
from spatialpanel import progress
from spatialpanel.estimators import gram, lag, model, probes, sample

BOTH = ("unit", "time")


def drawn(terms, n=20, periods=20, missing=0.0):
    dense = Dense(skeleton(n, periods, missing), weights("row", n), **terms)
    dense.simulate(truth(Dense(skeleton(20, 2), weights("row", 20), **terms)))
    return arguments(dense)


@pytest.mark.parametrize(
    ("terms", "vcov"),
    [
        ({"lag": True, "durbin": True, "fixed": BOTH}, "cluster"),
        ({"lag": True}, "classical"),
        ({"lag": True, "error": "sar", "fixed": BOTH}, "classical"),
        ({"error": "sma+ar1", "fixed": ("unit",)}, "classical"),
        ({"error": "sma", "fixed": ("time",)}, "classical"),
        ({"lag": True, "error": "sar", "random": ("unit",)}, "classical"),
    ],
)
def test_streaming_gives_the_same_fit(terms, vcov, monkeypatch):
    call = drawn(terms) | {"vcov": vcov}
    expected = sp.fit(**call)
    monkeypatch.setattr(sample, "STREAM_FROM", 0)
    monkeypatch.setattr(lag, "_BLOCK", 1)
    for module in (sample, gram):
        monkeypatch.setattr(module, "_CHUNK_ROWS", 60)
    result = sp.fit(**call)
    assert np.allclose(result.params, expected.params, rtol=1e-6)
    assert np.allclose(result.bse, expected.bse, rtol=1e-6)
    assert np.allclose(result.resid, expected.resid, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "missing"),
    [
        ({"lag": True, "error": "sar", "fixed": BOTH}, 0),
        ({"error": "sar", "random": ("unit",)}, 0),
        ({"lag": True, "fixed": BOTH}, 0.2),
    ],
)
def test_shared_probes_move_estimates_and_errors_very_little(terms, missing, monkeypatch):
    call = drawn(terms, n=600, periods=3, missing=missing)
    exact = sp.fit(**call)
    monkeypatch.setattr(probes, "EXACT_ORDER", 0)
    if not missing:  # so few probes as a panel of 60,000 units would get
        monkeypatch.setattr(probes, "_ENTRIES", 32 * 600)
    result = sp.fit(**call)
    assert ((result.params - exact.params) / exact.bse).abs().max() < 1e-3
    assert 0 < (result.bse / exact.bse - 1).abs().max() < 1e-3


def test_a_long_panel_and_its_fit_stay_below_three_times_the_columns(monkeypatch):
    monkeypatch.setattr(lag, "_BLOCK", 100_000)  # as small a share as at full size
    W, periods, rng = sp.weights.lattice(30, 30).standardize("row"), 2500, np.random.default_rng(0)
    x1, x2, noise = rng.normal(size=(3, W.n, periods))
    y = np.linalg.solve(np.eye(W.n) - 0.4 * W.sparse, x1 - x2 + 0.5 * W.sparse @ x1 + noise)
    data = pd.DataFrame({"y": y.ravel("F"), "x1": x1.ravel("F"), "x2": x2.ravel("F")})
    data["time"], data["unit"] = np.divmod(np.arange(len(data)), W.n)
    tracemalloc.start()
    result = sp.fit("y ~ x1 + x2 + W(x1 + x2 + y) | fe(unit, time)", data, W)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.memory_usage().sum() + peak < 3 * 6 * y.nbytes
    assert np.abs((result.params - [1, -1, 0.5, 0, 0.4]) / result.bse).max() < 3.5


def test_a_fit_that_cannot_fit_in_memory_says_so_first(produc, monkeypatch):
    monkeypatch.setattr(model, "memory_limit", lambda: 50_000)
    with pytest.raises(sp.ModelError, match=r"needs about .* for 816 rows"):
        sp.fit("gsp ~ emp", produc.data)


@pytest.mark.parametrize("setting", ["1", "0", ""])
def test_progress_shows_only_where_someone_watches(produc, monkeypatch, capsys, setting):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "PERIOD", 0.0)
    monkeypatch.setenv("SPATIALPANEL_PROGRESS", setting)
    sp.fit("gsp ~ emp | fe(state, year)", produc.data, produc.W, error="sar")
    shown = capsys.readouterr().err
    if setting == "1":
        assert "searching the likelihood" in shown
        assert shown.split("\r")[-2].isspace()
    else:
        assert shown == ""
