import numpy as np
import pytest
from dense.fitting import arguments, fitted, truth
from dense.gaussian import Dense
from dense.panels import distances, dummies, locations, skeleton, weights
from dense.sandwich import kernel_sandwich, quasi_sandwich
from linearmodels import PanelOLS

import spatialpanel as sp
from spatialpanel.estimators import probes
from spatialpanel.estimators.robust import whiten

N, T = 24, 10
PLACE = ("east", "north")


@pytest.mark.parametrize("effects", ["", "state", "state, year"])
@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(
    ("vcov", "theirs"),
    [
        ("robust", {"cov_type": "robust"}),
        ("driscoll-kraay", {"cov_type": "kernel"}),
        (sp.DriscollKraay(4), {"cov_type": "kernel", "bandwidth": 4}),
        (sp.DriscollKraay(3, "parzen"), {"cov_type": "kernel", "bandwidth": 3, "kernel": "parzen"}),
    ],
)
def test_without_spatial_terms_errors_equal_linearmodels(produc, effects, balanced, vcov, theirs):
    data = produc.data.sample(frac=1 if balanced else 0.8, random_state=0)
    data = data.set_index(["state", "year"]).sort_index()
    right = "np.log(pcap) + unemp"
    ours = sp.fit(f"gsp ~ {right}" + f" | fe({effects})" * bool(effects), data, vcov=vcov)
    terms = {"": "1", "state": "EntityEffects", "state, year": "EntityEffects + TimeEffects"}
    other = PanelOLS.from_formula(f"gsp ~ {terms[effects]} + {right}", data)
    assert np.allclose(ours.bse, other.fit(debiased=False, **theirs).std_errors, rtol=1e-9)


@pytest.mark.parametrize(
    ("vcov", "theirs"),
    [
        ("cluster", {"cluster_entity": True}),
        (sp.Cluster("year"), {"cluster_time": True}),
        (sp.Cluster(("state", "year")), {"cluster_entity": True, "cluster_time": True}),
    ],
)
def test_weighted_clustered_errors_equal_linearmodels(produc, vcov, theirs):
    data = produc.data.set_index(["state", "year"])
    ours = sp.fit("gsp ~ pcap + unemp | fe(state)", data, weights="emp", vcov=vcov)
    other = PanelOLS.from_formula("gsp ~ pcap + unemp + EntityEffects", data, weights=data["emp"])
    nested = "cluster_entity" in theirs  # linearmodels counts nested effects in two-way clusters
    other = other.fit(
        cov_type="clustered", debiased=False, auto_df=False, count_effects=not nested, **theirs
    )
    assert np.allclose(ours.bse, other.std_errors, rtol=1e-9)


def kernel(name, data):
    unit, time = data["unit"].to_numpy(), data["time"].to_numpy()
    apart, gap = distances(locations(N)), np.abs(time[:, None] - time)
    widths = np.sort(apart, axis=1)[:, [4]]
    near = np.maximum(1 - apart / widths, 0)
    space = {"k": (near + near.T) / 2}.get(name, np.maximum(1 - apart / 0.25, 0))[
        np.ix_(unit, unit)
    ]
    rows = np.arange(len(data))
    return {
        "robust": ("robust", np.eye(len(data)), rows),
        "cluster": ("cluster", unit[:, None] == unit, unit),
        "dk": (sp.DriscollKraay(1), np.maximum(1 - gap / 2, 0), time),
        "conley": (sp.SpatialHAC(PLACE, 0.25), space, unit),
        "k": (sp.SpatialHAC(PLACE, k=4, lags=0), space * (gap == 0), rows),
        "both": (sp.SpatialHAC(PLACE, 0.25, lags=2), space * np.maximum(1 - gap / 3, 0), rows),
    }[name]


def drawn(missing, model, n=N):
    dense = Dense(skeleton(n, T, missing), weights("row", n), **model)
    dense.simulate(truth(dense), seed=1)
    return dense


@pytest.mark.parametrize(
    ("name", "missing", "model"),
    [
        ("robust", 0, {"lag": True, "fixed": ("unit",)}),
        ("robust", 0.2, {"error": "sma", "fixed": ("unit",), "weighted": True}),
        ("cluster", 0, {"lag": True, "error": "sar", "fixed": ("unit", "time")}),
        ("cluster", 0, {"lag": True, "random": ("unit",)}),
        ("cluster", 0.2, {"error": "sar", "random": ("unit",)}),
        ("dk", 0, {"lag": True, "error": "sar+ar1"}),
        ("conley", 0, {"lag": True, "error": "sec", "fixed": ("unit",)}),
        ("k", 0.2, {"lag": True}),
        ("both", 0, {"error": "sar", "random": ("unit", "time")}),
    ],
)
def test_kernel_sandwich_equals_its_dense_definition(name, missing, model):
    dense = drawn(missing, model)
    vcov, K, cells = kernel(name, dense.data)
    result = sp.fit(**arguments(dense), vcov=vcov)
    expected = kernel_sandwich(dense, fitted(result), K, cells)
    if dense.fixed:  # The degrees of freedom of effects that no cluster contains.
        inside = dummies(dense.data, "unit").shape[1] * (name in ("cluster", "conley"))
        expected *= (dense.n - inside) / (dense.n - dense.D.shape[1])
    scaled = (result.cov_params() - expected[:-1, :-1]) / np.outer(result.bse, result.bse)
    assert np.abs(scaled.to_numpy()).max() < 1e-4


