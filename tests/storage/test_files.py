"""Saving is atomic, loading runs no code, and a file that cannot be read says why."""

import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from storage.gallery import CASES, DATA, INDEX, W

import spatialpanel as sp

NEW = DATA.assign(x=DATA.x + 1)


@pytest.fixture(scope="module")
def res():
    return sp.fit("y ~ W(y) + x.clip(-9, 9) + np.tanh(z) + scale(v)", DATA, W, index=INDEX)


@pytest.fixture
def path(res, tmp_path):
    res.save(tmp_path / "fit.spanel")
    return tmp_path / "fit.spanel"


def edit(path, change):
    """``change`` alters the members, by name, in place."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def edit_text(path, old, new):
    def change(members):
        assert old.encode() in members["manifest.json"]
        members["manifest.json"] = members["manifest.json"].replace(old.encode(), new.encode())

    edit(path, change)


def edit_array(path, tag, part, alter):
    def change(members):
        objects = json.loads(members["manifest.json"])["objects"]
        name = f"{next(parts for kind, parts in objects if kind == tag)[part]['array']}.npy"
        np.save(out := io.BytesIO(), alter(np.load(io.BytesIO(members[name]))))
        members[name] = out.getvalue()

    edit(path, change)


class Trap:
    """Unpickling it makes a folder."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


def test_a_pickle_is_named_and_not_run(tmp_path):
    (tmp_path / "fit").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    with pytest.raises(sp.DataError, match="This is a pickle"):
        sp.load(tmp_path / "fit")
    assert not (tmp_path / "ran").exists()


def test_a_pickle_inside_an_array_is_not_run(path):
    edit_array(path, "estimate", "values", lambda _: np.array([Trap(path.parent / "ran")]))
    with pytest.raises(sp.DataError, match="damaged"):
        sp.load(path)
    assert not (path.parent / "ran").exists()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('["column",', '["os.mkdir",'),
        ('"numpy.tanh"', '"numpy.load"'),
        ('"op": "stateful", "value": "scale"', '"op": "stateful", "value": "Q"'),
        ('"llf":', '"reader": "os", "llf":'),
    ],
)
def test_a_file_cannot_name_a_class_or_function_of_its_choice(path, old, new):
    edit_text(path, old, new)
    with pytest.raises(sp.DataError, match="damaged"):
        sp.load(path)


def test_a_method_that_could_act_is_not_called_unless_the_file_is_trusted(tmp_path):
    res = sp.fit("y ~ W(y) + x.apply('abs')", DATA, W, index=INDEX)
    res.save(tmp_path / "fit")
    loaded = sp.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.impacts().tidy(), res.impacts().tidy())
    loaded.save(tmp_path / "again")
    for fit in (loaded, pickle.loads(pickle.dumps(loaded)), sp.load(tmp_path / "again")):
        with pytest.raises(sp.FormulaError, match=r"may not call \.apply.*context="):
            fit.predict(NEW)
    trusted = sp.load(tmp_path / "again", context={})
    pd.testing.assert_series_equal(trusted.predict(NEW), res.predict(NEW))


def cube(x):
    return x**3


@pytest.mark.parametrize("name", ["cube", "tools.cube"])
def test_the_callers_function_is_saved_by_name_and_supplied_on_loading(tmp_path, name):
    context = {"cube": cube, "tools": type("Tools", (), {"cube": cube})}
    res = sp.fit(f"y ~ W(y) + {name}(x) + z", DATA, W, index=INDEX, context=context)
    with pytest.warns(sp.SpatialPanelWarning, match=f"uses '{name}'"):
        res.save(tmp_path / "fit")
    bare = sp.load(tmp_path / "fit")
    assert str(bare.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(bare.impacts().tidy(), res.impacts().tidy())
    for fit in (bare, pickle.loads(pickle.dumps(bare))):
        with pytest.raises(sp.FormulaError, match=f"context={{'{name}': {name}}}"):
            fit.predict(NEW)
    whole = sp.load(tmp_path / "fit", context=context)
    pd.testing.assert_series_equal(whole.predict(NEW), res.predict(NEW))


@pytest.mark.parametrize(
    ("tag", "part", "alter"),
    [
        ("sparse", "indices", lambda a: a + 1000),
        ("panel", "unit", lambda a: a + 1),
        ("panel", "starts", lambda a: a * 2),
        ("design", "X", lambda a: a[:-1]),
    ],
)
def test_positions_out_of_range_do_not_reach_a_kernel(path, tag, part, alter):
    edit_array(path, tag, part, alter)
    with pytest.raises(sp.DataError, match="damaged"):
        sp.load(path)


def test_arrays_from_a_machine_of_the_other_byte_order_are_converted(res, path):
    edit_array(path, "design", "X", lambda a: a.astype(a.dtype.newbyteorder()))
    pd.testing.assert_series_equal(sp.load(path).refit(DATA.y).params, res.params)


def test_a_later_format_asks_for_an_upgrade(path):
    edit_text(path, '"version": 1', '"version": 99')
    with pytest.raises(sp.DataError, match=r"format 99.*Upgrade"):
        sp.load(path)


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: content[: len(content) // 2], "damaged"),
        (lambda content: content.replace(b"\n", b"\r\n"), "binary mode"),
        (lambda content: b"term,estimate\n", "not a file that Results.save wrote"),
        (lambda content: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (lambda content: content.replace(b"manifest.json", b"workbook.json"), "Unpack it"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(path, alter, message):
    path.write_bytes(alter(path.read_bytes()))
    with pytest.raises(sp.DataError, match=rf"fit\.spanel: .*{message}"):
        sp.load(path)


@settings(max_examples=100)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7))
def test_one_flipped_bit_is_refused_or_changes_nothing(res, tmp_path_factory, place, bit):
    path = tmp_path_factory.getbasetemp() / "flipped.spanel"
    res.save(path)
    whole = path.read_bytes()
    content = bytearray(whole)
    content[int(place * len(content))] ^= 1 << bit
    path.write_bytes(content)
    try:
        sp.load(path).save(path)
    except sp.DataError as error:
        assert "flipped.spanel" in str(error)
    else:
        assert sp.load(path).tidy().equals(res.tidy())


def test_wrong_paths_are_explained(res, path):
    with pytest.raises(sp.DataError, match=r"no such file\. Did you mean 'fit.spanel'"):
        sp.load(path.with_suffix(".spane"))
    with pytest.raises(sp.DataError, match="cannot be written"):
        res.save(path.parent / "nowhere" / "fit.spanel")
    for action in (sp.load, res.save):
        with pytest.raises(sp.DataError, match="is a directory"):
            action(path.parent)
        with pytest.raises(sp.DataError, match="Expected the path of a file, not BytesIO"):
            action(io.BytesIO())


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_save_that_fails_midway_leaves_the_old_file_and_nothing_else(path, monkeypatch, failure):
    def fail(*arguments, **settings):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises((sp.DataError, KeyboardInterrupt)):
        CASES["durbin"]().save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_over_a_file_keeps_its_mode_and_the_links_to_it(path):
    path.chmod(0o600)
    (link := path.parent / "link").symlink_to(path)
    CASES["durbin"]().save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert "W(x)" in sp.load(path).params


def test_a_label_that_is_no_data_is_named(tmp_path):
    res = sp.fit("y ~ x", DATA.set_axis([Trap(k) for k in DATA.index]), index=INDEX)
    with pytest.raises(sp.DataError, match="type Trap"):
        res.save(tmp_path / "fit")
    assert not os.listdir(tmp_path)
