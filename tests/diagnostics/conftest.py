import pytest

import spatialpanel as sp


@pytest.fixture(scope="session")
def produc():
    """Fit Munnell's production function, with further terms; ``rows`` selects from the data."""
    bundle = sp.datasets.load("produc")

    def fit(more="", rows=None, **options):
        formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp" + more
        data = bundle.data if rows is None else bundle.data[rows(bundle.data)]
        return sp.fit(formula, data, bundle.W, index=("state", "year"), **options)

    return fit


@pytest.fixture(scope="session")
def fit():
    """Fit y on x1 and x2, with further terms, to a simulated panel."""

    def fit(data, W, more="", **options):
        return sp.fit("y ~ x1 + x2" + more, data, W, index=("unit", "time"), **options)

    return fit
