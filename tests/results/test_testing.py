import numpy as np
import pytest
from scipy import stats

import spatialpanel as sp

X = "log(pcap) + log(emp) + unemp"
LAG = "W(log(gsp))"


def fit(produc, right, **options):
    options = {"data": produc.data, "W": produc.W, "index": ("state", "year")} | options
    return sp.fit(f"log(gsp) ~ {right}", **options)


@pytest.mark.parametrize(
    ("text", "R", "q"),
    [
        ("log(pcap) = log(emp)", [[1, -1, 0, 0, 0]], [0]),
        ("log( pcap ) + log(emp) == 1", [[1, 1, 0, 0, 0]], [1]),
        ("W(unemp)", [[0, 0, 0, 1, 0]], [0]),
        ("unemp = W(unemp) = 0", [[0, 0, 1, -1, 0], [0, 0, 0, 1, 0]], [0, 0]),
        (
            ["2*(unemp - 1e-3) = -lambda/4", "log(emp)"],
            [[0, 0, 2, 0, 0.25], [0, 1, 0, 0, 0]],
            [2e-3, 0],
        ),
    ],
)
def test_wald_is_the_quadratic_form_of_the_restrictions(produc, text, R, q):
    result, R = fit(produc, f"{X} + W(unemp) + {LAG} | fe(state)"), np.array(R)
    gap = R @ result.params - q
    expected = gap @ np.linalg.solve(R @ result.cov_params().to_numpy() @ R.T, gap)
    test = result.wald_test(text)
    assert (test.statistic, test.df) == (pytest.approx(expected), len(R))
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, len(R)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unmep = 0", "Did you mean 'unemp'"),
        ("unemp * log(emp) = 0", "linear"),
        ("unemp / 0", "linear"),
        ("unemp = 0, 2 * unemp = 1", "repeat or contradict"),
        ("unemp log(emp)", "Expected an operator"),
        ("(" * 500, "Expected a number"),
        ("", "Expected a number"),
        (np.eye(2), "as text"),
    ],
)
def test_bad_restrictions_are_refused(produc, text, message):
    with pytest.raises(sp.ModelError, match=message):
        fit(produc, X).wald_test(text)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ((f"{X} | fe(state, year)", {}), (f"{X} + {LAG} + W(unemp) | fe(state, year)", {}), 2),
        ((f"{X} | fe(state)", {"error": "sar"}), (f"{X} + W({X}) + {LAG} | fe(state)", {}), 3),
        (("I(log(pcap) + log(emp))", {}), (X, {}), 2),
        ((X, {}), (f"{X} | fe(year)", {"correction": "none"}), 16),
        (
            (f"{X} | re(state)", {"error": "sar"}),
            (f"{X} | re(state, spatial='own')", {"error": "sar"}),
            1,
        ),
    ],
)
def test_likelihood_ratio_of_nested_fits_in_either_order(produc, small, large, df):
    small, large = (fit(produc, right, **options) for right, options in (small, large))
    test = large.lr_test(small)
    assert (test.statistic, test.df) == (pytest.approx(2 * (large.llf - small.llf)), df)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, df))
    assert small.lr_test(large) == test


def test_a_variance_is_tested_one_sided(produc):
    test = fit(produc, f"{X} | re(year)").lr_test(fit(produc, X))
    assert test.null == "phi_time = 0"
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ((X, {}), (f"{X} + log(pc) | fe(state)", {}), "correction='none'"),
        (("log(pc)", {}), (X, {}), "lacks some of the smaller's regressors"),
        ((X, {"error": "sar"}), (f"{X} + {LAG} + log(pc)", {}), "not nested"),
        ((X, {"error": "sma"}), (f"{X} + log(pc)", {"error": "sar"}), "processes differ"),
        ((X, {}), (f"{X} + lag(unemp)", {}), "share their response and rows"),
        ((X, {}), (f"{X} + log(pc)", {"weights": "emp"}), "observation weights"),
        ((X, {}), (X, {}), "equally many"),
        ((X, {}), (f"{X} | factors(1)", {"correction": "none"}), "same common factors"),
    ],
)
def test_likelihoods_that_do_not_compare_are_refused(produc, small, large, message):
    with pytest.raises(sp.ModelError, match=message):
        fit(produc, large[0], **large[1]).lr_test(fit(produc, small[0], **small[1]))
