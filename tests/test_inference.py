from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from spatialpanel.inference import t_quantile

SHARES = np.array([1e-12, 0.001, 0.025, 0.3, 0.5, 0.9, 0.975, 1 - 1e-9])


@pytest.mark.parametrize("dof", [1.0, 2.5, 8.0, 3000.0])
def test_students_quantile_inverts_his_distribution(dof):
    assert stats.t.cdf(t_quantile(dof, SHARES), dof) == pytest.approx(SHARES, rel=1e-9, abs=0)


def test_threads_get_the_same_quantiles():
    shares = np.random.default_rng(0).random((4, 5000))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda p: t_quantile(5.0, p), shares))
    assert np.array_equal(found, t_quantile(5.0, shares))
