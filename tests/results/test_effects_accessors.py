import numpy as np
import pytest
from dense.dynamic import simulate
from dense.panels import weights
from numpy.testing import assert_allclose

import spatialpanel as sp

W, INDEX = weights("row", 20), ("unit", "time")
DATA = simulate(W, 9, tau=0.0, eta=0.0, effects=0.3).sample(frac=1, random_state=0)


def test_a_refit_is_a_fit_to_the_new_response():
    y = DATA["y"] + np.random.default_rng(0).normal(size=len(DATA))
    first, second = (sp.fit("y ~ W(y) + x", d, W, index=INDEX) for d in (DATA, DATA.assign(y=y)))
    assert_allclose(first.refit(y.sort_index()).params, second.params)


def test_a_variance_ratios_interval_is_positive_and_the_same_in_both_tables():
    result = sp.fit("y ~ W(y) + x | re(unit)", DATA, W, index=INDEX)
    ends, phi = result.conf_int(0.001), result.params["phi"]
    assert phi - 3.29 * result.bse["phi"] < 0 <= ends.loc["phi", "lower"] < phi
    assert_allclose(result.tidy(0.001)[["conf_low", "conf_high"]], ends)


def test_factors_and_loadings_make_the_common_component():
    result = sp.fit("y ~ x | fe(unit) + factors(1)", DATA, index=INDEX)
    common = result.common_factors()
    product = common.loadings.loc[DATA["unit"]].to_numpy() * common.factors.loc[DATA["time"]]
    assert_allclose(product.sum(axis=1), result.fittedvalues - result.params["x"] * DATA["x"])
    with pytest.raises(sp.ModelError, match="no common factors"):
        sp.fit("y ~ x", DATA, index=INDEX).common_factors()
