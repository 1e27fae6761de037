import gzip
import io
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from spatialpanel.errors import DroppedWarning, MissingExtraError, SpatialPanelWarning, WeightsError
from spatialpanel.weights import Weights, read_weights

R_FILES = Path(__file__).parent / "data"
IDS = ["c", "a", "e", "b", "d"]
M = np.array(
    [[0, 0.5, 0, 2, 0], [1, 0, 0, 0.25, 3], [0, 0, 0, 0, 0], [4, 1.5, 0, 0, 0], [0, 1, 0, 0, 0]]
)
FRAME = pd.DataFrame(M, IDS, IDS)
GAL = "0 5 map id\nc 2\na b\na 3\nc b d\ne 0\n\nb 2\nc a\nd 1\na\n"
LINKS = "c a 0.5\nc b 2\na c 1\na b 0.25\na d 3\ne e 0\nb c 4\nb a 1.5\nd a 1\n"
BARE = FRAME.to_csv(header=False, index=False)


@pytest.fixture
def read(tmp_path):
    def read(file, content, **options):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_weights(tmp_path / file, **options)

    return read


def check(W, matrix=M, ids=IDS):
    assert (list(W.ids) if W.labelled else None) == ids
    np.testing.assert_array_equal(W.sparse.toarray(), matrix)


def mat_file(variables, **options):
    scipy.io.savemat(out := io.BytesIO(), variables, **options)
    return out.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        GAL,
        GAL.replace("0 5 map id", "5"),
        GAL.replace("0 5 map id", "0 5 my map.shp id"),
        GAL.replace("\n\n", "\n"),
        GAL.replace("\n", "\n\n"),
        GAL.replace(" ", "\t").rstrip(),
        GAL.replace("c b d", "C b D"),
        "Queen contiguity in 1990\n" + GAL,
    ],
)
@pytest.mark.parametrize("file", ["w.GAL", "w.txt"])
def test_gal_reads_however_it_is_laid_out(read, file, text):
    check(read(file, text), M != 0)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index_label="state"),
        FRAME.to_csv(sep=" ", index_label=False),
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.to_csv(sep="\t", decimal=","),
        FRAME.to_csv(sep=" ", decimal=",", index_label="id"),
        FRAME.to_csv(decimal=","),
        FRAME.to_csv(index=False),
        FRAME.to_csv(header=False),
        FRAME.to_string(),
        FRAME[sorted(IDS)].to_csv(),
        FRAME.set_axis(range(1, 6)).to_csv(),
        FRAME.set_axis([f"V{j}" for j in range(1, 6)], axis=1).to_csv(),
        FRAME.set_axis(range(5), axis=1).to_csv(),
        FRAME.mask(np.eye(5, dtype=bool)).to_csv(),
        "Trade shares, 1990\n\n" + FRAME.to_csv(),
        "Trade shares,,,,,\n,,,,,\n" + FRAME.to_csv() + ",,,,,\n",
        "# made by a script\n" + FRAME.to_csv(),
        "sep=;\n" + FRAME.to_csv(sep=";"),
        "5\n" + FRAME.to_csv(sep=" ", header=False),
        "0 5 map id\n" + LINKS,
        "5\n" + LINKS,
        LINKS,
        LINKS.replace(".", ","),
        LINKS + "c a 0.5\n",
        LINKS.replace("b a", "b A"),
        "from,to,weight\n" + LINKS.replace(" ", ","),
        "Trade, 1990\nexporter,importer,share\n" + LINKS.replace(" ", ","),
        "w;j;i\n" + "\n".join(";".join(line.split()[::-1]) for line in LINKS.splitlines()),
        ",p,q,w\n"
        + "\n".join(f"{i} {s}" for i, s in enumerate(LINKS.splitlines())).replace(" ", ","),
    ],
)
def test_text_layouts_give_one_matrix(read, text):
    check(read("w.txt", text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(read, encoding, end):
    text = ("0 5 x y\n" + LINKS).replace("e", "Forlì").replace("\n", end)
    check(read("w.gwt", text.encode(encoding)), ids=["c", "a", "Forlì", "b", "d"])


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        BARE.replace(",", " "),
        "5\n" + BARE.replace(",", " "),
        "V1,V2,V3,V4,V5\n" + BARE,
        "Weights\n" + BARE,
    ],
)
def test_a_bare_matrix_has_no_labels_until_ids_names_its_rows(read, text):
    check(read("w.txt", text), ids=None)
    check(read("w.txt", text, ids=IDS))


