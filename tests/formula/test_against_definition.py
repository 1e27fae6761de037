"""Random nested terms on panels with holes, against arithmetic on a periods × units array."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.errors import DroppedWarning


def back(cells):
    return np.vstack([np.full((1, 7), np.nan), cells[:-1]])


def unary(form, function):
    return lambda a: (form.format(a[0]), lambda cells: function(a[1](cells), cells["present"]))


def binary(form, function):
    return lambda a, b: (form.format(a[0], b[0]), lambda c: function(a[1](c), b[1](c)))


def nested(inner):
    def greater(a, b):
        return np.where(np.isnan(a + b), np.nan, a > b + 0.1)

    return st.one_of(
        st.builds(unary("lag({})", lambda a, present: back(a * present)), inner),
        st.builds(unary("diff({})", lambda a, present: a - back(a * present)), inner),
        st.builds(unary("sin({})", lambda a, _: np.sin(a)), inner),
        st.builds(unary("np.clip({}, 0, 3)", lambda a, _: np.clip(a, 0, 3)), inner),
        st.builds(binary("I({} * {})", np.multiply), inner, inner),
        st.builds(binary("I({} > {} + 0.1)", greater), inner, inner),
    )


COLUMNS = st.sampled_from([(name, lambda cells, name=name: cells[name]) for name in "xz"])
TERMS = st.recursive(COLUMNS, nested, max_leaves=3).filter(
    # lag(lag(x)) is lag(x, 2), which needs no row in between.
    lambda term: term[0].count("lag") + term[0].count("diff") < 2
)
HOLES = st.sets(st.integers(7, 34), max_size=4)


@settings(max_examples=60)
@given(TERMS, TERMS, HOLES, HOLES, HOLES)
def test_terms_and_dropped_rows_follow_their_definition(build, data, big, a, b, absent, x, y):
    frame = data.assign(x=data.x.mask(data.index.isin(x)), y=data.y.mask(data.index.isin(y)))
    present = np.where(frame.index.isin(absent), np.nan, 1.0).reshape(5, 7)
    cells = {name: frame[name].to_numpy().reshape(5, 7) * present for name in "xyz"}
    first, second = (term[1]({**cells, "present": present}).ravel() for term in (a, b))
    keep = ~np.isnan(first + second + cells["y"].ravel())
    sub = big[keep][:, keep]
    sub /= np.maximum(sub.sum(axis=1, keepdims=True), 1e-300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DroppedWarning)
        design = build(f"y ~ 0 + {a[0]} + W({b[0]})", frame.drop(list(absent))[::-1])
    assert_array_equal(design.panel.row_index[design.panel.rows], np.flatnonzero(keep))
    assert_allclose(design.X.T, [first[keep], sub @ second[keep]], atol=1e-12)
