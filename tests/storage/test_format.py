"""Files that released versions wrote must always open, so those in saved/ are never rewritten."""

import importlib
import json
import pkgutil
from dataclasses import MISSING, fields, is_dataclass
from functools import partial
from pathlib import Path

import pytest
from storage.gallery import CASES, as_plain, readings

import spatialpanel as sp
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.storage import records

FIRST = Path(__file__).parent / "saved" / "1"
EXPECTED = json.loads((FIRST / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", EXPECTED["readings"])
def test_a_file_of_format_1_gives_what_it_gave(case):
    found = as_plain(readings(sp.load(FIRST / f"{case}.spanel")))
    for name, expected in EXPECTED["readings"][case].items():
        near = partial(pytest.approx, rel=1e-5, abs=1e-7, nan_ok=True)
        assert found[name] == [near(v) if isinstance(v, float) else v for v in expected], name


def test_every_family_has_a_saved_file():
    assert {case.replace(" ", "-") for case in CASES} <= set(EXPECTED["readings"])


@pytest.mark.parametrize("tag", EXPECTED["fields"])
def test_a_class_still_takes_the_fields_of_format_1_and_needs_no_others(tag):
    cls, stored = records.class_of(tag), set(EXPECTED["fields"][tag])
    assert stored <= set(records.arguments(tag))
    for field in fields(cls) if is_dataclass(cls) else ():
        if field.init and field.name not in stored:
            assert (field.default, field.default_factory) != (MISSING, MISSING), field.name


def descendants(cls):
    return {found for child in cls.__subclasses__() for found in (child, *descendants(child))}


def test_every_kind_of_estimate_and_method_has_a_tag():
    for module in pkgutil.walk_packages(sp.__path__, "spatialpanel."):
        if module.name.startswith(("spatialpanel.estimators", "spatialpanel.results")):
            importlib.import_module(module.name)
    classes = descendants(Estimate) | descendants(Method)
    ours = {c for c in classes if c.__module__.startswith("spatialpanel.")}
    untagged = {c.__name__ for c in ours if (c.__module__, c.__name__) not in records.TAGS}
    assert untagged == {"Extended", "_Varying", "StandIn"}  # No result holds one of these.
