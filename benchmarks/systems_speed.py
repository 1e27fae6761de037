"""Spatial SUR beside spreg's classes on the county homicide data: agreement and CPU time.

    python benchmarks/systems_speed.py DATA_DIRECTORY [--units N]

The directory holds ncovr.csv and ncovr.gal. With --units, a simulated system of that size is
timed instead. Every timed fit starts from the data frame and weights, and reuses nothing.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from study import delaunay, long_frame, markdown

import spatialpanel as sp

TERMS = ["RD", "PS", "UE", "DV"]


def timed(work, repeats=5, patience=3.0):
    """The result, and the least CPU time."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        start = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def flat(by_equation, last=None):
    """spreg's values as equations × terms."""
    rows = np.array([np.ravel(values) for values in by_equation.values()])
    return rows if last is None else np.column_stack([rows, np.ravel(last)])


def peers(data, W):
    """For each of spreg's fits: how to run it, its estimates and errors, and our arguments."""
    import spreg
    from libpysal.weights import WSP
    from scipy import sparse

    w = WSP(sparse.csr_matrix(W.sparse)).to_W(silence_warnings=True)
    years = [rows.set_index("fips").loc[W.ids.astype(int)] for _, rows in data.groupby("year")]

    def run(name, *blocks, **options):
        columns = [
            {t: rows.assign(one=1.0)[names].to_numpy() for t, rows in enumerate(years)}
            for names in (["HR"], *(blocks or [["one", *TERMS]]))
        ]
        return lambda: getattr(spreg, name)(*map(dict, columns), **options)

    def read(name, rho=None, errors=None):
        def values(fit):
            own = np.sqrt(fit.varb.diagonal()).reshape(len(years), -1)
            own = own if errors is None else np.column_stack([own, errors(fit)])
            return flat(getattr(fit, name), rho and fit.lamsur), own

        return values

    plain, gm = "HR ~ " + " + ".join(TERMS), sp.SUR("gm")
    return {
        "SUR, two steps": (run("SUR"), read("bSUR"), plain, None, gm),
        "SUR, iterated": (run("SUR", iter=True), read("bSUR"), plain, None, sp.SUR()),
        "SURerrorML": (run("SURerrorML", w=w), read("bSUR", True), plain, "sar", sp.SUR()),
        "SURerrorML, with errors of rho": (
            run("SURerrorML", w=w, vm=True),
            read("bSUR", True, lambda fit: np.sqrt(fit.vm.diagonal()[: len(years)])),
            *(plain, "sar", sp.SUR()),
        ),
        "SURerrorGM": (run("SURerrorGM", w=w), read("bSUR", True), plain, "sar", gm),
        "SURlagIV": (
            run("SURlagIV", w=w, w_lags=2),
            read("b3SLS"),
            *(plain + " + W(HR)", None, sp.SUR("gm", instruments="spreg")),
        ),
        "ThreeSLS": (
            run("ThreeSLS", ["one", "RD"], ["UE"], ["PS", "DV"]),
            read("b3SLS"),
            *("HR ~ RD | UE ~ PS + DV", None, sp.SUR("gm", instruments="spreg")),
        ),
    }


def compare(directory):
    data = pd.read_csv(directory / "ncovr.csv")
    W, rows = sp.read_weights(directory / "ncovr.gal").standardize("row"), {}
    for name, (theirs, read, formula, error, method) in peers(data, W).items():
        options = {"index": ("fips", "year"), "error": error, "method": method}
        res, ours = timed(lambda f=formula, o=options: sp.fit(f, data, W, **o))
        peer, seconds = timed(theirs)
        values, errors = read(peer)
        params, bse = (
            np.array([getattr(e, a) for e in res.equations().values()]) for a in ("params", "bse")
        )
        rows[name] = {
            "largest gap, in s.e.": f"{np.abs((params - values) / bse).max():.1e}",
            "gap of the s.e.": f"{np.abs(errors / bse[:, : errors.shape[1]] - 1).max():.1e}",
            "spreg, s": seconds,
            "here, s": ours,
            "ratio": f"{seconds / ours:.1f}",
        }
    print(markdown(pd.DataFrame(rows).T.rename_axis("spreg's class")))


def scale(units, periods=3):
    rng, data = np.random.default_rng(0), long_frame(units, periods)
    W = sp.Weights(delaunay(units)[0]).standardize("row")
    x, e = rng.normal(size=(2, units, periods))
    y = term = 1.0 + x + e + rng.normal(size=(units, 1))
    for _ in range(30):
        term = 0.4 * (W.sparse @ term)
        y = y + term
    data["x"], data["y"] = x.ravel("F"), y.ravel("F")
    for estimator in ("ml", "gm"):
        options = {"index": ("unit", "time"), "method": sp.SUR(estimator)}
        res, seconds = timed(lambda o=options: sp.fit("y ~ W(y) + x", data, W, **o), 1)
        lams = res.params.filter(like="lambda").round(4).tolist()
        print(f"{units:,} units, {periods} equations, {estimator}: {seconds:.1f} s, lambda {lams}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, nargs="?")
    parser.add_argument("--units", type=int)
    arguments = parser.parse_args()
    if not (arguments.units or arguments.directory):
        parser.error("give the data's directory, or --units")
    warnings.simplefilter("ignore")
    scale(arguments.units) if arguments.units else compare(arguments.directory)
