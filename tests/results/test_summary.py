import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

import spatialpanel as sp
from spatialpanel.display import numbers

X = "log(pcap) + log(pc) + log(emp) + unemp"
INDEX = ("state", "year")


def fit(produc, right, **options):
    return sp.fit(f"log(gsp) ~ {right}", produc.data, produc.W, index=INDEX, **options)


def test_the_summary_has_splms_sections_and_says_which_parameter_is_which(produc):
    text = str(fit(produc, f"W(log(gsp)) + {X} | fe(state)", error="sar").summary())
    headings = [line for line in text.splitlines() if line.endswith(":")]
    assert headings[:5] == [
        "Call:",
        "Residuals:",
        "Spatial error parameter:",
        "Spatial autoregressive coefficient:",
        "Coefficients:",
    ]
    assert "lambda: spatial lag of the response" in text
    assert "rho: spatial autoregression of the errors" in text
    assert "816 rows, 48 units, 17 periods (balanced)" in text


def test_printed_numbers_are_the_estimates(produc):
    result = fit(produc, f"W(log(gsp)) + {X} | re(state)")
    lines = {
        line.split()[0]: line.split()[1:4] for line in str(result.summary()).splitlines() if line
    }
    for name in result.params.index:
        expected = result.params[name], result.bse[name], result.tvalues[name]
        assert list(map(float, lines[name])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("right", "error", "model"),
    [
        ("unemp", None, "OLS"),
        ("unemp + W(unemp)", None, "SLX"),
        ("unemp + W(log(gsp))", None, "SAR"),
        ("unemp + W(unemp + log(gsp))", None, "SDM"),
        ("unemp", "sar", "SEM"),
        ("unemp + W(unemp)", "sar", "SDEM"),
        ("unemp + W(log(gsp))", "sar", "SAC"),
        ("unemp + W(unemp + log(gsp))", "sar", "GNS"),
    ],
)
def test_glance_names_the_model(produc, right, error, model):
    assert fit(produc, f"{right} | fe(state)", error=error).glance().loc[0, "model"] == model


def test_information_criteria_count_dummies_only_where_they_are_estimated(produc):
    direct, transformed = (fit(produc, "unemp | fe(state)", correction=c) for c in ("none", "auto"))
    assert direct.aic == pytest.approx(-2 * direct.llf + 2 * (2 + 48))
    assert transformed.bic == pytest.approx(-2 * transformed.llf + 2 * np.log(48 * 16))


def test_tidy_and_conf_int_agree_with_the_normal_distribution(produc):
    result = fit(produc, "unemp + W(unemp)")
    tidy = result.tidy(alpha=0.1).set_index("term")
    assert np.allclose(tidy["conf_high"], result.params + 1.6448536 * result.bse)
    assert np.allclose(result.conf_int()["lower"], result.params - 1.959964 * result.bse)
    assert tidy["p_value"].equals(result.pvalues)
    assert np.allclose(result.resid + result.fittedvalues, np.log(produc.data["gsp"]))
    with pytest.raises(sp.ModelError, match="between 0 and 1"):
        result.conf_int(95)


def test_the_summary_counts_islands_that_missing_rows_make(produc):
    data = produc.data.query("not (state == 'NEW_HAMPSHIRE' and year == 1975)")
    summary = str(sp.fit("gsp ~ W(gsp) + unemp | fe(state, year)", data, produc.W).summary())
    assert "1 island (units without neighbours), 2 components" in summary
    assert "(unbalanced)" in summary


def test_a_regressor_called_rho_does_not_collide(produc):
    data = produc.data.rename(columns={"unemp": "rho", "emp": "lambda"})
    result = sp.fit("gsp ~ rho + lambda + W(gsp) | fe(state, year)", data, produc.W, error="sar")
    plain = sp.fit(
        "gsp ~ unemp + emp + W(gsp) | fe(state, year)", produc.data, produc.W, error="sar"
    )
    assert list(result.params.index) == ["`rho`", "`lambda`", "lambda", "rho"]
    assert np.array_equal(result.params, plain.params)
    assert result.wald_test("`rho` = rho").statistic == plain.wald_test("unemp = rho").statistic


def test_users_text_stays_text_in_html_and_latex(produc):
    name = r"<b>50% & $x_1$ \input{a}"
    summary = sp.fit(f"gsp ~ `{name}`", produc.data.rename(columns={"unemp": name})).summary()
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), text.append
    parser.feed(summary._repr_html_())
    assert "b" not in tags
    assert sum(name in part for part in text) == 2
    escaped = r"\textless{}b\textgreater{}50\% \& \$x\_1\$ \textbackslash{}input\{a\}"
    assert summary.as_latex().count(escaped) == 2


@pytest.mark.parametrize("logdet", ["eigen", "cholesky"])
def test_results_pickle(produc, logdet):
    formula, data = "gsp ~ W(gsp) + unemp | fe(state, year)", produc.data.drop(index=5)
    result = sp.fit(formula, data, produc.W, error="sar", logdet=logdet)
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy.summary()) == str(result.summary())
    assert np.allclose(copy.impacts().bse, result.impacts().bse)
    assert np.allclose(copy.effects(), result.effects())


def test_formulas_see_the_callers_variables(produc):
    halved = produc.data["unemp"].to_numpy() / 2
    local, column = sp.fit("gsp ~ halved", produc.data), sp.fit("gsp ~ unemp", produc.data)
    assert local.params["halved"] == pytest.approx(2 * column.params["unemp"])
    assert sp.fit("gsp ~ z", produc.data, context={"z": halved}).llf == pytest.approx(local.llf)


def test_very_different_sizes_print_in_scientific_notation():
    assert numbers([1.5, 0.00012345]) == ["1.50000000", "0.00012345"]
    assert numbers([1.5e9, 1.2e-7, np.inf]) == ["1.5000e+09", "1.2000e-07", "inf"]
