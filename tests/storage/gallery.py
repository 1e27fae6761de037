"""A fit of each family on one small panel, and what a user can read from each."""

import warnings

import numpy as np
import pandas as pd

import spatialpanel as sp

UNITS = [f"u{i:02}" for i in range(20)]
W = sp.weights.lattice(4, 5, ids=UNITS).standardize("row")
FAR = sp.weights.higher_order(sp.weights.lattice(4, 5, ids=UNITS), 2).standardize("row")
INDEX = ("unit", "year")
PLACE = ("east", "north")


def panel(periods=12):
    """y = 0.3 y₋₁ + 0.3 Wy + x + z/2 + μ + ε, to two decimals. RandomState's stream is frozen."""
    rng, n = np.random.RandomState(0), len(UNITS)
    inverse = np.linalg.inv(np.eye(n) - 0.3 * W.sparse.toarray())
    effects, y, frames = rng.randn(n), np.zeros(n), []
    for t in range(-10, periods):
        x, z, noise = rng.randn(3, n)
        y = inverse @ (0.3 * y + x + z / 2 + effects + noise)
        columns = {"y": y, "x": x, "z": z, "v": x + rng.randn(n), "y2": x - z + rng.randn(n)}
        columns |= {"size": rng.uniform(1, 3, n), "east": np.arange(n) % 5.0}
        columns |= {"north": np.arange(n) // 5.0, "zone": np.repeat(["north", "south"], n // 2)}
        frames.append(pd.DataFrame({"unit": UNITS, "year": 2000 + t, **columns}))
    return pd.concat(frames[10:], ignore_index=True).round(2)


DATA = panel()
SHORT = DATA[DATA.year < 2003]
LAG = "y ~ W(y) + x + z"
DYNAMIC = "y ~ lag(y) + W(y) + W(lag(y)) + x | fe(unit)"


def fit(formula, data=DATA, W=W, **settings):
    return lambda: sp.fit(formula, data, W, index=INDEX, **settings)


CASES = {
    "durbin": fit(f"{LAG} + W(x) | fe(unit, year)"),
    "terms": fit(
        "y ~ W(y) + poly(x, 2) + C(zone, Sum):z + log(size) + bs(v, df=4) + lag(z) "
        "+ I(size - size.mean()):ifelse(z > 0, 1, 2) + between(x)",
        vcov="cluster",
    ),
    "unbalanced": fit(
        f"{LAG} | fe(unit) + trend(unit)",
        DATA.drop(index=[3, 50, 77]),
        {year: W if year % 2 else FAR for year in range(2000, 2012)},
        weights="size",
        vcov=sp.DriscollKraay(lags=1),
    ),
    "random": fit(f"{LAG} | re(unit, spatial='own')", error="sar+ar1"),
    "range": fit("y ~ x | re(unit)", error=sp.DistanceDecay(PLACE)),
    "hac": fit(f"{LAG} | fe(unit)", vcov=sp.SpatialHAC(PLACE, cutoff=2.0), logdet="lu"),
    "moments": fit(f"{LAG} | re(unit, spatial='same') | x ~ v", error="sar", method="gm"),
    "dynamic": fit(DYNAMIC, vcov="robust"),
    "separable": fit(DYNAMIC, method=sp.DynamicML(separable=True), vcov="qml"),
    "gmm": fit("y ~ lag(y) + W(y) + x | fe(unit)", method="gmm"),
    "factors": fit(f"{LAG} | fe(unit) + factors(1)"),
    "cce": fit("y ~ x + z | csa()", method=sp.CommonFactors(slopes="mean-group")),
    "periods": fit(LAG, SHORT, method=sp.SUR(equal="slopes")),
    "system": fit([f"{LAG} | fe(unit)", "y2 ~ W(y2) + x | fe(unit)"], error="sar"),
    "stages": fit([LAG, "y2 ~ W(y2) + x + z"], method=sp.SUR("gm")),
    "regimes": fit(f"{LAG} | fe(unit)", method=sp.Regimes("zone")),
    "regime lags": fit(f"{LAG} | fe(unit)", method=sp.Regimes("zone", lag=True, variance=True)),
    "expansion": fit(f"{LAG} | fe(unit)", method=sp.Expansion(PLACE)),
    "swamy": fit("y ~ x", error="sar", method=sp.RandomCoefficients()),
    "unit lags": fit("y ~ W(y) + x", method=sp.RandomCoefficients()),
    "bayes": fit(f"{LAG} | fe(unit)", method=sp.Bayes(draws=100, chains=2, prior={"x": (1, 2)})),
    "two lags": fit(f"{LAG} + W(y, far) | fe(unit)", W_named={"far": FAR}),
    "two lags by moments": fit(f"{LAG} + W(y, far) | fe(unit)", W_named={"far": FAR}, method="gm"),
    "decay": fit(f"{LAG} + W(x) | fe(unit)", W=sp.EstimatedWeights(PLACE, metric="euclidean")),
    "splm": lambda: sp.splm.spml("y ~ x + zone", DATA, listw=W, model="random", lag=True),
    "splm by moments": lambda: sp.splm.spgm("y ~ x", DATA, listw=W, model="random"),
}

READINGS = {
    "summary": lambda res: str(res.summary()),
    "tidy": lambda res: res.tidy(),
    "covariance": lambda res: res.cov_params(),
    "glance": lambda res: res.glance(),
    "resid": lambda res: res.resid,
    "wald": lambda res: res.wald_test(f"{res.params.index[1]} = 0").statistic,
    "tests": lambda res: pd.Series({k: t.pvalue for k, t in res.tests.items()}, dtype=float),
    "impacts": lambda res: res.impacts().tidy(),
    "long run": lambda res: res.impacts(horizon="long").tidy(),
    "effects": lambda res: res.effects(),
    "random effects": lambda res: res.random_effects(),
    "prediction": lambda res: res.predict(),
    "new rows": lambda res: res.predict(DATA[DATA.year == 2002].assign(x=0.5)),
    "equality": lambda res: res.equality_test().statistic,
    "units": lambda res: res.unit_params(),
    "loadings": lambda res: res.common_factors().loadings,
}


def quietly(action, *arguments):
    """The panel is small, and its fits may warn of that."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        return action(*arguments)


def readings(res, actions=READINGS):
    """Whatever the fit does not refuse."""
    found = {}
    for name, action in actions.items():
        try:
            found[name] = quietly(action, res)
        except sp.SpatialPanelError:
            continue
    return found


def as_plain(found):
    """The labels and numbers of each reading, in one list; of a long table, a few rows. The
    summary's wording is free to change."""
    plain = {}
    for name, value in found.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            rows = value.iloc[:: 1 + len(value) // 8].reset_index()
            plain[name] = rows.to_numpy(dtype=object).ravel().tolist()
        elif name != "summary":
            plain[name] = [float(value)]
    return plain
