from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatialpanel.errors import FormulaError
from spatialpanel.formula.syntax import parse


def marked(error):
    """The text above the carets."""
    line, carets = str(error.value).splitlines()[-2:]
    return line[carets.index("^") : len(carets)]


@pytest.mark.parametrize(
    ("formula", "culprit", "words"),
    [
        ("y ~ x + * z", "*", "term is missing"),
        ("y ~ x +", "", "missing at the end"),
        ("y ~ log(x + z", "(", "never closed"),
        ("y ~ log(x))", ")", "no opening"),
        ("y ~ x z", "z", "operator"),
        ("y ~ x, z", ",", "out of place"),
        ("y ~ x ~ z", "~", "out of place"),
        ("y = x", "=", "needs a ~"),
        ("~ x", "~", "response is missing"),
        ("y ~ x + `z", "`", "not closed"),
        ("y ~ x ; z", ";", "backticks"),
        ("y ~ x | fe(id) | fe(year)", "fe(year)", "third part"),
        ("y ~ x + poop", "poop", "Did you mean 'pop'"),
        ("y ~ W(x + log(poop))", "poop", "Did you mean 'pop'"),
        ("y ~ w(x)", "w", "Did you mean 'W'"),
        ("y ~ sqroot(x)", "sqroot", "Did you mean 'sqrt'"),
        ("y ~ x | fe(idd)", "idd", "Did you mean 'id'"),
        ("y ~ x | id + year", "id", "fe(unit, time)"),
        ("y ~ x + fe(id)", "fe(id)", "after a |"),
        ("y ~ x | factors(1) + csa()", "csa()", "one kind"),
        ("y ~ x | factors(2.5)", "2.5", "whole number"),
        ("y ~ x | re(id, spatial='kkp')", "'kkp'", '"same"'),
        ("y ~ x | fe(id) + re(id)", "id", "both fixed and random"),
        ("y ~ x + x^2", "x^2", "I(x^2)"),
        ("y ~ 2*x", "2", "I(2 * x)"),
        ("y + z ~ x", "y + z", "one response"),
        ("y ~ lag(x, 1.5)", "1.5", "whole number"),
        ("y ~ lag(x, z)", "z", "constant"),
        ("y ~ W()", "W()", "needs an argument"),
        ("y ~ W(x, z)", "z", "W(a + z)"),
        ("y ~ log(W(x + z))", "W(x + z)", "W(I(x + z))"),
        ("y ~ I(x + min(x, z))", "min(x, z)", "pmin()"),
        ("y ~ sqrt(x, z)", "sqrt(x, z)", "1 argument"),
        ("y ~ I(x.__class__)", "x.__class__", "attribute"),
        ("y ~ I(mean(x))", "mean(x)", "one value for each row"),
        ("y ~ poly(x, z, degree=2)", "poly(x, z, degree=2)", "one column"),
    ],
)
def test_an_error_points_at_the_typo(build, formula, culprit, words):
    with pytest.raises(FormulaError) as error:
        build(formula)
    assert marked(error) == culprit
    assert words in str(error.value)


def test_a_long_formula_is_shown_around_the_typo(build):
    with pytest.raises(FormulaError) as error:
        build("y ~ " + "x +\n" * 3000 + "oops" + " + z" * 3000)
    assert marked(error) == "oops"
    assert len(str(error.value)) < 500


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "x + " * 30_000 + "z",
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
        "y ~ " + "-" * 5000 + "x",
        "y ~ I(x" + "^x" * 5000 + ")",
        "y ~ x" + "()" * 5000,
        "y ~ I(x" + " + x" * 5000 + ")",
        "y ~ I(x" + ".T" * 5000 + ")",
        "y ~ " + "diff(" * 40 + "x" + ")" * 40,
        "y ~ " + "*".join(f"I(x + {k})" for k in range(40)),
        "y ~ (" + "+".join(f"I(x + {k})" for k in range(200)) + ")^3",
        "y ~ poly(x, 1e9)",
        "y ~ bs(x, df=1e9)",
        "y ~ lag(x, 1:1e9)",
        "y ~ lag(x, 1e30)",
        "y ~ C(x):C(z):C(pop)",
        "y ~ W(C(x):C(z):C(pop)):x",
    ],
    ids=lambda formula: formula[:24],
)
def test_a_formula_past_a_limit_is_refused(build, formula):
    with pytest.raises(FormulaError, match=r"limit|too long|whole number|at most"):
        build(formula)


def test_a_formula_of_thousands_of_terms_is_within_the_limits(build):
    assert build("y ~ " + " + ".join(f"I(x + {k})" for k in range(2000))).X.shape == (35, 2001)


@settings(max_examples=100)
@given(st.text("xyW ~|+-*:^()[]{},.`'\"=%$!01e\n") | st.text())
def test_the_parser_raises_nothing_but_formula_errors(text):
    for formula in (text, "y ~ " + text):
        with suppress(FormulaError):
            assert parse(formula).response.text in " ".join((formula, " ".join(formula.split())))
