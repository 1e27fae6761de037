"""Every combination of effects, error, method and covariance works or is refused with a reason."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

import spatialpanel as sp

spec = importlib.util.spec_from_file_location(
    "support", Path(__file__).parents[1] / "tools" / "support.py"
)
support = sys.modules["support"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(support)

CELL = support.Cell("ml", "W", "fe(unit)", "sar")


def test_the_support_page_is_what_the_grid_gives():
    expected = support.page(support.Grid()).splitlines()
    found = support.PAGE.read_text(encoding="utf-8").splitlines()
    assert found == expected, "If the change is meant, run: python tools/support.py"


@pytest.mark.parametrize("method", [m for m in support.METHODS if m != "bayes"])
def test_cells_drawn_from_the_whole_grid_work_or_are_refused(method):
    """Bayesian fits with several error parameters take too long for this."""
    rng, axes = np.random.default_rng(list(method.encode())), support.OPTIONS.values()
    drawn = [rng.choice(list(options), 6).tolist() for options in (support.LAGS, *axes)]
    cells = [support.Cell(method, *choices) for choices in zip(*drawn, strict=True)]
    assert support.check(support.Grid(), cells) == 0


@pytest.mark.parametrize("effects", ["fe(time)", "fe(unit, time)"])
def test_lambda_and_rho_together_on_the_boundary_have_no_negative_variance(effects):
    assert support.Grid().works(support.Cell("Estimated W", "W", effects, "sar"))


def test_every_method_is_on_the_grid():
    """``DynamicML`` is what ``"ml"`` means with a time lag."""
    used = {type(m.arguments.get("method")) for m in support.METHODS.values()}
    names = {m.arguments.get("method") for m in support.METHODS.values()}
    used |= {type(sp.api.parse_method(name)) for name in names if isinstance(name, str)}
    public = (getattr(sp, name) for name in {*sp.__all__, *sp._LATER} if name[0].isupper())
    methods = {
        kind for kind in public if isinstance(kind, type) and issubclass(kind, sp.api.Method)
    }
    assert methods - used == {sp.DynamicML}


def raising(error):
    def fit(*arguments, **options):
        raise error

    return fit


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (raising(np.linalg.LinAlgError("singular")), "raises LinAlgError"),
        (raising(sp.ModelError("No.")), "without a reason"),
        (lambda *given, fit=sp.fit, error, **rest: fit(*given, **rest), "no estimate of ..rho"),
    ],
)
def test_the_walk_notices_a_crash_a_bare_refusal_and_a_lost_error(fit, words, monkeypatch):
    monkeypatch.setattr(sp, "fit", fit)
    with pytest.raises(support.Fault, match=words):
        support.Grid().works(CELL)


def test_the_walk_notices_an_ignored_covariance(monkeypatch):
    assert support.Grid().entry("ml", "vcov", "cluster") == "all"
    monkeypatch.setattr(sp, "fit", lambda *given, fit=sp.fit, vcov, **rest: fit(*given, **rest))
    assert support.Grid().entry("ml", "vcov", "cluster") == "all\\*"