def test_labels_are_integers_unless_that_changes_them(read):
    assert list(read("w.gal", "2\n7 1\n10\n10 1\n7").ids) == [7, 10]
    assert list(read("w.gal", "2\n07 1\n10\n10 1\n7").ids) == ["07", "10"]
    assert list(read("w.csv", "from,to\n7,10.0\n10,7.0").ids) == [7, 10]
    assert list(read("w.txt", "7.0e+00 1.0e+01 1\n1.0e+01 7.0e+00 1").ids) == [7, 10]
    assert list(read("w.csv", ",NA,nan\nNA,0,1\nnan,1,0").ids) == ["NA", "nan"]


def test_columns_renamed_by_r_still_match_their_rows(read):
    check(read("w.csv", ",X20,X10\n10,2,0\n20,0,3"), [[0, 2], [3, 0]], [10, 20])
    check(read("w.csv", ",N.Y,N.J\nN Y,0,2\nN J,3,0"), [[0, 2], [3, 0]], ["N Y", "N J"])


def test_tiny_matrices_and_tiny_edge_lists_are_told_apart(read):
    path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    check(read("w.csv", "0,1,0\n1,0,1\n0,1,0"), path, None)
    check(read("w.csv", "1,2,5\n2,1,6\n3,1,7"), [[0, 5, 0], [6, 0, 0], [7, 0, 0]], [1, 2, 3])
    check(read("w.csv", "a,b\nb,a\nb,c\nc,b"), path, ["a", "b", "c"])
    check(read("w.txt", "3\n7 8\n8 7 9\n9 8"), path, [7, 8, 9])


def test_numeric_labels_with_a_zero_corner_need_the_header_option(read):
    text = "0,1,2,3\n1,0,4,5\n2,4,0,6\n3,5,6,0"
    with pytest.raises(WeightsError, match=r"Line 1 .* header=True"):
        read("w.csv", text)
    assert list(read("w.csv", text, header=True).ids) == [1, 2, 3]
    assert read("w.csv", text, header=False).n == 4


def test_islands_that_a_list_leaves_out_come_from_its_header_or_from_ids(read):
    check(read("w.gwt", "0 3 a b\n3 1 2\n1 3 4"), [[0, 0, 4], [0, 0, 0], [2, 0, 0]], [1, 2, 3])
    without = LINKS.replace("e e 0\n", "")
    with pytest.raises(WeightsError, match="declares 5 units, but the links name 4"):
        read("w.gwt", "5\n" + without)
    check(read("w.gwt", "5\n" + without, ids=IDS))
    check(read("w.csv", without, ids=IDS))


def test_ids_names_row_numbers_by_number_not_by_order_in_the_file(read):
    W = read("w.gal", "3\n3 1\n1\n1 1\n3\n2 0", ids=["x", "y", "z"])
    check(W, [[0, 0, 1], [0, 0, 0], [1, 0, 0]], ["x", "y", "z"])


def test_pairs_listed_once_warn_and_can_be_mirrored(read):
    text = "from,to,weight\na,b,2\nb,c,3"
    with pytest.warns(SpatialPanelWarning, match="directed=False"):
        read("w.csv", text)
    check(read("w.csv", text, directed=True), [[0, 2, 0], [0, 0, 3], [0, 0, 0]], list("abc"))
    check(read("w.csv", text, directed=False), [[0, 2, 0], [2, 0, 3], [0, 3, 0]], list("abc"))
    with pytest.raises(WeightsError, match="different weights"):
        read("w.csv", LINKS, directed=False)


def test_a_diagonal_is_dropped_only_on_request(read):
    with pytest.raises(WeightsError, match=r"diagonal at 'a'.*drop_diagonal"):
        read("w.gwt", LINKS + "a a 1")
    check(read("w.gwt", LINKS + "a a 1", drop_diagonal=True))


def test_a_note_below_the_matrix_is_reported(read):
    with pytest.warns(DroppedWarning, match="line 7"):
        check(read("w.csv", FRAME.to_csv() + "Source: own work\n"))


