import numpy as np
import pytest

from spatialpanel import datasets
from spatialpanel.errors import SpatialPanelError


@pytest.mark.parametrize(
    ("name", "n", "t", "links"), [("produc", 48, 17, 214), ("cigar", 46, 30, 188)]
)
def test_a_panel_is_balanced_and_matches_its_weights(name, n, t, links):
    panel = datasets.load(name)
    assert panel.data.groupby("state").year.nunique().tolist() == [t] * n
    assert len(panel.data.dropna()) == n * t
    assert list(panel.W.ids) == sorted(set(panel.data.state))
    summary = panel.W.summary()
    assert (summary.links, summary.mutual, summary.row_standardized) == (links, True, True)
    assert all(word in panel.description for word in ["Source", "Licence", *panel.data.columns])


def test_produc_has_the_figures_of_linearmodels():
    munnell = pytest.importorskip("linearmodels.datasets.munnell").load()
    np.testing.assert_allclose(datasets.load("produc").data.iloc[:, 3:], munnell.iloc[:, 3:], 1e-15)


def test_the_district_of_columbia_borders_maryland_and_virginia():
    row = datasets.load("cigar").W.to_frame().loc[9]
    assert row[row > 0].to_dict() == {21: 0.5, 47: 0.5}


def test_each_load_is_fresh_and_a_wrong_name_lists_the_right_ones():
    data = datasets.load("produc").data
    data["gsp"] = 0
    assert datasets.load("produc").data.gsp[0] == 28418
    with pytest.raises(SpatialPanelError, match="'produc', 'cigar'"):
        datasets.load("product")
