"""Size and speed of `sp.explore`, as shown in docs/explore.md.

python benchmarks/explore.py size
python benchmarks/explore.py discoveries
python benchmarks/explore.py filter
python benchmarks/explore.py speed [FOLDER]   # with ncovr.csv and ncovr.gal; needs esda, numba
python benchmarks/explore.py scale
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from study import delaunay, estimates, long_frame, markdown, replicate

import spatialpanel as sp
from spatialpanel import explore

INDEX = ("unit", "time")
GLOBAL = {"Moran": explore.moran, "Geary": explore.geary, "Getis–Ord": explore.getis_ord}
LOCAL = {
    "Local Moran": explore.local_moran,
    "Local Geary": explore.local_geary,
    "Local G": explore.local_getis_ord,
    "Local G*": partial(explore.local_getis_ord, star=True),
}


def states():
    return sp.Weights(sp.datasets.load("produc").W.sparse)


def rejections(tables):
    return 100 * np.mean(np.concatenate([table["pvalue"] for table in tables]) <= 0.05)


def size(draws=2000, panels=1000):
    """Per cent of rejections at the 5% level. A local test has 48 statistics in each draw."""
    rng, W, rows = np.random.default_rng(0), states(), {}
    maps = long_frame(48, draws)
    maps["normal"], maps["skewed"] = rng.normal(10, 1, len(maps)), rng.lognormal(size=len(maps))
    persistent, gapped = [], []
    for _ in range(panels):
        panel = long_frame(48, 5)
        panel["x"] = 20 + rng.normal(size=48)[panel["unit"]] + rng.normal(0, 0.5, len(panel))
        persistent.append(panel)
        gapped.append(panel[(panel["time"] == 0) | (rng.random(len(panel)) > 0.15)])
    for name, function in (GLOBAL | LOCAL).items():
        test, share = partial(function, W=W, index=INDEX), 2 if name in LOCAL else 1
        some, row = maps[: len(maps) // share], rows.setdefault(name, {})
        for label, count in (("z", 0), ("perm.", 199)):
            for law in ("normal", "skewed"):
                row[f"{law}, {label}"] = rejections([test(law, some, permutations=count)])
            pool = partial(test, "x", pooled=True, permutations=count)
            seeded = enumerate(persistent[:panels])
            row[f"pooled, {label}"] = rejections([pool(p, seed=k) for k, p in seeded])
        pool = partial(test, "x", pooled=True, permutations=0)
        row["unbalanced, z"] = rejections(map(pool, gapped[:panels]))
    print(markdown(pd.DataFrame(rows).T.rename_axis("Test"), 1))
    for name in ("moran", "geary"):
        table = getattr(explore, name)("normal", maps, W, index=INDEX, assumption="normality")
        print(f"{name} under normality: {rejections([table]):.1f}")


def discoveries(draws=1000):
    """The default local Moran on 400 units without autocorrelation: small p-values, and FDR."""
    maps, W = long_frame(400, draws), sp.Weights(delaunay(400)[0]).standardize("row")
    maps["x"] = np.random.default_rng(0).lognormal(size=len(maps))
    for count in ("auto", 0):
        table = explore.local_moran("x", maps, W, index=INDEX, permutations=count)
        shares = {
            level: float(np.mean(table["pvalue"] <= level)) for level in (0.05, 0.005, 0.0005)
        }
        found = (table["cluster"] != "not significant").groupby("time").any().mean()
        print(f"permutations={count!r}: below each level {shares}; maps with a cluster {found:.3f}")


def filtered(draws=500):
    """The slope of y = x + u with two-way effects, where x and u are SAR(0.6) on 48 states."""
    W, formula = states(), "y ~ x | fe(unit, time)"
    spread = np.linalg.inv(np.eye(48) - 0.6 * W.sparse.toarray())

    def draw(rng):
        x, u = (rng.normal(size=(2, 5, 48)) @ spread.T).reshape(2, -1)
        data = long_frame(48, 5).assign(x=x, y=x + u)
        fits = {"least squares": sp.fit(formula, data, method="gm")}
        for criterion in ("moran", "bic", "all"):
            found = explore.eigenvector_filter(formula, data, W, criterion=criterion)
            fits[f"filtered, {criterion}"] = sp.fit(found.formula, found.data, method="gm")
        fits["spatial errors"] = sp.fit(formula, data, W, error="sar")
        return {name: estimates(fit)["x"] for name, fit in fits.items()}

    names = ["least squares", "filtered, moran", "filtered, bic", "filtered, all", "spatial errors"]
    print(markdown(replicate(draw, dict.fromkeys(names, 1.0), draws)))


def cpu(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def random_map(n, periods=1):
    links, points = delaunay(n)
    data = long_frame(n, periods)
    noise = np.random.default_rng(0).normal(size=len(data))
    data["x"] = np.sin(9 * points[data["unit"], 0] + data["time"]) + noise
    return data, sp.Weights(links).standardize("row"), pd.DataFrame(points)


def speed(folder=None):
    """Local Moran with 999 permutations on 3,085 counties, or as many random points."""
    import esda

    data, W, _ = random_map(3085)
    if folder:
        W = sp.read_weights(Path(folder, "ncovr.gal")).standardize("row")
        counties = pd.read_csv(Path(folder, "ncovr.csv")).query("year == 1990")
        data = counties.set_index("fips").loc[W.ids, "HR"].rename_axis("unit").reset_index(name="x")
    theirs = partial(esda.Moran_Local, data["x"].to_numpy(), W.to_libpysal(), seed=1, n_jobs=1)
    ours = partial(explore.local_moran, "x", data, W, index="unit")
    calls = {
        "spatialpanel": partial(ours, permutations=999),
        "spatialpanel, permutations='auto'": ours,
        "esda": theirs,
        "esda, keep_simulations=False": partial(theirs, keep_simulations=False),
    }
    for name, call in calls.items():
        print(f"{name}: first {cpu(call):.3f} s, warm {cpu(call, 7):.3f} s", flush=True)


def scale():
    data, W, points = random_map(1_000_000)
    middling, small, _ = random_map(20_000, 5)
    local = partial(explore.local_moran, "x", data, W, index=INDEX)
    calls = {
        "moran, 1,000,000 units": partial(explore.moran, "x", data, W, index=INDEX),
        "local_moran, 999 permutations": partial(local, permutations=999),
        "local_moran, 'auto'": local,
        "variogram, 14 million pairs": partial(
            explore.variogram, "x", data, points, index=INDEX, cutoff=0.003
        ),
        "200 eigenvectors, 20,000 units": partial(explore.moran_eigenvectors, small),
        "eigenvector_filter, 20,000 × 5, 50 vectors": partial(
            explore.eigenvector_filter, "x ~ 1 | fe(unit, time)", middling, small, count=50
        ),
    }
    for name, call in calls.items():
        print(f"{name}: {cpu(call):.2f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {"size": size, "discoveries": discoveries, "filter": filtered}
    (studies | {"speed": speed, "scale": scale})[sys.argv[1]](*sys.argv[2:])
