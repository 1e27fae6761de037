"""What ``import spatialpanel`` loads, which decides how long it takes."""

import subprocess
import sys

import pytest

import spatialpanel as sp

HEAVY = [
    "matplotlib",
    "scipy.optimize",
    "spatialpanel.diagnostics",
    "spatialpanel.explore",
    "spatialpanel.storage",
    "spatialpanel.estimators.dynamic.choice",
    "spatialpanel.estimators.factors.surface",
    "spatialpanel.estimators.gmm.method",
    "spatialpanel.estimators.moments.stepwise",
]


def fresh(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_what_a_static_fit_does_not_need_waits_for_its_first_use():
    needed = "import sys, numpy, pandas, scipy.sparse, formulaic; before = set(sys.modules)"
    loaded = fresh(f"{needed}; import spatialpanel; print(*set(sys.modules) - before)")
    assert "spatialpanel.api" in loaded
    assert not set(HEAVY) & set(loaded)


@pytest.mark.parametrize(
    "code",
    ["import spatialpanel as sp; d = sp.diagnostics", "import spatialpanel.diagnostics as d"],
)
def test_a_module_that_waits_can_be_reached_first(code):
    assert fresh(f"{code}; print(*d.__all__)") == list(sp.diagnostics.__all__)
