from dataclasses import dataclass

import numpy as np
import pytest
from dense import moments, panels

import spatialpanel as sp


@dataclass
class Drawn:
    """One simulated panel, as the library takes it and as the dense reference does."""

    arguments: dict
    dense: moments.Panel
    names: list

    def fit(self, **changes):
        return sp.fit(**{"method": "gm", **self.arguments, **changes})


def draw(
    fixed=(),
    random=(),
    lag=True,
    error=None,
    *,
    n=40,
    periods=4,
    kind="row",
    missing=0.0,
    varying=False,
    second=False,
    weighted=False,
    endogenous=False,
    beta=1.0,
    uneven=False,
    seed=3,
):
    """``fixed`` names groupings; ``random`` pairs them with "same" or "none"."""
    rng, data = np.random.default_rng(seed), panels.skeleton(n, periods, missing)
    W = panels.weights(kind, n) / (6 if kind == "binary" else 1)
    W = {t: panels.weights(kind, n, t) for t in range(periods)} if varying else W
    W_error = panels.weights("asymmetric", n, 5) if second else None
    big = panels.over_rows(W, data)
    M = panels.over_rows(W_error, data) if second else big
    size, root = len(data), np.sqrt(data["w"].to_numpy()) if weighted else np.ones(len(data))
    eye, v = np.eye(size), rng.normal(size=size)
    data["z1"], data["z2"] = rng.normal(size=(2, size))
    if endogenous:
        data["x2"] += data["z1"] + data["z2"] + 0.7 * v
    if uneven:
        v *= (big > 0).sum(axis=1) ** 3 / 60
    D = np.column_stack([eye[:, :0], *(panels.dummies(data, *f.split(":")) for f in fixed)])
    effects = [(panels.dummies(data, name), how == "same") for name, how in random]
    inner, outer = v / root, D @ rng.normal(size=D.shape[1])
    for Z, inside in effects:
        # A few regions could draw nearly equal effects, so those are set apart.
        levels = rng.normal(size=Z.shape[1]) + (np.array([-3, 3, -1, 1]) if Z.shape[1] == 4 else 0)
        (inner if inside else outer)[:] += Z @ levels * 1.5
    if error:
        inner = np.linalg.solve(eye - 0.4 * M, inner) if error == "sar" else inner + 0.4 * M @ inner
    y = beta * (data["x1"] - data["x2"]).to_numpy() + inner + outer
    data["y"] = y = np.linalg.solve(eye - 0.3 * big, y) if lag else y

    exogenous = ["Intercept"] * (not fixed) + ["x1"] + ["x2"] * (not endogenous)
    X = data.assign(Intercept=1.0)[exogenous].to_numpy()
    Y = np.column_stack([data[["x2"] * endogenous], *[big @ y] * lag]).astype(float)
    lags = [big @ X, big @ big @ X] * lag
    lags += [M @ block for block in (X, *lags)] * (lag and second)
    H = np.column_stack([data[["z1", "z2"] * endogenous], *lags]).astype(float)
    scaled = root[:, None] * big / root
    dense = moments.Panel(
        root * y,
        *(root[:, None] * block for block in (X, Y, H, D)),
        W=scaled if lag else None,
        M=None if not error else root[:, None] * M / root if second else scaled,
        error=error,
        random=[(root[:, None] * Z, inside) for Z, inside in effects],
        regular=not (missing or varying or weighted),
    )
    terms = [f"fe({name})" for name in fixed] + [f"re({g}, spatial={how!r})" for g, how in random]
    parts = ["y ~ x1 + x2" + " + W(y)" * lag, " + ".join(terms), "x2 ~ z1 + z2" * endogenous]
    arguments = {
        "formula": " | ".join(filter(None, parts)),
        "data": data,
        "W": W,
        "index": ("unit", "time"),
        "error": error,
        "W_error": W_error,
        "weights": "w" if weighted else None,
    }
    names = exogenous + ["x2"] * endogenous + ["lambda"] * lag
    names += ["phi" if name == "unit" else f"phi_{name}" for name, _ in random]
    return Drawn(arguments, dense, names + ["rho"] * bool(error))


@pytest.fixture(name="draw", scope="session")
def draw_fixture():
    return draw
