from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense import unit_roots as dense

import spatialpanel as sp
from spatialpanel.diagnostics.unit_roots import null, tables
from spatialpanel.diagnostics.unit_roots.dependent import DickeyFullerGLS
from spatialpanel.diagnostics.unit_roots.laws import DickeyFuller, mackinnon_probit, simulated_law
from spatialpanel.diagnostics.unit_roots.run import TESTS, build
from spatialpanel.diagnostics.unit_roots.serial import serial_coefficient
from spatialpanel.diagnostics.unit_roots.settings import Rule

tests = sp.diagnostics


def draws(statistic, shape, count=999, serial=0.0):
    return null.null_draws(null.Null(statistic, shape, serial, count, 0), None)


@pytest.mark.parametrize("name", TESTS)
def test_size_is_between_3_and_8_percent(name):
    statistic, rng = build(name, Rule("c", "bic", 1)), np.random.default_rng(5)
    shocks = rng.standard_normal((15, 2000, 12)) * rng.uniform(0.5, 1.5, (2000, 12))
    if name in ("choi_2002", "phillips_sul", "pesaran_cips"):
        loadings = 1.0 if name == "choi_2002" else rng.uniform(1, 3, (2000, 12))
        shocks += loadings * rng.standard_normal((15, 2000, 1))
    scores = statistic.evaluate(shocks.cumsum(axis=0) + rng.normal(0, 5, (2000, 12)))[0][2:]
    values = statistic.combine(scores.sum(axis=2), scores.shape[2], 15)
    sign = -1 if statistic.upper_tail else 1
    critical = np.quantile(sign * draws(statistic, ((15, 12),), 1999), 0.05)
    assert 0.03 <= np.mean(sign * values < critical) <= 0.08


def test_every_test_rejects_a_stationary_panel_and_not_random_walks():
    options = {"index": dense.INDEX, "lags": 0, "draws": 99}
    stationary = tests.unit_roots("y", dense.frame(dense.walks(15, 30, root=0.4)), **options)
    walks = [dense.frame(dense.walks(15, 30, seed)) for seed in range(12)]
    pvalues = np.array([tests.unit_roots("y", data, **options)["pvalue"] for data in walks])
    assert stationary["pvalue"].tolist() == [0.01] * 9
    assert (stationary["table_pvalue"] <= 0.01).all()
    # The mean of 12 uniform p-values has a standard deviation of 1/12.
    np.testing.assert_allclose(pvalues.mean(axis=0), 0.5, atol=0.25)


def test_a_wide_short_panel_fools_the_tables_and_not_the_simulation():
    data = dense.frame(dense.walks(3000, 12, serial=-0.2))
    names = ["levin_lin_chu", "im_pesaran_shin", "maddala_wu", "chang"]
    table = tests.unit_roots("y", data, index=dense.INDEX, tests=names, draws=299)
    assert (table["table_pvalue"] < 1e-6).all()
    assert (table["pvalue"] > 0.01).all()


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_levin_lin_chu_cautions_against_its_table_where_that_is_off_centre(trend):
    values = draws(build("levin_lin_chu", Rule(trend, 0)), ((25, 50),), 199)
    data = dense.frame(dense.walks(50, 25))
    test = tests.levin_lin_chu("y", data, index=dense.INDEX, trend=trend, inference="tables")
    assert ("far too small" in str(test)) == (values.mean() < -1) == (trend != "n")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("levin_lin_chu", ((10, 160),)),
        ("maddala_wu", ((10, 100), (14, 60))),
        ("pesaran_cips", ((10, 160),)),
    ],
)
def test_the_shortcut_for_wide_panels_matches_whole_panels(name, shape, monkeypatch):
    setup = null.Null(build(name, Rule("c", 0)), shape, 0.0, 999, 0)
    whole = null._simulate(setup)
    monkeypatch.setattr(null, "WHOLE", 80)
    short = null._simulate(setup)
    assert not np.array_equal(short, whole)
    assert abs(short.mean() - whole.mean()) < 0.2 * whole.std()
    assert short.std() == pytest.approx(whole.std(), rel=0.1)


@pytest.mark.parametrize("trend", ["c", "ct"])
@pytest.mark.parametrize("serial", [-0.5, 0.0, 0.6])
def test_the_serial_coefficient_has_no_bias_in_short_series(trend, serial):
    y = dense.walks(40_000, 30, serial=serial).T
    blocks = [y[-9:, :20_000], y[-14:, 20_000:]]
    found = serial_coefficient(build("breitung", Rule(trend, 1)), blocks)
    assert found == pytest.approx(serial, abs=0.008)


@pytest.mark.parametrize(("trend", "lags", "rows"), [("c", 0, 10), ("c", 3, 25), ("ct", 2, 20)])
def test_simulated_moments_match_the_table_of_im_pesaran_and_shin(trend, lags, rows):
    law = simulated_law(DickeyFuller(Rule(trend, lags)), rows + lags + 1)
    mean, variance = tables.im_pesaran_shin(trend, lags, rows)
    assert law.mean == pytest.approx(mean, abs=0.02)
    assert law.variance == pytest.approx(variance, rel=0.04)


@pytest.mark.parametrize(("trend", "periods", "lags"), [("n", 20, 1), ("c", 8, 0), ("ct", 20, 5)])
def test_im_pesaran_shin_stays_centred_outside_its_table(trend, periods, lags):
    assert tables.im_pesaran_shin(trend, lags, periods - lags - 1) is None
    values = draws(build("im_pesaran_shin", Rule(trend, lags)), ((periods, 20),))
    assert abs(values.mean()) < 0.12
    assert values.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_simulated_cips_matches_pesarans_table(trend):
    values = draws(build("pesaran_cips", Rule(trend, 0)), ((31, 20),), 1999)
    found = np.quantile(values, [0.05, 0.10])
    np.testing.assert_allclose(found, tables.cips(trend, 20, 30, False)[1:], atol=0.04)


def test_the_gls_law_has_the_critical_values_of_elliott_rothenberg_and_stock():
    # Their table I, for a linear trend and T = 50.
    law = simulated_law(DickeyFullerGLS(Rule("ct", 0)), 50)
    found = law.probit(np.array([-3.77, -3.19, -2.89]))
    np.testing.assert_allclose(found, [-2.326, -1.645, -1.282], atol=0.07)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_a_units_pvalue_never_falls_as_its_t_ratio_rises(trend):
    probits = mackinnon_probit(np.linspace(-80, 40, 1201), trend)
    assert np.diff(probits).min() > -1e-4
    assert probits[0] < -9 and probits[-1] > 2.5


def test_the_seed_decides_the_pvalue_and_the_executor_does_not():
    data = dense.frame(dense.walks(10, 20, seed=2))

    def run(**options):
        return tests.choi_2002("y", data, index=dense.INDEX, lags=1, **options)

    with ThreadPoolExecutor(2) as executor:
        assert run(executor=executor) == run()
    assert run(seed=1).pvalue != run().pvalue
    assert run(seed=1).statistic == run().statistic
    assert run().table_pvalue == run(inference="tables").pvalue
