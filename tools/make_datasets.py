"""Make the bundled data sets from the packages that publish them.

Usage: python tools/make_datasets.py PATH/TO/plm/data/Cigar.rda

Needs linearmodels, libpysal, geopandas and rdata, and R's plm (Debian: r-cran-plm).
"""

import sys
from importlib import metadata
from pathlib import Path

import geopandas
import libpysal
import pandas as pd
import rdata
from linearmodels.datasets import munnell

FOLDER = Path(__file__).parents[1] / "spatialpanel" / "datasets" / "data"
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
    states = geopandas.read_file(Path(libpysal.__file__).parent / "examples/us_income/us48.shp")
    names = states["STATE_NAME"].str.upper().str.replace(" ", "_")
    return states.set_index(names.replace("TENNESSEE", "TENNESSE")).sort_index()


def make_produc(states: geopandas.GeoDataFrame) -> pd.DataFrame:
    data = munnell.load().rename(columns={"YR": "year", "P_CAP": "pcap"}).rename(columns=str.lower)
    # linearmodels cuts the names to 11 letters.
    data["state"] = data["state"].map({name[:11]: name for name in states.index})
    division = states["SUB_REGION"].map(lambda name: DIVISIONS.index(name) + 1)
    data.insert(3, "region", data["state"].map(division))
    return data.drop(columns="st_abb")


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

    code = {name: i for i, name in enumerate(sorted([*states.index, "ALASKA", "HAWAII", DC]), 1)}
    pairs |= {(DC, "MARYLAND"), (DC, "VIRGINIA")}
    cigar = rdata.read_rda(cigar_path, default_encoding="ascii")["Cigar"]
    write("cigar", cigar, {(code[a], code[b]) for a, b in pairs})

    licence = metadata.distribution("linearmodels").read_text("licenses/LICENSE.md")
    (FOLDER / "LICENSE-linearmodels.txt").write_text(licence or "")


if __name__ == "__main__":
    main(sys.argv[1])
