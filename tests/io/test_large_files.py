"""Archives, and the rows of a long file that are passed over without being parsed."""

import csv
import gzip
import io
import zipfile
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.core import limits
from hpvjax.data.observations import OBSERVATIONS
from hpvjax.data.tables import choosing

TEXT = "country,positive,tested\nZed,3,40\nYon,5,60\nYon,6,70\n"
ZED = {"country": "Zed"}


def test_gzip_and_zip_are_opened(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(TEXT.encode()))
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("citation.txt", "Please cite us.")
        archive.writestr("results.csv", TEXT)
    for name in ("a.csv.gz", "b.zip"):
        assert hpv.read_observations(tmp_path / name, keep=ZED).rows[0].observed == 3 / 40
    with zipfile.ZipFile(tmp_path / "b.zip", "a") as archive:
        archive.writestr("more.csv", TEXT.replace("3", "4"))
    with pytest.raises(hpv.InputError, match=r'sheet="results\.csv"'):
        hpv.read_observations(tmp_path / "b.zip")
    assert hpv.read_observations(tmp_path / "b.zip", sheet="more.csv", keep=ZED).rows[0].value == 4
    (tmp_path / "cut.gz").write_bytes(gzip.compress(TEXT.encode())[:-12])
    with pytest.raises(hpv.InputError, match="damaged"):
        hpv.read_observations(tmp_path / "cut.gz")
    (tmp_path / "big.gz").write_bytes(gzip.compress(TEXT.encode() * 100))
    monkeypatch.setitem(limits.LIMITS, "file bytes", 1000)
    with pytest.raises(hpv.InputError, match="unpacks to over the limit"):
        hpv.read_observations(tmp_path / "big.gz")


def test_the_limit_on_rows_is_on_those_that_are_kept(write, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "rows", 2)
    assert len(hpv.read_observations(write(TEXT), keep=ZED)) == 1
    with pytest.raises(hpv.InputError, match="limits are 2 rows"):
        hpv.read_observations(write(TEXT))


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ("Korea, Rep.,2020,3,40", "row 3002: there are more values"),
        ("country,year,deaths,tested", "two tables"),
        ("Note: men only", "the note in row 3002 says 'men'"),
    ],
)
def test_what_stands_among_rows_that_are_not_kept_is_still_seen(write, odd, message):
    others = "Some other country with a long name,2019,5,60\n" * 3000
    path = write(f"country,year,positive,tested\n{others}{odd}\n{others}Zed,2020,3,40")
    with pytest.raises(hpv.InputError, match=message):
        hpv.read_observations(path, keep={"year": 2020})


def outcome(path, keep):
    try:
        data, (table,) = OBSERVATIONS.with_tables(path, {"keep": keep})
    except hpv.InputError:
        return "refused"
    return data.rows, table.each(), table.facts


ROW = st.tuples(
    st.sampled_from(["Zed", " zed ", "Yon", "Korea, Rep.", "Côte; d'Or", ""]),
    st.sampled_from(["ZED", "YON", "NA"]),
    st.sampled_from([2019, 2020]),
    st.integers(0, 9),
    st.integers(10, 99),
)
ODD = st.sampled_from(
    [
        (),
        ("",) * 5,
        ("# a remark",),
        ("Yon", "YON", 2020, 1, 2, 345),
        ("Korea", " Rep.", "NA", 2020, 1, 9),
        ("Women",),
        ("Men", "", "", "", ""),
        ("Note: in thousands",),
        ("Country", "ISO3", "Year", "deaths", "tested"),
        ("Two\nlines", "X", 2020, 1, 9),
    ]
)


@settings(max_examples=100)
@given(
    rows=st.lists(st.one_of(ROW, ROW, ROW, ROW, ROW, ROW.map(list), ODD), min_size=2, max_size=12),
    above=st.sampled_from([[], [["# made up"], []], [["A title\nin two lines"]]]),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    keep=st.sampled_from([ZED, {"year": 2020} | ZED, {"Country": ["Korea, Rep.", "NA"]}]),
    ending=st.sampled_from(["", "\r\n"]),
)
def test_the_short_cut_changes_nothing(
    tmp_path_factory, rows, above, separator, quoting, keep, ending
):
    text = io.StringIO()
    header = ["Country", "ISO3", "Year", "positive", "tested"]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([*above, header, *rows])
    path = tmp_path_factory.getbasetemp() / "large.csv"
    path.write_bytes((text.getvalue().removesuffix("\r\n") + ending).encode())
    slow = outcome(path, keep)
    with mock.patch.object(choosing, "_FOOT", 1):
        quick = outcome(path, keep)
    assert quick == slow
