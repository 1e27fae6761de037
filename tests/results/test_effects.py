import numpy as np
import pytest
from dense.fitting import arguments, fitted, truth
from dense.gaussian import Dense
from dense.panels import dummies, skeleton, weights
from dense.prediction import with_dummies
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

import spatialpanel as sp

CASES = {
    "unit": {"fixed": ("unit",), "lag": True},
    "time": {"fixed": ("time",), "error": "sar"},
    "two-way": {"fixed": ("unit", "time"), "lag": True, "error": "sar", "durbin": True},
    "serial": {"fixed": ("unit", "time"), "error": "sma+ar1", "weighted": True},
    "mixed": {"fixed": ("time",), "random": ("unit",), "lag": True},
}


def fit(n=14, missing=0.0, **options):
    model = Dense(skeleton(n, 6, missing), weights("row", n), **options)
    model.simulate(truth(model))
    return model, sp.fit(**arguments(model), correction="none")


def check(found, model, result, columns, basis):
    """``basis`` spans the coefficients of ``columns`` that meet the normalisation."""
    p = fitted(result)
    alpha, covariance, _ = with_dummies(model, p, columns @ basis)
    errors = np.sqrt((basis @ covariance[len(p) :, len(p) :] @ basis.T).diagonal())
    assert_allclose(found["estimate"], basis @ alpha, atol=1e-7)
    assert_allclose(found["std_error"], errors, rtol=1e-5)


@pytest.mark.parametrize(("n", "missing", "centered"), [(14, 0.0, True), (32, 0.15, False)])
@pytest.mark.parametrize("case", CASES)
def test_effects_and_errors_are_those_of_the_fit_with_dummies(case, n, missing, centered):
    model, result = fit(n, missing, **CASES[case])
    blocks = [np.ones((model.n, 1))] * centered + [dummies(model.data, g) for g in model.fixed]
    bases = [null_space(np.ones((1, block.shape[1]))) for block in blocks[1:]]
    basis = block_diag(np.eye(blocks[0].shape[1]), *bases)
    check(result.effects(centered), model, result, np.hstack(blocks), basis)


def test_trends_are_slopes_beside_levels_at_each_units_mean_time():
    model, result = fit(missing=0.1, fixed=("unit", "trend"), lag=True)
    Z, time = dummies(model.data, "unit"), model.data["time"]
    centred = (time - time.groupby(model.data["unit"]).transform("mean")).to_numpy()
    found = result.effects()
    assert found.index.unique("effect").tolist() == ["unit", "trend(unit)"]
    check(found, model, result, np.hstack([Z, Z * centred[:, None]]), np.eye(28))


def test_effects_add_up_to_the_trend_prediction():
    model, result = fit(missing=0.1, **CASES["two-way"])
    effects, data = result.effects()["estimate"], model.data
    total = data["unit"].map(effects["unit"]) + data["time"].map(effects["time"])
    assert_allclose(result.predict(kind="trend"), model.trend(fitted(result)) + total)


def test_overlapping_effects_are_announced_and_absent_ones_refused():
    model, result = fit(fixed=("unit", "region:time"))
    with pytest.warns(sp.InferenceWarning, match="overlap"):
        result.effects()
    with pytest.raises(sp.ModelError, match="no fixed effects"):
        sp.fit("y ~ x1", model.data).effects()
