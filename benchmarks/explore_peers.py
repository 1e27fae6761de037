"""Largest differences of `sp.explore` from esda, and from R's spdep, gstat, spatialreg, plm.

    python benchmarks/explore_peers.py FOLDER

FOLDER holds NAME.csv and NAME.gal for each panel below. Needs esda and Rscript.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import esda
import numpy as np
import pandas as pd
from study import markdown

import spatialpanel as sp
from spatialpanel import explore

PANELS = {
    "produc": "unemp",
    "cigar": "sales",
    "ncovr": "HR",
    "insurance": "ppcd",
    "rice": "goutput",
}
MOMENTS = ["statistic", "expected", "variance"]

# Each script reads x.csv and links.csv, and writes one long vector for each name.
PRELUDE = """
suppressMessages(library(spdep)); options(warn = -1); invisible(set.ZeroPolicyOption(TRUE))
x <- read.csv("x.csv"); links <- read.csv("links.csv"); n <- nrow(x)
nb <- lapply(split(links$j, factor(links$i, 1:n)), function(j) if (length(j)) j else 0L)
nb <- structure(unname(nb), class = "nb", region.id = as.character(1:n))
put <- function(name, v) cat(sprintf("%.17g", c(v)), file = name, sep = "\\n", append = TRUE)
"""
SPDEP = """
for (style in c("W", "B")) { w <- nb2listw(nb, style = style)
  star <- nb2listw(include.self(nb), style = style)
  for (v in x) {
    for (r in c(TRUE, FALSE)) {
      put("moran", moran.test(v, w, randomisation = r, adjust.n = FALSE)$estimate)
      put("geary", geary.test(v, w, randomisation = r, adjust.n = FALSE)$estimate) }
    put("getis_ord", globalG.test(v, w, adjust.n = FALSE, adjust.x = FALSE)$estimate)
    put("local_moran", unclass(localmoran(v, w, conditional = TRUE))[, 1:3])
    put("local_geary", localC(v, w) * n / (n - 1))
    put("local_getis_ord", localG(v, w)); put("star", localG(v, star)) } }
"""
OTHERS = """
suppressMessages({library(gstat); library(spatialreg)})
v <- variogram(x ~ 1, ~east + north, x, boundaries = seq(0, 24, 2))
put("variogram", as.matrix(v[, c("gamma", "dist", "np")]))
for (m in c("Sph", "Exp", "Gau")) { f <- fit.variogram(v, vgm(3, m, 8, 0.5))
  put(m, c(f$psill, f$range[2], attr(f, "SSErr"))) }
put("correlogram", sp.correlogram(nb, x$x, 4, "I")$res)
s <- SpatialFiltering(x ~ 1, data = x, nb = nb, style = "B", alpha = 0.05, ExactEV = TRUE)
put("selection", s$selection[, c("SelEvec", "MinMi", "ZMinMi")])
"""
PLM = """
suppressMessages(library(plm)); x <- read.csv("x.csv"); wide <- as.data.frame(t(x))
long <- pdata.frame(data.frame(i = c(row(x)), t = c(col(x)), y = unlist(x)), c("i", "t"))
for (exo in c("intercept", "trend")) {
  for (lags in list(0, 1, "SIC", "AIC", "Hall"))
    for (test in c("levinlin", "ips", "madwu", "Pm", "invnormal", "logit")) {
      s <- purtest(wide, test = test, exo = exo, lags = lags, pmax = 2, dfcor = test != "levinlin")
      put(test, c(s$statistic$statistic, s$statistic$p.value)) }
  for (lags in 1:2) { s <- cipstest(long$y, lags, if (exo == "trend") "trend" else "drift")
    put("cips", c(s$statistic, s$p.value)) } }
