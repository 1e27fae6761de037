"""Several peaks, boundaries, and ranges wider than (−1, 1)."""

import numpy as np
import pytest
from dense.fitting import arguments, fitted, truth
from dense.gaussian import Dense
from dense.panels import skeleton, standardised, weights

import spatialpanel as sp
from spatialpanel.estimators import search


def profile(dense, lams, rhos):
    """The concentrated log-likelihood of a pooled model on a grid, up to a constant."""
    omega, y = np.linalg.eigvals(dense.big_W), dense.data["y"].to_numpy()
    heights = np.empty((len(lams), len(rhos)))
    for j, rho in enumerate(rhos):
        B = dense.eye - rho * dense.big_W
        X, Y = B @ dense.X.to_numpy(), B @ np.column_stack([y, dense.big_W @ y])
        e = Y - X @ np.linalg.lstsq(X, Y, rcond=None)[0]
        for i, lam in enumerate(lams):
            jacobian = np.log(np.abs((1 - lam * omega) * (1 - rho * omega))).sum()
            heights[i, j] = jacobian - dense.n / 2 * np.log(((e[:, 0] - lam * e[:, 1]) ** 2).sum())
    return heights


@pytest.mark.parametrize("logdet", ["eigen", "cholesky"])
@pytest.mark.parametrize("seed", range(4))
def test_sac_finds_the_higher_of_two_peaks(seed, logdet):
    dense = Dense(skeleton(40, 3), weights("row", 40), lag=True, error="sar")
    lam, rho = [(0.8, -0.6), (-0.6, 0.8)][seed % 2]
    dense.simulate({"Intercept": 0, "x1": 0.05, "x2": 0.1, "lambda": lam, "rho": rho}, seed)
    result = sp.fit(**arguments(dense), logdet=logdet)
    grid = np.linspace(-1.3, 0.98, 58)
    found = profile(dense, [result.params["lambda"]], [result.params["rho"]])
    assert found[0, 0] >= profile(dense, grid, grid).max()
    assert "lower peak" in str(result.summary())


@pytest.mark.parametrize("logdet", ["eigen", "cholesky", "lu"])
@pytest.mark.parametrize("name", ["lambda", "rho"])
def test_an_estimate_may_lie_below_minus_one(name, logdet):
    model = {"lag": True} if name == "lambda" else {"error": "sar"}
    dense = Dense(skeleton(50, 5), weights("row", 50), fixed=("unit",), **model)
    dense.simulate({"x1": 1, "x2": 1, name: -1.3})
    result = sp.fit(**arguments(dense), logdet=logdet)
    assert result.params[name] == pytest.approx(-1.3, abs=3 * result.bse[name])
    assert result.params[name] < -1.1
    assert result.llf == pytest.approx(dense.loglik(fitted(result), True))


def no_unit_effects(**model):
    """A panel whose unit means vary less than chance would have them."""
    dense = Dense(skeleton(20, 5), weights("row", 20), random=("unit",), **model)
    noise = dense.simulate(truth(dense) | {"phi": 0.0})["y"] - dense.trend(truth(dense))
    dense.data["y"] -= 0.9 * noise.groupby(dense.data["unit"]).transform("mean")
    return dense


def test_a_zero_variance_is_on_the_boundary_and_gives_the_pooled_fit():
    dense = no_unit_effects(error="sar")
    with pytest.warns(sp.BoundaryWarning, match="phi = 0 is on the boundary"):
        result = sp.fit(**arguments(dense))
    pooled = sp.fit(**arguments(dense) | {"formula": "y ~ x1 + x2"})
    assert (result.params["phi"], result.converged) == (0.0, True)
    assert np.isfinite(result.bse).all()
    assert np.allclose(result.params.drop("phi"), pooled.params, atol=1e-6)
    assert "on the boundary" in str(result.summary())
    assert result.lr_test(pooled).pvalue == 1.0


def test_without_effects_their_own_parameter_is_reported_as_not_identified():
    dense = no_unit_effects(error="sar", spatial="own")
    with pytest.warns(sp.SpatialPanelWarning) as caught:
        result = sp.fit(**arguments(dense))
    assert any("rho_mu is not identified" in str(w.message) for w in caught)
    assert result.bse["rho_mu"] == np.inf
    assert np.isfinite(result.bse.drop("rho_mu")).all()
    assert not result.tidy().isna().any().any()


def test_a_moving_averages_pole_is_not_taken_for_a_peak():
    dense = Dense(
        skeleton(12, 8), standardised(weights("inverse", 12)), error="sma", fixed=("time",)
    )
    dense.simulate(truth(dense) | {"rho": 0.5}, seed=3)
    result = sp.fit(**arguments(dense), correction="none")
    near_pole = fitted(result) | {"rho": -1 + 1e-4}
    u = dense.residuals(near_pole)
    near_pole["sigma2"] = u @ dense.projector(near_pole) @ u / dense.n
    assert dense.loglik(near_pole) > result.llf
    assert result.params["rho"] == pytest.approx(0.5, abs=3 * result.bse["rho"])


def test_a_search_that_stops_early_warns_and_shows_in_the_summary(produc, monkeypatch):
    monkeypatch.setattr(search, "MAX_ITERATIONS", 0)
    with pytest.warns(sp.ConvergenceWarning):
        result = sp.fit("gsp ~ unemp | re(state)", produc.data, index=("state", "year"))
    assert not result.converged
    assert "did not converge" in str(result.summary())
