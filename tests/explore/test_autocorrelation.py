from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense import explore as dense
from dense import panels
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from spatialpanel import explore

KINDS = ["moran", "geary", "getis_ord"]
EVERY = KINDS + [f"local_{kind}" for kind in KINDS]
MOMENTS = ["statistic", "expected", "variance"]
INDEX = ("state", "year")


def tiny(periods, varying, n=6):
    """Skewed, persistent values with ties, and uneven weights that are not symmetric."""
    rng = np.random.default_rng(periods)
    x = np.round(2 * rng.exponential(size=(n, 1)) + rng.exponential(size=(n, periods)))
    W = rng.random((periods, n, n)) * (rng.random((periods, n, n)) < 0.4) + np.roll(np.eye(n), 1, 0)
    W *= 1 - np.eye(n)
    return x, W if varying else W[[0] * periods]


def pooled(name, x, W, **options):
    return getattr(explore, name)("x", dense.long(x), dict(enumerate(W)), pooled=True, **options)


CASES = pytest.mark.parametrize(("periods", "varying"), [(1, False), (3, False), (3, True)])


@CASES
@pytest.mark.parametrize("kind", KINDS)
def test_global_moments_and_pvalues_are_those_of_all_permutations(kind, periods, varying):
    x, W = tiny(periods, varying)
    draws = np.array([dense.overall(kind, x[order], W) for order in dense.every_order(6)])
    for side, exact in zip(("greater", "less"), dense.tails(draws, draws[0]), strict=True):
        row = pooled(kind, x, W, permutations=20_000, alternative=side).loc["pooled"]
        assert_allclose(row[MOMENTS], [draws[0], draws.mean(), draws.var()], rtol=1e-11)
        assert abs(row["pvalue"] - exact) < 0.014  # four standard errors at most


@CASES
@pytest.mark.parametrize("kind", [*KINDS, "star"])
def test_local_moments_and_pvalues_are_those_of_all_permutations(kind, periods, varying):
    (x, W), orders, star = tiny(periods, varying), dense.every_order(6), kind == "star"
    W = W / W.sum(axis=2, keepdims=True) if star else W
    used = dense.with_self(W) if star else W
    draws = np.array([dense.local(kind, x[order], used) for order in orders])
    name, options = ("local_getis_ord", {"star": True}) if star else (f"local_{kind}", {})
    for k, side in enumerate(("greater", "less")):
        table = pooled(name, x, W, permutations=20_000, alternative=side, **options)
        for i, (_, row) in enumerate(table.iterrows()):
            own = draws[star | (orders[:, i] == i), i]
            assert_allclose(row[MOMENTS].tolist(), [own[0], own.mean(), own.var()], atol=1e-12)
            assert abs(row["pvalue"] - dense.tails(own, own[0])[k]) < 0.014


def test_global_statistics_equal_spdep(produc):
    """spdep 1.2-7: moran.test, geary.test and globalG.test for unemployment in 1986."""
    spdep = {
        ("moran", "randomization"): [0.4752306237678182, -1 / 47, 0.009380597940405709],
        ("moran", "normality"): [0.4752306237678182, -1 / 47, 0.009461873997588873],
        ("geary", "randomization"): [0.4964845070785902, 1.0, 0.010389435741319343],
        ("geary", "normality"): [0.4964845070785902, 1.0, 0.010236264468998592],
        ("getis_ord", None): [0.022300252450095825, 1 / 47, 1.5143105452393576e-07],
    }
    for (name, assumption), theirs in spdep.items():
        options = {"assumption": assumption} if assumption else {}
        table = getattr(explore, name)("unemp", produc.data, produc.W, index=INDEX, **options)
        assert_allclose(table.loc[1986, MOMENTS], theirs, rtol=1e-10)
        z = (theirs[0] - theirs[1]) / theirs[2] ** 0.5
        assert_allclose(table.loc[1986, "pvalue"], 2 * stats.norm.sf(abs(z)), rtol=1e-7)