@pytest.mark.parametrize(
    ("missing", "model"),
    [
        (0, {"lag": True, "error": "sar", "fixed": ("unit",)}),
        (0.2, {"lag": True, "error": "sar", "random": ("unit",)}),
        (0, {"lag": True, "error": "sma+ar1"}),
    ],
)
def test_quasi_ml_sandwich_equals_its_dense_definition(missing, model):
    dense = drawn(missing, model)
    dense.data["y"] += 2 * np.random.default_rng(0).exponential(size=dense.n)
    result = sp.fit(**arguments(dense), vcov="qml")
    expected = quasi_sandwich(dense, fitted(result))[:-1, :-1]
    scaled = (result.cov_params() - expected) / np.outer(result.bse, result.bse)
    assert np.abs(scaled.to_numpy()).max() < 1e-4
    assert (result.bse / sp.fit(**arguments(dense)).bse - 1).abs().max() > 3e-4


@pytest.mark.parametrize("vcov", ["classical", "qml", "robust", "cluster"])
def test_probes_and_lanczos_come_close_to_exact_traces(vcov, monkeypatch):
    dense = drawn(0.1, {"lag": True, "error": "sar", "random": ("unit",)}, n=60)
    exact = sp.fit(**arguments(dense), vcov=vcov)
    for module in (probes, whiten):
        monkeypatch.setattr(module, "EXACT_ORDER", 0)
    monkeypatch.setattr(probes, "_ENTRIES", 160 * dense.n)
    probed = sp.fit(**arguments(dense), vcov=vcov)
    assert 0 < (probed.bse / exact.bse - 1).abs().max() < (0.01 if vcov == "classical" else 0.05)


def test_lanczos_gives_the_inverse_square_root():
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(80, 80)))[0]
    spectrum = np.append(np.geomspace(1, 200, 79), 1e5)
    values = np.column_stack([rng.normal(size=80), vectors[:, 3], np.zeros(80)])
    found = whiten.lanczos_inverse_root(lambda v: vectors * spectrum @ vectors.T @ v, values)
    assert np.allclose(found, vectors / np.sqrt(spectrum) @ vectors.T @ values, atol=1e-6)


def test_robust_covariances_flow_into_impacts_and_wald_tests(produc):
    formula = "log(gsp) ~ W(log(gsp)) + unemp | fe(state, year)"
    result = sp.fit(formula, produc.data, produc.W, vcov="cluster")
    (beta, lam), V = result.params, result.cov_params().to_numpy()
    gradient = np.array([1 / (1 - lam), beta / (1 - lam) ** 2])
    assert result.impacts().bse.loc["unemp", "total"] == pytest.approx(
        (gradient @ V @ gradient) ** 0.5
    )
    assert result.wald_test("unemp").statistic == pytest.approx(beta**2 / V[0, 0])
    assert result.bse["unemp"] > 1.5 * sp.fit(formula, produc.data, produc.W).bse["unemp"]
    assert "clustered by state (48 clusters)" in str(result.summary())


def test_few_clusters_warn_and_one_is_refused(produc):
    with pytest.warns(sp.InferenceWarning, match="only 9 clusters in 'region'"):
        sp.fit("gsp ~ unemp | fe(state, year)", produc.data, vcov=sp.Cluster("region"))
    with pytest.raises(sp.ModelError, match="at least two clusters"):
        sp.fit("gsp ~ unemp | fe(state, year)", produc.data.assign(g=1), vcov=sp.Cluster("g"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.SpatialHAC(PLACE), "either a cutoff"),
        (lambda: sp.SpatialHAC(PLACE, -1.0), "cutoff"),
        (lambda: sp.SpatialHAC(PLACE, k=0), "k=0"),
        (lambda: sp.DriscollKraay(-1), "lags=-1"),
        (lambda: sp.DriscollKraay(kernel="barlett"), "Did you mean 'bartlett'"),
        (lambda: sp.Cluster(3), "name of one data column"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        make()
