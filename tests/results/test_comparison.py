import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest

import spatialpanel as sp

ODD = "a_b % <i>&$x$ | λ*[1]"
INDEX = ("state", "year")


@pytest.fixture(scope="module")
def fits():
    produc = sp.datasets.load("produc")
    data, plain = (
        produc.data.assign(**{ODD: produc.data["unemp"]}),
        f"log(gsp) ~ log(pcap) + `{ODD}`",
    )

    def fit(rest, **settings):
        return sp.fit(plain + rest, data, produc.W, index=INDEX, **settings)

    return {
        "Within": fit("| fe(state)", vcov="cluster"),
        "R&D_<b>": fit("+ W(log(gsp)) + W(log(pcap)) | fe(state)"),
        "SEM": fit("| re(state)", error="sar"),
        "GM": fit("+ W(log(gsp)) | fe(state)", method="gm"),
    }


def test_the_frame_holds_each_fits_own_numbers(fits):
    frame = sp.compare(fits).to_frame()
    for name, fit in fits.items():
        coefficients = frame[name]["Coefficients"].unstack()
        assert coefficients["estimate"].dropna().to_dict() == fit.params.to_dict()
        assert coefficients["std_error"].dropna().to_dict() == fit.bse.to_dict()
        total = frame[name]["Total impacts"].unstack()["estimate"]
        assert total.to_dict() == fit.impacts().estimates["total"].to_dict()
        assert frame.loc[("Fit", "Observations", "value"), name] == 816
    likelihoods = frame.loc[("Fit", "Log-likelihood", "value")]
    assert likelihoods["SEM"] == fits["SEM"].llf and np.isnan(likelihoods["GM"])
    sargan = fits["GM"].tests["Over-identification"]
    assert frame.loc[("Tests", sargan.name, "p_value"), "GM"] == sargan.pvalue


def test_text_sets_errors_under_estimates_and_gives_a_variance_no_stars(fits):
    lines = sp.compare([fits["SEM"]]).as_text().splitlines()
    at = {line.split()[0]: j for j, line in enumerate(lines) if line[0] != " "}
    fit = fits["SEM"]
    assert lines[at["rho"]].split() == ["rho", f"{fit.params['rho']:.3f}***"]
    assert lines[at["rho"] + 1].strip() == f"({fit.bse['rho']:.3f})"
    assert lines[at["rho"]].index(".") == lines[at["rho"] + 1].index(".")
    assert lines[at["phi"]].split() == ["phi", f"{fit.params['phi']:.3f}"]
    assert lines[1].strip() == "(1)" and "Direct" not in at


def test_a_small_number_is_not_printed_as_zero(fits):
    error = fits["Within"].bse[ODD]
    assert error < 0.005 and f"({error:.4f})" in sp.compare([fits["Within"]], digits=2).as_text()


def test_names_stay_text_in_html(fits):
    class Page(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.texts = set(), []

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, data):
            self.texts.append(data)

    page = Page()
    page.feed(sp.compare(fits)._repr_html_())
    assert ODD in page.texts and "R&D_<b>" in page.texts and not {"i", "b"} & page.tags


def test_names_stay_text_in_markdown(fits):
    rows = sp.compare(fits).as_markdown().split("\n\n")[0].splitlines()
    cells = [re.split(r"(?<!\\)\|", row)[1:-1] for row in rows]
    assert {len(row) for row in cells} == {5}
    (label,) = {row[0].strip() for row in cells if "%" in row[0]}
    assert re.sub(r"\\(.)", r"\1", label) == ODD
    assert not set(re.sub(r"\\.", "", label)) & set("_<>&$*[]")


def test_names_stay_text_in_latex(fits):
    latex = sp.compare(fits).as_latex()
    rows = [row for row in latex.splitlines() if row.endswith(r"\\") and "multicolumn" not in row]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {4}
    assert latex.isascii() and not re.search(r"(?<!\\)[%_]|[<|]", latex)


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_the_latex_compiles_without_packages(fits, tmp_path):
    body = sp.compare(fits).as_latex() + fits["GM"].summary().as_latex()
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_tests_are_run_on_each_fit_and_one_that_does_not_apply_says_why(fits):
    def refuse(fit):
        raise sp.ModelError("Too few periods.")

    table = sp.compare(fits, tests={"Hausman": sp.diagnostics.hausman, "CF": refuse})
    found = table.to_frame().loc[("Tests", "Hausman", "statistic"), "SEM"]
    assert found == sp.diagnostics.hausman(fits["SEM"]).statistic
    assert "CF does not apply to Within. Too few periods." in table.notes
    assert "Tests" not in sp.compare(fits, tests=False).to_frame().index.levels[0]


def test_given_impact_tables_are_used(fits):
    fit = fits["R&D_<b>"]
    simulated = fit.impacts("simulation", draws=50)
    frame = sp.compare([fits["SEM"], fit], impacts=[None, simulated]).to_frame()
    row = frame.loc[("Total impacts", "log(pcap)", "std_error")]
    assert np.isnan(row["(1)"]) and row["(2)"] == simulated.bse.loc["log(pcap)", "total"]


def test_likelihoods_of_different_data_are_flagged(fits):
    def flagged(*names):
        return any("do not all compare" in n for n in sp.compare([fits[k] for k in names]).notes)

    assert flagged("Within", "SEM") and not flagged("Within", "R&D_<b>", "GM")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fits": []}, "takes results"),
        ({"fits": {"a": 1}}, "'a' is not one"),
        ({"digits": 2.5}, "digits=2.5"),
        ({"impacts": [None]}, "for each fit"),
        ({"impacts": False, "horizon": "long"}, "horizon="),
        ({"tests": ["cd"]}, "functions that take a fit"),
    ],
)
def test_bad_arguments_are_named(fits, settings, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.compare(**{"fits": fits} | settings)
