import pytest


@pytest.fixture
def ax():
    """Axes outside pyplot. Afterwards, no text on them that has a dollar sign may be mathtext."""
    figure = pytest.importorskip("matplotlib.figure").Figure()
    yield figure.subplots()
    texts = figure.findobj(lambda artist: hasattr(artist, "get_parse_math"))
    assert [t for t in texts if "$" in t.get_text() and t.get_parse_math()] == []


@pytest.fixture
def legend_of():
    return lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]
