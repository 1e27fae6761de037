"""Each lab runs in a real kernel, and what its prose says is true of its output."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

LABS = sorted((Path(__file__).parents[1] / "labs").glob("*.ipynb"))

BEFORE = """
import warnings
import spatialpanel
warnings.simplefilter("error", spatialpanel.SpatialPanelWarning)
warnings.simplefilter("error", RuntimeWarning)
"""

#: ``says("0.65", x)``: the prose holds that figure, and x rounds to it.
SAYS = """
def says(figure, value):
    assert figure in PROSE, figure
    decimals = len(figure.partition(".")[2])
    assert f"{value:.{decimals}f}" == figure.replace("−", "-"), (figure, value)
"""

CLAIMS = {
    "1": """
assert relative[2009].std() < relative[1929].std() / 2
assert len(choices["Centres within 400 km"].summary().islands) == 10 and len(neighbours) == 3
assert np.isclose(by_hand, moran.loc[1929, "statistic"]) and shuffled.max() < 0.45
for figure, year in [("0.65", 1929), ("0.26", 1981), ("0.41", 2009)]:
    says(figure, moran.loc[year, "statistic"])
assert moran["statistic"].idxmin() == 1981 and (moran["pvalue"] < 0.05).all()
clusters = local.reset_index().groupby(["year", "cluster"], observed=True)["state"].agg(set)
assert {"AL", "GA", "MS"} <= clusters[1929, "low-low"] and (2009, "low-low") not in clusters
assert {"MA", "NY"} <= clusters[1929, "high-high"] & clusters[2009, "high-high"]
assert (by_k["pvalue"] < 0.05).all() and by_k["statistic"].iloc[-1] < by_k["statistic"].max() / 2
assert list(orders["pvalue"] < 0.05) == [True, True, False, False, False]
assert share > 0.6 and false_maps[False] > 0.7 and false_maps[True] < 0.1
""",
    "2": """
assert all(test.pvalue < 0.05 for test in lm)
says("51", lm[3].statistic), says("9", lm[2].statistic)
p = family.tests["pvalue"]
assert p["SAR", "SDM"] < 1e-6 and 0.01 < p["SEM", "SDM"] < 0.05
assert list(family.table[["aic", "bic"]].idxmin()) == ["GNS", "SEM"]
says("0.70", gns.params["lambda"]), says("-0.46", gns.params["rho"])
assert "lower peak" in str(gns.summary())
says("0.69", employment["direct"].min()), says("0.77", employment["direct"].max())
assert list(employment.index[employment["indirect"].abs() > 0.02]) == ["SAR"]
assert clustered["SEM"].pvalues["rho"] < 0.05 and clustered["SDM"].pvalues["lambda"] < 0.05
p = clustered["SDM"].impacts().pvalues
assert (p["indirect"] > 0.05).all() and (p.loc["log(pcap)"] > 0.05).all()
assert np.allclose(restriction.loc["log(emp)"], -0.31, atol=0.01)
says("0.13", changes.tests.loc[("SEM", "SDM"), "pvalue"])
assert changes.tests.loc[("SAR", "SDM"), "pvalue"] < 0.05
for vcov, significant in [("classical", 4), ("cluster", 0)]:
    spill = sweeps[vcov].impacts.query("term == 'log(pcap)' and impact == 'indirect'")
    assert (spill["conf_high"] < 0).sum() == significant
says("−3031", sdm.aic)
assert sweeps["classical"].table["aic"].min() > sdm.aic
assert robust[0].statistic > 3 * robust[1].statistic and refamily.table["bic"].idxmin() == "SAR"
p = refamily.tests["pvalue"]
assert p["SEM", "SDM"] < 0.05 < p["SAR", "SDM"]
""",
    "3": """
for figure, res in zip(["0.14", "0.04", "0.005"], fits.values()):
    says(figure, res.params["log(pcap)"])
assert 0.005 < within_share["pcap"] < 0.015 and subtracted > 0.9
assert all(test.pvalue < 0.001 for test in present)
assert list(effects.nlargest(2).index) == ["WYOMING", "LOUISIANA"]
assert hausman.pvalue < 0.01 < mundlak.pvalue < 0.05
slopes = fixed.params.index.drop("rho")
assert np.allclose(correlated.params[slopes], fixed.params[slopes], atol=5e-4, rtol=0)
says("0.17", correlated.params["between(log(pcap))"])
assert round(south.params["south"], 2) == -0.04 and south.pvalues["south"] > 0.05
assert years.pvalue < 0.05
says("0.56", fixed.params["rho"]), says("0.44", two_way.params["rho"])
assert np.allclose(ratios, [1, (2 / 3) ** 0.5], atol=1e-4)
assert np.ptp([res.aic for res in variants.values()]) < 1 and still.pvalue < 0.05
""",
    "4": """