"""


def in_r(script, table, W):
    """What the script puts, for the columns of ``table`` and the neighbours in W."""
    with tempfile.TemporaryDirectory() as name:
        folder, links = Path(name), W.sparse.tocoo()
        table.to_csv(folder / "x.csv", index=False)
        pd.DataFrame({"i": links.row + 1, "j": links.col + 1}).to_csv(folder / "links.csv")
        (folder / "run.R").write_text(PRELUDE + script)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True)
        return {path.name: np.loadtxt(path) for path in folder.iterdir() if not path.suffix}


def ours(wide, W):
    """For each period, the numbers in the order in which SPDEP puts them."""
    data, out = wide.stack().to_frame("x"), []
    tables = {
        name: [f("x", data, W, assumption=a) for a in ("randomization", "normality")]
        for name, f in (("moran", explore.moran), ("geary", explore.geary))
    }
    tables["getis_ord"] = [explore.getis_ord("x", data, W)]
    local = {
        "local_moran": explore.local_moran("x", data, W, permutations=0)[MOMENTS],
        "local_geary": explore.local_geary("x", data, W, permutations=0)[["statistic"]],
        "local_getis_ord": explore.local_getis_ord("x", data, W, permutations=0)[["zscore"]],
        "star": explore.local_getis_ord("x", data, W, star=True, permutations=0)[["zscore"]],
    }
    for t in wide.columns:
        row = {k: np.ravel([each.loc[t, MOMENTS] for each in v]) for k, v in tables.items()}
        out.append(row | {k: v.xs(t, level=1).loc[W.ids].to_numpy().T for k, v in local.items()})
    return out


def from_esda(x, W):
    how, n = "R" if W.row_standardized else "B", W.n
    w, options = sp.Weights(W.sparse).to_libpysal(), {"permutations": 0}
    i, c = esda.Moran(x, w, how, **options), esda.Geary(x, w, how, **options)
    found = {
        "moran": [i.I, i.EI, i.VI_rand, i.I, i.EI, i.VI_norm],
        "geary": [c.C, c.EC, c.VC_rand, c.C, c.EC, c.VC_norm],
    }
    local = esda.Moran_Local(x, w, how, **options)
    found["local_moran"] = [local.Is * n / (n - 1), local.EIc, local.VIc]
    if how == "R":
        found["local_geary"] = esda.Geary_Local(w, drop_islands=False, **options).fit(x).localG
    else:  # esda's Getis–Ord moments are those of binary weights.
        g = esda.G(x, w, **options)
        found["getis_ord"] = [g.G, g.EG, g.VG]
        found["local_getis_ord"] = esda.G_Local(x, w, how, **options).Zs
        found["star"] = esda.G_Local(x, w, how, star=True, **options).Zs
    return found


def gap(mine, theirs, linked=None):
    """The largest difference: relative, or for local statistics relative to the largest."""
    theirs = np.reshape(theirs, np.shape(mine))
    if np.ndim(mine) == 1:
        return float(np.abs(mine / theirs - 1).max())
    mine, theirs = mine[:, linked], theirs[:, linked]
    return float((np.abs(mine - theirs) / np.abs(theirs).max(axis=1, keepdims=True)).max())


def autocorrelation(folder):
    gaps = {}
    for name, column in PANELS.items():
        data, binary = pd.read_csv(folder / f"{name}.csv"), sp.read_weights(folder / f"{name}.gal")
        wide = data.pivot(index=data.columns[0], columns=data.columns[1], values=column)
        wide, linked = wide.loc[binary.ids].astype(float), np.diff(binary.sparse.indptr) > 0
        cases = [(W, t) for W in (binary.standardize("row"), binary) for t in wide.columns]
        mine = ours(wide, cases[0][0]) + ours(wide, binary)
        for key, values in in_r(SPDEP, wide, binary).items():
            for row, theirs in zip(mine, values.reshape(len(mine), -1), strict=True):
                gaps.setdefault((key, "spdep"), []).append(gap(row[key], theirs, linked))
        for row, (W, t) in zip(mine, cases, strict=True):
            for key, theirs in from_esda(wide[t].to_numpy(), W).items():
                gaps.setdefault((key, "esda"), []).append(gap(row[key], theirs, linked))
    return pd.Series({key: f"{np.max(v):.0e}" for key, v in gaps.items()}).unstack()


def others():
    """Unemployment in 1986 in the bundled states, with degrees taken as plane coordinates."""
    produc = sp.datasets.load("produc")
    table = produc.coordinates.set_axis(["east", "north"], axis=1).loc[produc.W.ids]
    table["x"] = produc.data.query("year == 1986").set_index("state")["unemp"]
    binary, index = sp.weights.higher_order(produc.W, 1), table.index.name
    theirs = in_r(OTHERS, table, binary)
    curve = explore.variogram("x", table, ("east", "north"), index=index, bins=range(0, 25, 2))
    columns = curve[["semivariance", "distance", "pairs"]].to_numpy().T.ravel()
    print("variogram against gstat:", gap(columns, theirs["variogram"]))
    for model, short in {"spherical": "Sph", "exponential": "Exp", "gaussian": "Gau"}.items():
        fitted = explore.fit_variogram(curve, model).params.iloc[0]
        print(model, fitted[["nugget", "partial_sill", "range", "loss"]].astype(float).tolist())
        print("  gstat", theirs[short].tolist())
    rings = explore.correlogram("x", table, binary, index=index, order=4)[MOMENTS]
    print("correlogram against spdep:", gap(rings.to_numpy().T.ravel(), theirs["correlogram"]))
    steps = explore.eigenvector_filter("x ~ 1", table, binary, index=index).steps
    print(
        steps, "spatialreg", *(row.tolist() for row in theirs["selection"].reshape(3, -1)), sep="\n"
    )


def unit_roots(folder):
    """Absolute differences from plm, on the panels that are long enough."""
    tests = {
        "levinlin": explore.levin_lin_chu,
        "ips": explore.im_pesaran_shin,
        "madwu": explore.maddala_wu,
        "Pm": partial(explore.choi_2001, combination="modified"),
        "invnormal": explore.choi_2001,
        "logit": partial(explore.choi_2001, combination="logit"),
        "cips": explore.pesaran_cips,
    }
    rows = []
    for name in ("produc", "cigar"):
        data, W = pd.read_csv(folder / f"{name}.csv"), sp.read_weights(folder / f"{name}.gal")
        wide = data.pivot(index="state", columns="year", values=PANELS[name])
        for test, theirs in in_r(PLM, wide, W).items():
            rules = (1, 2) if test == "cips" else (0, 1, "bic", "aic", "t-stat")
            cases = zip(product(("c", "ct"), rules), theirs.reshape(-1, 2), strict=True)
            for (trend, lags), (statistic, pvalue) in cases:
                most = 2 if isinstance(lags, str) else None
                options = {"trend": trend, "lags": lags, "max_lags": most, "inference": "tables"}
                mine = tests[test](PANELS[name], data, index=("state", "year"), **options)
                # Past these t-ratios plm follows MacKinnon's cubic down again, and we do not.
                turned = mine.units["statistic"].max() > {"c": 2.74, "ct": 0.7}[trend]
                label = test + ", an explosive unit" * int(turned and "pvalue" in mine.units)
                rows.append((label, abs(mine.statistic - statistic), abs(mine.pvalue - pvalue)))
    groups = pd.DataFrame(rows, columns=["test", "statistic", "pvalue"]).groupby("test")
    return groups.max().map("{:.0e}".format).assign(cases=groups.size())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    others()
    print(markdown(autocorrelation(Path(sys.argv[1]))))
    print(markdown(unit_roots(Path(sys.argv[1]))))
