import numpy as np
import pandas as pd
import pytest

from spatialpanel.errors import DataError, DroppedWarning
from spatialpanel.files import read_table

FRAME = pd.DataFrame(
    {
        "state": ["Forlì", "New York", "Bonn, Stadt", "#4"],
        "year": [1990, 1991, 1992, 1993],
        "y": [0.5, 1234.567, -2e-5, np.nan],
    }
)
CSV = FRAME.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "d.csv", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")),
        FRAME.to_csv(),
        FRAME.to_csv(sep=";", decimal=",", index=False),
        FRAME.to_csv(sep="\t", na_rep=".", index=False),
        FRAME.to_csv(sep="|", na_rep="#N/A", index=False),
        FRAME.to_csv(sep=" ", na_rep="NA", index_label=False, quoting=2),
        CSV.replace("1234.567", '"1,234.567"').replace("-2", "−2"),
        CSV.replace("year,", " year , "),
        CSV.replace("ì", "i\u0300"),
        "Output by state\n" + CSV,
        "Output, by state\n\n" + CSV,
        "Output by state,,\n" + CSV,
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    pd.testing.assert_frame_equal(read(content), FRAME)


def test_excel_stata_and_parquet(tmp_path):
    FRAME.to_excel(tmp_path / "d.xlsx", index=False, startrow=2)
    FRAME.to_stata(tmp_path / "d.dta", write_index=False, version=118)
    FRAME.set_index(["state", "year"]).to_parquet(tmp_path / "d.parquet")
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(read_table(path), FRAME)


def test_codes_become_numbers_only_if_they_stay_distinct(read):
    long = "1" * 18
    frame = read(f"a,b,c,d,e,f\n01001,01,{long}1,1_1,NA,TRUE\n01003,1,{long}2,1_2,ZA,FALSE")
    assert frame.iloc[0].tolist() == [1001, "01", long + "1", "1_1", "NA", True]


def test_a_column_with_a_stray_word_stays_text(read):
    assert read("a,b\n1,2.5\n2,oops").b.tolist() == ["2.5", "oops"]


def test_a_note_below_the_data_is_reported(read):
    with pytest.warns(DroppedWarning, match="line 6"):
        pd.testing.assert_frame_equal(read(CSV + "Source: a survey\n"), FRAME)


def test_options_settle_what_the_file_does_not(read):
    assert read("a\tb\nx\t1,234", decimal=",").b[0] == 1.234
    assert read("a\tb\nx\t1,234", decimal=".").b[0] == 1234
    assert read("a,b\nМосква,1".encode("cp1251"), encoding="cp1251").a[0] == "Москва"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\tb\nx\t1,234", "'1,234' on line 2 may hold"),
        ("a;b\nx;1.234", "'1.234' on line 2 may hold"),
        ("a;b\nx;1.5\ny;2,5", "line 2 has a decimal point, but '2,5' on line 3"),
        ("a,b\nМосква,1".encode("cp1251"), "Line 2 .* encoding="),
        (CSV.replace("0.5", "0,5"), "Line 2 has 4 cells"),
        (CSV.replace("1991,", ""), "Line 3 has 2 cells"),
        (CSV.replace("New", '"New'), "Line 3 .* quote"),
        (CSV.replace("year", "y"), "more than one column called 'y'"),
        (CSV.partition("\n")[2], "Line 1 should name the columns"),
        (CSV + CSV, "Lines 1 and 6 both look like a header"),
        (CSV.replace("y\n", "y\nname,AD,USD\n"), "Lines 1 and 2 both look like a header"),
        ("state,year\nA,1990,5\nA,1991,6", "Line 1 has 2 cells"),
        (CSV.encode().replace(b"Bonn", b"K\xf6ln"), "Line 4 is not UTF-8"),
        ("a,b\n", "no data"),
        ("\n \n", "empty"),
        (b"\x1f\x8b\x08", "compressed"),
    ],
)
def test_an_ambiguous_or_broken_file_names_cause_and_line(read, content, message):
    with pytest.raises(DataError, match=f"d.csv: .*{message}"):
        read(content)