says("-1.00", beta), says("0.11", theta), says("−1.01", direct), says("−0.21", total - direct)
assert np.allclose(impacts.estimates.loc["price"], [direct, total - direct, total])
assert impacts.pvalues.loc["price", "indirect"] > 0.05
assert W.to_frame().loc["Illinois", "Ohio"] == 0 and S.loc["Ohio", "Illinois"] < 0
assert np.allclose(by_order["total"].iloc[:2], [beta, lam * beta + theta])
assert 0.7 < by_order["indirect"].iloc[1] / (total - direct) < 0.8
assert round(percent["Indiana"]) == -10 and percent.drop("Indiana").idxmin() == "Michigan"
assert percent["Michigan"] > -1 and np.isclose(W.to_frame().loc["Michigan", "Indiana"], 1 / 3)
assert np.isclose(shortcut, total) and ratios["SDM"].prod() < 0
says("0.27", ratios.loc["price", "SAR"]), says("0.27", ratios.loc["income", "SAR"])
assert by_state["emitted"].std() > 10 * by_state["received"].std()
assert intervals.loc["conf_low", "simulation"] < intervals.loc["conf_low", "delta"]
""",
    "5": """
tau = dynamic.params["lag(sales)"]
says("0.86", tau), says("0.27", static.params["lambda"]), says("0.08", dynamic.params["lambda"])
says("0.04", tau - uncorrected.params["lag(sales)"])
assert round((1 - uncorrected.params["lag(sales)"]) / (1 - tau), 1) == 1.3
assert uncorrected.params["lambda"] < dynamic.params["lambda"]
says("0.93", dynamic.params[["lambda", "lag(sales)", "W(lag(sales))"]].sum())
assert dynamic.tests["Unit root"].pvalue < 0.05
price, p = path.estimates.loc["price"], path.pvalues.loc["price", "indirect"]
says("−0.26", price.loc[0, "direct"]), says("−1.9", price.loc["long", "direct"])
says("0.16", price.loc[0, "indirect"])
assert p.loc[0] < 0.05 < p.loc["long"] and cd.pvalue < 1e-6 and exponent > 0.9
for name, own, long in [("Averages", "0.60", "−0.9"), ("One factor", "0.65", "−1.0")]:
    says(own, fits[name].params["lag(sales)"])
    says(long, fits[name].impacts(horizon="long").estimates.loc["price", "direct"])
    says("−0.3", fits[name].impacts().estimates.loc["price", "direct"])
assert np.corrcoef(factor, factor.index)[0, 1] < -0.9
assert list(loadings.nlargest(2).index) == ["District of Columbia", "New Hampshire"]
assert list(loadings.nsmallest(3).index) == ["Arkansas", "South Carolina", "Kentucky"]
assert np.allclose(half_lives, [4.8, 1.5, 1.5], atol=0.15)
says("0.2", taus["auto"] - taus["none"])
assert np.allclose(by_factors["short direct"], -0.35, atol=0.02)
assert by_factors["tau"].is_monotonic_decreasing and by_factors.loc[2, "short indirect"] < 0.02
assert by_factors.loc[2, "long indirect"] < 0 < by_factors.loc[1, "long indirect"]
says("0.64", trends.params["lag(sales)"])
""",
    "6": """
assert (~covers).sum() > 6
ignoring, right = error_table.loc["Ignoring space"], error_table.loc["Error model"]
says("1.7", ignoring["std_dev"] / ignoring["std_error"])
assert abs(ignoring["coverage"] - 3 / 4) < 0.02
assert right["std_dev"] < ignoring["std_dev"]
sound = pd.concat([error_table[1:], lag_table[1:], caution, harmless[:1]])
assert sound["coverage"].between(0.92, 0.98).all()
for table in (error_table, sound):
    assert (table["bias"].abs() < 2 * table["bias_mcse"]).all()
assert lag_table.loc["Ignoring space", "coverage"] == 0 == repairs.loc["Lag, by period", "coverage"]
assert missed.loc["direct", "truth"] < missed.loc["direct", "mean"] < missed.loc["total", "truth"]
assert caution["std_dev"].is_monotonic_increasing
says("0.03", harmless.loc["Lag ignored", "bias"])
assert repairs["coverage"].iloc[0] < 0.75 < repairs["coverage"].iloc[1] < 0.92
assert spurious["rejection"].iloc[0] > 0.95 and spurious["rejection"].iloc[1] < 0.1
rejection, coverage = power["rejection"], power["coverage"]
assert 0.02 < rejection[0.0] < 0.08 and rejection[0.1] < 0.5 and rejection[0.3] > 0.95
assert coverage[0.3] < 0.9 < coverage[0.1]
""",
}


def is_solution(cell):
    return "solution" in cell.metadata.get("tags", ())


def test_every_lab_has_its_claims_checked():
    assert [path.name[0] for path in LABS] == list(CLAIMS)


@pytest.mark.parametrize("path", LABS, ids=lambda path: path.stem)
def test_a_lab_is_stored_without_outputs_and_ends_with_a_solution_to_each_exercise(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = notebook.cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    first = next(i for i, cell in enumerate(cells) if cell.source.startswith("## Solutions"))
    assert [i for i, cell in enumerate(cells) if is_solution(cell)] == [*range(first, len(cells))]
    exercises = sum(cell.source.startswith("# Your answer") for cell in cells)
    assert exercises == sum("### Exercise" in cell.source for cell in cells) > 0


@pytest.mark.parametrize("path", LABS, ids=lambda path: path.stem)
def test_a_lab_runs_and_its_prose_agrees_with_its_output(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    claims = f"import numpy as np\nPROSE = {prose!r}\n{SAYS}{CLAIMS[path.name[0]]}"
    code = nbformat.v4.new_code_cell
    notebook.cells = [code(BEFORE), *notebook.cells, code(claims)]
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    pictures = [
        output
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if "image/png" in output.get("data", ())
    ]
    assert pictures
