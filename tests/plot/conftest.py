import pytest


@pytest.fixture
def ax():
    """Axes outside pyplot. The picture must also render, as one with mathtext in it would not."""
    figure = pytest.importorskip("matplotlib.figure").Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture
def legend_of():
    return lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]