def test_local_statistics_equal_spdep(produc):
    """spdep 1.2-7: localmoran, localC × n/(n − 1) and localG for Alabama's unemployment in 1986."""
    binary = sp.weights.higher_order(produc.W, 1)

    def alabama(function, W, columns, **options):
        table = function("unemp", produc.data, W, index=INDEX, permutations=0, **options)
        return table.loc[("ALABAMA", 1986), columns].tolist()

    moran = [0.5759980768609784, -0.03623985708676962, 0.3917845521754709]
    assert_allclose(alabama(explore.local_moran, produc.W, MOMENTS), moran, rtol=1e-10)
    assert_allclose(alabama(explore.local_geary, binary, "statistic"), 8.287294007053902, 1e-10)
    for W in (produc.W, binary):
        for star, z in ((False, 0.9781300033460447), (True, 1.4356073035021606)):
            assert_allclose(alabama(explore.local_getis_ord, W, "zscore", star=star), z, 1e-10)


@pytest.mark.parametrize("name", EVERY)
def test_a_period_of_an_unbalanced_panel_with_varying_weights_is_its_own_cross_section(name):
    data, function = panels.skeleton(20, 3, missing=0.15), getattr(explore, name)
    W = {t: panels.weights("binary", 20, seed=t) for t in range(3)}
    table = function("w", data, W, index=("unit", "time"), permutations=0)
    for t, rows in data.groupby("time"):
        x, block = rows[["w"]].to_numpy(), panels.over_rows(W, rows)[None]
        if name in KINDS:
            assert_allclose(table.loc[t, "statistic"], dense.overall(name, x, block))
        else:
            found = table.xs(t, level="time")["statistic"]
            assert found.index.tolist() == rows["unit"].tolist()
            assert_allclose(found, dense.local(name[6:], x, block), atol=1e-13)


def test_pooled_moran_of_an_unbalanced_panel_is_that_of_the_stacked_deviations():
    data, W = panels.skeleton(20, 4, missing=0.15), panels.weights("row", 20)
    z = (data["x1"] - data.groupby("time")["x1"].transform("mean")).to_numpy()[:, None]
    table = explore.moran("x1", data, W, index=("unit", "time"), pooled=True)
    assert_allclose(table["statistic"], dense.overall("moran", z, panels.over_rows(W, data)[None]))
    assert table["nobs"].item() == len(data)


@pytest.mark.parametrize("name", EVERY)
def test_repeating_a_period_adds_no_evidence_to_a_pooled_test(name):
    x, W = tiny(1, False, n=12)
    once, often = pooled(name, x, W), pooled(name, x[:, [0] * 5], W[[0] * 5])
    assert_allclose(often["zscore"], once["zscore"], rtol=1e-9)


def test_pooled_tests_keep_their_size_on_a_persistent_unbalanced_panel():
    rng, W = np.random.default_rng(0), sp.weights.lattice(20, 20).standardize("row")
    scores = []
    for _ in range(5):
        x = 10 + rng.normal(size=(400, 1)) + 0.5 * rng.normal(size=(400, 6))
        x[:, 1:][rng.random((400, 5)) < 0.2] = np.nan
        table = explore.local_getis_ord("x", dense.long(x), W, pooled=True, permutations=0)
        scores.append(table["pvalue"])
    assert 0.03 < np.mean(np.concatenate(scores) <= 0.05) < 0.08


@pytest.mark.parametrize("name", EVERY)
def test_size_is_near_five_percent(name):
    x = 10 + np.random.default_rng(1).normal(size=(36, 500 if name in KINDS else 60))
    table = getattr(explore, name)("x", dense.long(x), panels.weights("row", 36))
    assert 0.03 <= (table["pvalue"] <= 0.05).mean() <= 0.08


def test_local_morans_average_to_the_global_and_the_scatter_has_its_slope(produc):
    local = explore.local_moran("unemp", produc.data, produc.W, index=INDEX)
    whole = explore.moran("unemp", produc.data, produc.W, index=INDEX)
    assert local.index.names == list(INDEX) and local.index.is_monotonic_increasing
    assert_allclose(local["statistic"].groupby("year").mean(), whole["statistic"])
    assert_allclose(local["value"] * local["lag"], local["statistic"])