@pytest.mark.parametrize("matrix", [M, M + M.T], ids=["general", "symmetric"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array])
def test_matrix_market_and_matlab_files_from_scipy(read, matrix, kind):
    scipy.io.mmwrite(out := io.BytesIO(), kind(matrix))
    check(read("w.mtx", out.getvalue()), matrix, None)
    variables = {"W": kind(matrix), "n": 5, "y": np.ones(5), "note": "text"}
    for options in ({}, {"do_compression": True}, {"format": "4"}):
        check(read("w.mat", mat_file(variables, **options)), matrix, None)


def test_one_of_several_matrices_is_chosen_by_name(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        pd.DataFrame({"Notes": ["Trade"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.T.to_excel(book, sheet_name="A")
        FRAME.to_excel(book, sheet_name="B", startrow=2, startcol=1)
    (tmp_path / "w.mat").write_bytes(mat_file({"A": M.T, "B": M}))
    for file in ("w.xlsx", "w.mat"):
        with pytest.raises(WeightsError, match=r": 'A', 'B'.*name="):
            read_weights(tmp_path / file)
        check(read_weights(tmp_path / file, name="B", ids=IDS))


def test_stata_and_parquet_tables(tmp_path):
    frame = FRAME.set_axis([f"m{j}" for j in range(1, 6)], axis=1).astype("float32")
    frame.to_stata(tmp_path / "bare.dta", write_index=False)
    check(read_weights(tmp_path / "bare.dta"), ids=None)
    frame.set_axis([30, 10, 50, 20, 40]).to_stata(tmp_path / "id.dta")
    check(read_weights(tmp_path / "id.dta"), ids=[30, 10, 50, 20, 40])
    FRAME.to_parquet(tmp_path / "w.parquet")
    check(read_weights(tmp_path / "w.parquet"))


@pytest.mark.parametrize("name", ["matrix", "shuffled", "listw", "sparse", "frame"])
def test_r_objects_give_one_matrix(name):
    check(read_weights(R_FILES / f"{name}.rds"))


def test_r_workspaces_neighbour_lists_and_triangles():
    check(read_weights(R_FILES / "nb.rda"), M != 0)
    check(read_weights(R_FILES / "several.RData", name="lw"))
    check(read_weights(R_FILES / "symmetric.rds"), M + M.T, None)
    check(read_weights(R_FILES / "edges.rds"), [[0, 2], [3, 0]], ["y", "x"])
    with pytest.raises(WeightsError, match="'m', 'lw'"):
        read_weights(R_FILES / "several.RData")
    with pytest.raises(WeightsError, match="limit"):
        read_weights(R_FILES / "sequence.rds")


@pytest.mark.parametrize("starts", [(0, 2, 5, 5, 7, 0), (0, 2, 999, 5, 7, 8)])
def test_damaged_column_pointers_are_refused_before_scipy_follows_them(read, starts):
    files = {
        "w.rds": (">6i", gzip.decompress((R_FILES / "sparse.rds").read_bytes())),
        "w.mat": ("=6i", mat_file({"W": sparse.csc_array(M)})),
    }
    for file, (layout, content) in files.items():
        right, wrong = struct.pack(layout, 0, 2, 5, 5, 7, 8), struct.pack(layout, *starts)
        with pytest.raises(WeightsError, match="damaged"):
            read(file, content.replace(right, wrong))


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    for file, extra in (("w.rds", "r"), ("w.xlsx", "excel")):
        with pytest.raises(MissingExtraError, match=rf"spatialpanel\[{extra}\]"):
            read(file, "x")


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("w.gal", "", "empty"),
        ("w.gal", "99999999999\n1 0", "Line 1 declares .* limit"),
        ("w.gwt", "0 99999999999 a b\n1 2 1", "Line 1 declares .* limit"),
        ("w.mtx", MARKET + "99999999999 99999999999 1\n1 2 1", "Line 2 declares .* limit"),
        ("w.mtx", MARKET + "3 3 99999999999\n1 2 1", "entries, but 1 follow"),
        ("w.mtx", MARKET + "3 3 1\n0 2 1", "Line 3 has an index"),
        ("w.swm", b"a;b\n" + struct.pack("<II", 2**31, 0), "limit"),
        ("w.gal", GAL.replace("d 1\na\n", ""), "declares 5 units, but 4"),
        ("w.gal", GAL.replace("c 2", "c 4"), "Line 2 gives 'c' 4 neighbours, but line 3"),
        ("w.gal", GAL.replace("c b d", "c b z"), "Line 5 names the neighbour 'z'"),
        ("w.gal", GAL.replace("e 0", "a 0"), "Line 6 repeats the unit 'a'"),
        ("w.gal", GAL.replace("e 0", "New York 0"), "Line 6 .* spaces"),
        ("w.gwt", LINKS + "c a 9", "Lines 1 and 10 give one link different"),
        ("w.gwt", LINKS + "c d", "Line 10 has 2 values"),
        ("w.gwt", LINKS.replace("1.5", "1,5"), "line 1 has a decimal point, but '1,5' on line 8"),
        ("w.gwt", "a b 1,234\nb a 2", "'1,234' on line 1 may hold decimals or thousands"),
        ("w.csv", FRAME.to_csv().replace("1.5", "NA"), "Line 5 has 'NA'"),
        ("w.csv", FRAME.to_csv().replace("1.5", ""), "Line 5 has an empty cell"),
        ("w.csv", FRAME.to_csv().replace("1.5,", ""), "Line 5 has 5 cells"),
        ("w.csv", FRAME.to_csv().replace(",d", ",z"), "rows: 'd'. Only in the columns: 'z'"),
        ("w.csv", FRAME[:3].to_csv(), "4 rows of 6 cells"),
        ("w.csv", BARE.partition("\n")[2], "a row or a column too many"),
        ("w.csv", "c,d\n" + LINKS.replace(" ", ","), "Line 1"),
        ("w.csv", "p,q\na,b\nb,c\nc,a", "may be a header or a link"),
        ("w.csv", "1,.5,.5\n.5,1,.5\n.5,.5,1", "diagonal"),
        ("w.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7"),
        ("w.mat", mat_file({"W": M}).replace(b"\x09\0\0\0\xc8", b"\xf9\0\0\0\xc8"), "damaged"),
        *[(f"w.{end}", GAL, "not") for end in ("mat", "rds", "dta", "xlsx", "dbf", "wk1")],
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(read, file, content, message):
    with pytest.raises(WeightsError, match=f"{file}: .*{message}"):
        read(file, content)


def test_a_missing_file_and_a_directory_are_named(tmp_path):
    (tmp_path / "states.gal").write_text(GAL)
    with pytest.raises(WeightsError, match=r"no such file. Did you mean 'states\.gal'"):
        read_weights(tmp_path / "state.gal")
    with pytest.raises(WeightsError, match="directory"):
        read_weights(tmp_path)


WRITTEN = [("w.gal", None), ("w.gwt", None), ("w.csv", None), ("w.csv", "edges")]
WORDS = [
    "a",
    "A",
    "NA",
    "01",
    "1",
    "from",
    "to",
    "i",
    "j",
    "V1",
    "=x",
    "'=x",
    "#1",
    "é",
    "a,b",
    "x;y",
]


@pytest.mark.parametrize(("file", "format"), WRITTEN)
@given(
    ids=st.lists(st.sampled_from(WORDS), min_size=2, max_size=6, unique=True)
    | st.lists(st.integers(-3, 9), min_size=2, max_size=6, unique=True),
    seed=st.integers(0, 99),
)
def test_what_is_written_reads_back_exactly(tmp_path, file, format, ids, seed):
    random, n = np.random.default_rng(seed), len(ids)
    matrix = (random.random((n, n)) < 0.5) * (1 - np.eye(n))
    if file != "w.gal" and seed % 2:
        matrix *= random.normal(size=(n, n))
    Weights(matrix, ids).write(tmp_path / file, format=format)
    check(read_weights(tmp_path / file, directed=True), matrix, ids)


def test_an_unlabelled_csv_stays_unlabelled(tmp_path):
    distances = np.abs(np.subtract.outer(range(5), range(5)))
    Weights(distances).write(tmp_path / "w.csv")
    check(read_weights(tmp_path / "w.csv"), distances, None)


def test_writing_says_what_a_format_cannot_hold(tmp_path):
    with pytest.warns(DroppedWarning, match="not their weights"):
        Weights(M).write(tmp_path / "w.gal")
    spaced = Weights([[0, 1], [1, 0]], ["New York", "=1+1"])
    with pytest.raises(WeightsError, match="'New York'"):
        spaced.write(tmp_path / "s.gal")
    assert not (tmp_path / "s.gal").exists()
    spaced.write(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().startswith('"","New York","\'=1+1"\n')
    with pytest.raises(WeightsError, match="cannot be written"):
        spaced.write(tmp_path / "absent" / "s.csv")
