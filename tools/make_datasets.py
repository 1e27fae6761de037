"""Make the bundled data sets from the packages that publish them.

Usage: python tools/make_datasets.py PATH/TO/plm/data/Cigar.rda

Needs linearmodels, libpysal, geopandas, shapely 2.1 and rdata, and R's plm (Debian: r-cran-plm).
"""

import sys
from importlib import metadata
from pathlib import Path

import geopandas
import libpysal
import pandas as pd
import rdata
import shapely
from linearmodels.datasets import munnell

FOLDER = Path(__file__).parents[1] / "spatialpanel" / "datasets" / "data"
EXAMPLES = Path(libpysal.__file__).parent / "examples" / "us_income"
#: The Census Bureau's divisions in its own order, abbreviated as in the polygons' table.
DIVISIONS = [
    "N Eng",
    "Mid Atl",
    "E N Cen",
    "W N Cen",
    "S Atl",
    "E S Cen",
    "W S Cen",
    "Mtn",
    "Pacific",
]
DC = "DISTRICT_OF_COLUMBIA"


def read_states() -> geopandas.GeoDataFrame:
    states = geopandas.read_file(EXAMPLES / "us48.shp")
    names = states["STATE_NAME"].str.upper().str.replace(" ", "_")
    return states.set_index(names.replace("TENNESSEE", "TENNESSE")).sort_index()


def make_produc(states: geopandas.GeoDataFrame) -> pd.DataFrame:
    data = munnell.load().rename(columns={"YR": "year", "P_CAP": "pcap"}).rename(columns=str.lower)
    # linearmodels cuts the names to 11 letters.
    data["state"] = data["state"].map({name[:11]: name for name in states.index})
    data.insert(3, "region", data["state"].map(divisions(states)))
    return data.drop(columns="st_abb")


def make_income(states: geopandas.GeoDataFrame) -> pd.DataFrame:
    wide = pd.read_csv(EXAMPLES / "usjoin.csv").drop(columns="STATE_FIPS")
    data = wide.melt("Name", var_name="year", value_name="income")
    by_name = states.set_index("STATE_NAME")
    data["state"] = data["Name"].map(by_name["STATE_ABBR"])
    data["region"] = data["Name"].map(divisions(by_name))
    return data[["state", "year", "region", "income"]].sort_values(["state", "year"])


def divisions(states: geopandas.GeoDataFrame) -> pd.Series:
    return states["SUB_REGION"].map(lambda name: DIVISIONS.index(name) + 1)


def write_places(states: geopandas.GeoDataFrame, code: dict[str, int]) -> None:
    """Each state's label in every panel and its centroid; and its outline, in the same order."""
    # The polygons leave out the District of Columbia, which is the one hole in their union.
    (hole,) = [ring for part in states.union_all().geoms for ring in part.interiors]
    # Simplified together, neighbours keep their common borders.
    shapes = shapely.coverage_simplify([*states.geometry, shapely.Polygon(hole)], 0.05)
    outlines = shapely.to_wkt(shapes, rounding_precision=3)
    places = pd.DataFrame({"name": [*states["STATE_NAME"], "District of Columbia"]})
    places["produc"] = [*states.index, DC]
    places["cigar"] = places["produc"].map(code)
    places["income"] = [*states["STATE_ABBR"], "DC"]
    places[["lon", "lat"]] = shapely.get_coordinates(shapely.centroid(shapely.from_wkt(outlines)))
    places.to_csv(FOLDER / "states.csv", index=False, float_format="%.4f", lineterminator="\n")
    (FOLDER / "states.wkt").write_text("\n".join(outlines) + "\n")


def write(name: str, data: pd.DataFrame, pairs: set) -> None:
    data.to_csv(FOLDER / f"{name}.csv", index=False, float_format="%.15g", lineterminator="\n")
    units = data["state"].unique().tolist()
    lines = [f"0 {len(units)} {name} state"]
    for unit in units:
        others = [str(other) for other in units if {(unit, other), (other, unit)} & pairs]
        lines += [f"{unit} {len(others)}", " ".join(others)]
    (FOLDER / f"{name}.gal").write_text("\n".join(lines) + "\n")


def main(cigar_path: str) -> None:
    states = read_states()
    pairs = set(libpysal.graph.Graph.build_contiguity(states, rook=False).adjacency.index)
    write("produc", make_produc(states), pairs)
    postal = states["STATE_ABBR"]
    write("income", make_income(states), {(postal[a], postal[b]) for a, b in pairs})

    code = {name: i for i, name in enumerate(sorted([*states.index, "ALASKA", "HAWAII", DC]), 1)}
    pairs |= {(DC, "MARYLAND"), (DC, "VIRGINIA")}
    cigar = rdata.read_rda(cigar_path, default_encoding="ascii")["Cigar"]
    write("cigar", cigar, {(code[a], code[b]) for a, b in pairs})

    write_places(states, code)

    for package, file in (("linearmodels", "LICENSE.md"), ("libpysal", "LICENSE.txt")):
        licence = metadata.distribution(package).read_text(f"licenses/{file}")
        (FOLDER / f"LICENSE-{package}.txt").write_text(licence or "")


if __name__ == "__main__":
    main(sys.argv[1])