def test_false_discoveries_are_controlled_within_each_period(produc):
    table = explore.local_moran("unemp", produc.data, produc.W, index=INDEX, alpha=0.1)
    adjusted = table["pvalue"].groupby("year").transform(stats.false_discovery_control)
    assert_allclose(table["pvalue_fdr"], adjusted)
    assert ((table["cluster"] != "not significant") == (table["pvalue_fdr"] <= 0.1)).all()
    raw = explore.local_moran("unemp", produc.data, produc.W, index=INDEX, fdr=False)
    assert ((raw["cluster"] != "not significant") == (raw["pvalue"] <= 0.05)).all()


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("local_moran", ["high-high", "low-low", "low-high", "high-low"]),
        ("local_getis_ord", ["hot spot", "cold spot", "hot spot", "cold spot"]),
        ("local_geary", ["high-high", "low-low", "negative", "negative"]),
    ],
)
def test_planted_clusters_and_outliers_get_their_labels(name, labels):
    x = 10 + 0.1 * np.random.default_rng(0).normal(size=(20, 20))
    x[:5, :8] += 3
    x[-5:, :8] -= 3
    x[2, 5], x[17, 5] = 7, 13
    table = getattr(explore, name)("x", dense.long(x.reshape(-1, 1)), sp.weights.lattice(20, 20))
    assert (
        table["cluster"].to_numpy().reshape(20, 20)[[2, 17, 2, 17], [1, 1, 5, 5]].tolist() == labels
    )


def one_patch():
    """A map of 2,500 units on which 25 stand out together."""
    x = np.random.default_rng(0).normal(size=(50, 50))
    x[10:15, 10:15] += 6
    return dense.long(x.reshape(-1, 1) + 10), sp.weights.lattice(50, 50)


@pytest.mark.parametrize("name", ["local_moran", "local_getis_ord"])
def test_by_default_a_small_cluster_on_a_large_map_survives_false_discovery_control(name):
    table = getattr(explore, name)("x", *one_patch())
    found = (table["cluster"] != "not significant").to_numpy().reshape(50, 50)
    assert found[11:14, 11:14].all() and found.sum() - found[9:16, 9:16].sum() <= 2
    assert table["pvalue"].min() == 2 / 100_000


def test_too_few_permutations_to_find_a_cluster_give_a_warning():
    with pytest.warns(sp.InferenceWarning, match="below 0.002.* any cluster in time 0"):
        table = explore.local_moran("x", *one_patch(), permutations=999)
    assert (table["cluster"] == "not significant").all()
    plain = explore.local_moran("x", *one_patch(), permutations=999, fdr=False)
    assert plain["pvalue"].equals(table["pvalue"])


def test_more_draws_go_only_to_small_pvalues_and_leave_them_uniform():
    data = dense.long(np.random.default_rng(2).lognormal(size=(900, 20)))
    W = sp.weights.lattice(30, 30)
    refined = explore.local_moran("x", data, W)["pvalue"]
    first = explore.local_moran("x", data, W, permutations=999)["pvalue"]
    assert refined[first > 0.02].equals(first[first > 0.02]) and refined.min() < first.min()
    for level in (0.05, 0.01, 0.001):
        expected = level * len(data)
        assert abs((refined <= level).sum() - expected) < 4 * expected**0.5


def test_no_more_is_drawn_where_the_small_pvalues_are_all_discoveries():
    data, W = dense.long(np.arange(900.0)[:, None]), sp.weights.lattice(30, 30, "queen")
    pd.testing.assert_frame_equal(
        explore.local_moran("x", data, W), explore.local_moran("x", data, W, permutations=999)
    )


@pytest.mark.parametrize(
    ("name", "count"), [("geary", 199), ("local_moran", 199), ("local_moran", "auto")]
)
def test_permutations_depend_on_the_seed_and_not_on_the_workers(produc, name, count):
    def run(**options):
        function = getattr(explore, name)
        return function("pcap", produc.data, produc.W, index=INDEX, permutations=count, **options)

    with ThreadPoolExecutor(3) as pool:
        pd.testing.assert_frame_equal(run(executor=pool), run(), check_exact=True)
    assert not run(seed=1)["pvalue"].equals(run()["pvalue"])


