import numpy as np
import pytest
from dense.gaussian import Dense
from dense.panels import skeleton, weights
from hypothesis import given
from hypothesis import strategies as st

from spatialpanel._core.demean import demean
from spatialpanel._core.likelihood import Curve, triangle
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.formula import build_design

EFFECTS = ["unit", "time", "region", "region:time", "trend"]


@given(
    st.sets(st.sampled_from(EFFECTS), min_size=1),
    st.sampled_from([0, 0.3, 0.8]),
    st.booleans(),
    st.integers(0, 99),
)
def test_demeaning_is_the_projection_off_the_dummies(effects, missing, weighted, seed):
    effects = tuple(sorted(effects | {"unit"} if "trend" in effects else effects))
    data = skeleton(15, 5, missing, seed).assign(y=1.0)
    dense = Dense(data, weights("row", 15), fixed=effects)
    w = data["w"].to_numpy() if weighted else np.ones(len(data))
    design = build_design(
        dense.formula, data, index=("unit", "time"), weights=w if weighted else None
    )
    fixed, D = FixedEffects(design.fixed, design.panel, design.row_weights), dense.D
    expected = design.X - D @ np.linalg.solve(D.T * w @ D, D.T * w @ design.X)
    assert np.allclose(fixed.demeaned(design.X), expected, atol=1e-10)
    assert fixed.rank == D.shape[1] == np.linalg.matrix_rank(fixed.matrix.toarray())
    assert fixed.matrix.shape[1] == fixed.rank


def test_a_share_of_the_gain_quasi_demeans():
    values, codes = np.array([[1.0], [3.0], [10.0]], order="F"), np.array([0, 0, 1])
    demean(values, codes, np.array([0.5 / 2, 0.9 / 1]))
    assert values[:, 0] == pytest.approx([0.0, 2.0, 1.0])


@pytest.mark.parametrize("rows", [3, 512, 1300])
def test_the_triangle_has_the_rows_weighted_cross_products(rows):
    rng = np.random.default_rng(0)
    Z, w = np.asfortranarray(rng.normal(size=(rows, 5))), rng.random(rows)
    R = triangle(Z, w)
    assert np.allclose(R.T @ R, Z.T * w @ Z)
    assert not np.tril(R, -1).any()


def test_an_anchored_curve_has_the_exact_peak_however_rough_its_table():
    omega, n, r = np.linspace(-0.6, 1, 30), 30, np.array([[2.0, 1.4], [0.0, 0.8]], order="F")
    nodes = -1 + 2 / (1 + np.exp(-np.linspace(-12.4, 12.4, 125)))
    curve = Curve(0.8 * np.log(1 - np.outer(nodes, omega)).sum(axis=1), -1, 1, 12)
    for _ in range(4):
        lam = curve.maximise(r, n)[0]
        g = omega / (1 - lam * omega)
        curve.anchor(lam, np.log(1 - lam * omega).sum(), -g.sum(), -(g**2).sum())
    grid = np.linspace(-0.99, 0.99, 19_801)
    exact = np.log(1 - np.outer(grid, omega)).sum(axis=1) - n / 2 * np.log(
        (1.4 - 2 * grid) ** 2 + 0.64
    )
    assert curve.maximise(r, n) == pytest.approx((grid[exact.argmax()], exact.max()), abs=1e-4)