def test_permutations_agree_with_the_normal_law_on_a_map_of_several_tasks():
    x = np.random.default_rng(0).normal(size=(70 * 70, 1))
    table = explore.local_moran("x", dense.long(x), sp.weights.lattice(70, 70), alternative="less")
    assert np.abs(table["pvalue"] - stats.norm.cdf(table["zscore"])).max() < 0.08


@settings(max_examples=10)
@given(
    st.sampled_from(EVERY), st.integers(0, 99), st.sampled_from([1e-200, 0.3, 1e200]), st.booleans()
)
def test_row_order_labels_and_scale_change_nothing(name, seed, scale, pool):
    data, W = panels.skeleton(15, 3, missing=0.1), panels.weights("row", 15)
    options = {"index": ("unit", "time"), "pooled": pool, "permutations": 0}
    before = getattr(explore, name)("w", data, W, **options)
    labels = np.random.default_rng(seed).permutation(15)
    moved = data.assign(unit=labels[data["unit"]], w=scale * data["w"])
    moved = moved.sample(frac=1, random_state=seed)
    after = getattr(explore, name)("w", moved, sp.Weights(W, ids=labels), **options)
    if name not in KINDS:
        after = after.rename(dict(zip(labels, range(15), strict=True)), level=0).sort_index()
    assert_allclose(after[[*MOMENTS, "pvalue"]], before[[*MOMENTS, "pvalue"]], atol=1e-10)


@pytest.mark.parametrize("name", ["moran", "geary", "local_moran", "local_getis_ord"])
def test_a_large_mean_costs_no_digits(name):
    x, W = tiny(2, True, n=12)
    assert_allclose(pooled(name, x + 1e12, W)["zscore"], pooled(name, x, W)["zscore"], rtol=1e-9)


def test_a_correlogram_by_order_equals_spdep(produc):
    """spdep 1.2-7: sp.correlogram for unemployment in 1986."""
    table = explore.correlogram("unemp", produc.data, produc.W, index=INDEX, order=4)
    assert table.index.names == ["year", "order"] and table.index.is_monotonic_increasing
    spdep = [-0.01926599418073561, -1 / 47, 0.004611163055704831]
    assert_allclose(table.loc[(1986, 4), MOMENTS], spdep, rtol=1e-10)


def test_a_correlogram_follows_weights_that_vary():
    data, options = panels.skeleton(30, 2), {"index": ("unit", "time"), "order": 2}
    W = {t: panels.weights("binary", 30, seed=t) for t in range(2)}
    table = explore.correlogram("x1", data, W, **options)
    second = ((W[1] @ W[1] > 0) & (W[1] == 0)) * (1 - np.eye(30))
    x = data.loc[data["time"] == 1, ["x1"]].to_numpy()
    theirs = dense.overall("moran", x, panels.standardised(second)[None])
    assert_allclose(table.loc[(1, 2), "statistic"], theirs)


@pytest.mark.parametrize("kind", ["moran", "geary"])
def test_a_correlogram_by_distance_uses_the_pairs_that_each_period_has(kind):
    data, edges = panels.skeleton(25, 3, missing=0.2), [0.1, 0.3, 0.6]
    options = {"coordinates": ("east", "north"), "bins": edges, "statistic": kind}
    table = explore.correlogram("x1", data, index=("unit", "time"), **options)
    assert len(table) == 6
    for (t, k), row in table.iterrows():
        rows = data[data["time"] == t]
        apart = panels.distances(rows[["east", "north"]].to_numpy())
        band = (edges[k - 1] < apart) & (apart <= edges[k])
        value = dense.overall(kind, rows[["x1"]].to_numpy(), panels.standardised(1.0 * band)[None])
        expected = [value, apart[band].mean(), band.sum() / 2]
        assert_allclose(row[["statistic", "distance", "pairs"]], expected)
