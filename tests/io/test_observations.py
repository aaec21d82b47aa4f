import csv
import datetime
import io
import math

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.core import limits

CLEAN = [("female", 107, 2344), ("male", 30, 1937)]


@pytest.fixture
def read(tmp_path):
    def reader(text, encoding="utf-8", **options):
        (tmp_path / "survey.csv").write_bytes(text.encode(encoding))
        return hpv.read_observations(tmp_path / "survey.csv", **options)

    return reader


def counts(data):
    return [(row.selection.group, round(row.value, 6), round(row.size, 6)) for row in data.rows]


def bands(data):
    return [row.selection.band for row in data.rows]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("group,positive,tested\r\nfemale,107,2344\r\nmale,30,1937\r\n", "utf-8-sig"),
        ("Sex\tPositive\tTested\nF\t107\t2344\nM\t30\t1937", "utf-16"),
        ("\ufeffsex|positive|N\rwomen|107|2344\rmen|30|1937", "utf-16-le"),
        (
            (
                "Enquête à Liuzhou\n\n GENDER ; No. positive ; Sample size ;;\n Female"
                " ;107,0;2.344;;\n;;;;\nMALE;30,0;1.937;;\n"
            ),
            "cp1252",
        ),
        ("柳州调查结果\ngroup,positive,tested\nfemale,107,2344\nmale,30,1937", "gbk"),
        ('group,positive,tested\nfemale,107,"2,344"\nmale,30,"1,937"', "utf-8"),
        ("sep=;\ngroup;positive;tested\nfemale;107;2\xa0344\nmale;30;1'937", "utf-8"),
        ("sex,n,N\nfemale,107,2344\nmale,30,1937", "utf-8"),
        ("sex,prevalence\nfemale,107/2344\nmale,30 / 1937", "utf-8"),
        ("sex,prevalence,n\nfemale,4.5648464164%,2344\nmale,1.5487867837 %,1937", "utf-8"),
        ("sex;Prevalence (%);n\nfemale;4,5648464164;2344\nmale;1,5487867837;1937", "utf-8"),
        ("group,tested,% positive\nfemale,2344,4.5648464164\nmale,1937,1.5487867837", "utf-8"),
        ("sex,Positive (%),Positive (n),tested\nF,4.6,107,2344\nM,1.5,30,1937", "utf-8"),
        ("group,n,total,%\nfemale,107,2344,4.6\nmale,30,1937,1.5", "utf-8"),
        ("sex\tpositive\ttested\nF\t107\t2.344\nM\t30\t1.937", "utf-8"),
        ("sex,group,category,positive,tested\nF,all,a,107,2344\nM,all,a,30,1937", "utf-8"),
        ("measure,F,M\npositive,107,30\ntested,2344,1937", "utf-8"),
        ("measure,female,male\npositive,107,30\ntested,2344,1937", "utf-8"),
    ],
)
def test_each_form_gives_the_clean_result(read, text, encoding):
    assert counts(read(text, encoding)) == CLEAN


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["female", "male"]), st.integers(0, 9999), st.integers(1000, 9_999_999)
        ),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.sampled_from([[], [["Prévalence du VPH, 2014"], []]]),
    padding=st.sampled_from(["", " "]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    order=st.permutations(range(4)),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_a_table_in_a_random_dialect_reads_back(
    tmp_path_factory,
    rows,
    separator,
    decimal,
    grouped,
    encoding,
    case,
    title,
    padding,
    quoting,
    order,
    ending,
):
    def written(number, places):
        text = f"{number:{',' * grouped}.{places}f}"
        return text if decimal == "." else text.translate(str.maketrans(".,", ",."))

    table = [["sex", "age group", "positive", "tested"]]
    table += [
        [sex, f"{15 + 5 * i}–{19 + 5 * i}", written(k / 10, 1), written(n, 0)]
        for i, (sex, k, n) in enumerate(rows)
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows(
        title + [[padding + case(row[i]) + padding for i in order] + ["", ""] for row in table]
    )
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(("\ufeff" * (encoding == "utf-16-be") + text.getvalue()).encode(encoding))
    data = hpv.read_observations(path)
    assert counts(data) == [(sex, k / 10, n) for sex, k, n in rows]
    assert bands(data) == [(15 + 5 * i, 20 + 5 * i) for i in range(len(rows))]


def workbook(path, rows, percent_column=None):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    for cell in sheet[percent_column] if percent_column else ():
        cell.number_format = "0.0%"
    book.save(path)
    return path


def test_workbooks_and_data_frames(tmp_path):
    rows = [
        ["Liuzhou"],
        [],
        ["Sex", "Prevalence (%)", "n"],
        *([sex, k / n, n] for sex, k, n in CLEAN),
    ]
    assert counts(hpv.read_observations(workbook(tmp_path / "a.xlsx", rows, "B"))) == CLEAN
    frame = pd.DataFrame(CLEAN, columns=["Group", "Positive", "Tested"])
    assert (
        counts(hpv.read_observations(frame))
        == counts(hpv.read_observations(frame.set_index("Group")))
        == CLEAN
    )
    dated = workbook(
        tmp_path / "b.xlsx",
        [["age", "positive", "tested"], [datetime.datetime(2024, 10, 14), 1, 9]],
    )
    with pytest.raises(hpv.InputError, match=r"row 2, column 'age'.*turned into a date"):
        hpv.read_observations(dated)


@pytest.mark.parametrize(
    ("ages", "options", "expected"),
    [
        (
            ["<25", "25 – 34", "35 to 74 years", "≥75"],
            {},
            [(0, 25), (25, 35), (35, 75), (75, math.inf)],
        ),
        (["≤24", "85+"], {"youngest": 15}, [(15, 25), (85, math.inf)]),
        (["65-74", ">75"], {}, [(65, 75), (75, math.inf)]),
        (["15", "24", "34"], {}, [(15, 24), (24, 34), (34, math.inf)]),
        (["15", "24", "34"], {"drop": {"age": 24}}, [(15, 24), (34, math.inf)]),
        (["<25", "25", "35"], {}, [(0, 25), (25, 35), (35, math.inf)]),
        (
            ["15", "25", "15-49", "Unknown"],
            {"drop": {"age": ["15-49", "unknown"]}},
            [(15, 25), (25, math.inf)],
        ),
        (["17", "18"], {}, [(17, 18), (18, 19)]),
        (["15-20", "20-25"], {"bands": "exclusive"}, [(15, 20), (20, 25)]),
        (["All ages"], {}, [None]),
    ],
)
def test_age_bands(read, ages, options, expected):
    assert (
        bands(read("age,positive,tested\n" + "\n".join(f"{age},1,9" for age in ages), **options))
        == expected
    )


@pytest.mark.parametrize(
    "text",
    [
        'prevalence,ci\n0.18,"[0.12, 0.25]"',
        "prevalence;95% CI\n18%;12–25%",
        "Prevalence % (95% CI),sex\n18 (12-25),total",
        "prevalence;Lower 95% CI;Upper 95% CI\n0,18;0,12;0,25",
    ],
)
def test_an_interval_becomes_the_sample_that_has_it(read, text):
    (row,) = read(text).rows
    assert (row.observed, *row.interval) == pytest.approx((0.18, 0.12, 0.25))
    assert 2 * 1.96 * math.sqrt(0.18 * 0.82 / row.size) == pytest.approx(0.13, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "sex,n,2010,2015\nF,1000,0.1,0.05",
        "sex,positive 2010,tested 2010,positive_2015,tested_2015\nF,100,1000,50,1000",
        "sex,measure,2010,2015\nF,positive,100,50\nF,tested,1000,1000",
    ],
)
def test_years_across_the_columns(read, text):
    assert [(row.year, row.value, row.size) for row in read(text, quantity="prevalence").rows] == [
        (2010, 100, 1000),
        (2015, 50, 1000),
    ]


def test_age_bands_across_the_columns_and_blanks_are_reported(read):
    with pytest.warns(hpv.HpvjaxWarning, match="row 3 in part, for empty cells"):
        data = read("sex,15-19,20-24\nF,10%,20%\nM,5%,", tested=100, quantity="prevalence")
    assert counts(data) == [("female", 10, 100), ("female", 20, 100), ("male", 5, 100)]
    assert bands(data) == [(15, 20), (20, 25), (15, 20)]


def test_hpvsim_s_long_layout(read):
    header = "year,name,age,sex,genotype,value\n"
    data = read(
        header + "2020,cancers,30,female,total,89\n"
        "2020,cancers,35,female,total,119\n2020,cancer_incidence,30,female,HPV16,10.5",
        cv=0.1,
    )
    assert [(r.selection.quantity, r.selection.type, r.kind.value, r.value) for r in data.rows] == [
        ("cancer_cases", None, "poisson", 89),
        ("cancer_cases", None, "poisson", 119),
        ("cancer_incidence", "16", "lognormal", 10.5),
    ]


def test_joint_status_and_clearance_times(read):
    status = read("Status,count\nNegative,388\nPenile only,10\nBoth,9")
    assert counts(status) == [("negative", 388, 407), ("penile_only", 10, 407), ("both", 9, 407)]
    assert bands(read("site,from,to,count\nanal,0,0.5,12\nanal,2,,7", quantity="clearance")) == [
        (0, 0.5),
        (2, math.inf),
    ]


def test_nothing_is_left_out_in_silence(read):
    with pytest.warns(hpv.HpvjaxWarning) as caught:
        data = read(
            "group,positive,tested\nfemale,107,2344\nmsm,NA,20\nmale,30,1937\n\nSource: Wei 2016",
            skip_missing=True,
        )
    assert counts(data) == CLEAN
    assert [str(w.message).partition(": ")[2] for w in caught] == [
        "there are no data in row 6.",
        "left out row 3 with a missing value.",
    ]


def test_a_row_of_units_and_a_closing_total_are_noted(read):
    with pytest.warns(hpv.HpvjaxWarning, match="row 5 as the total"):
        data = read("sex,prevalence,n\n,(%),people\nF,0.5,200\nM,0.25,400\nTotal,0.33,600")
    assert counts(data) == [("female", 1, 200), ("male", 1, 400)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_the_shortest_tables_are_decoded_rightly(read, quiet, encoding):
    assert bands(read("ÂGE;DÉCÈS\n30–34;12", encoding)) == [(30, 35)]
    (row,) = read("group,n,N\nCôte d’Ivoire,1,9", encoding).rows
    assert row.selection.group == "côte_d’ivoire"
    if encoding != "cp1252":
        assert bands(read("age,positive,tested\n≥75,1,9", encoding)) == [(75, math.inf)]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_with_no_byte_order_mark_is_told_its_line(write, followed, encoding):
    path = write("sex|positive|N\rwomen|107|2344\rmen|30|1937", encoding=encoding)
    assert counts(followed(hpv.read_observations, path, f'encoding="{encoding}"')) == CLEAN


def test_signs_and_accents_survive_the_encoding(read, write, followed):
    path = write("age,positive,tested\n≥75,1,9", encoding="gbk")
    assert bands(followed(hpv.read_observations, path, 'encoding="gb18030"')) == [(75, math.inf)]
    text = "city,positive,tested\nMe\u0301rida,1,9\nLeón,1,9\nMérida,2,9"
    assert len(read(text, keep={"city": "Mérida"})) == 2


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        (
            "country,positive,tested\nKenya,1,9\nChina,2,9",
            {"ignore": "country"},
            "separate samples",
        ),
        ("country,positive,tested\nKenya,1,9", {"drop": {"country": "Kenia"}}, "none is dropped"),
    ],
)
def test_doubtful_readings_are_noted(read, text, options, note):
    with pytest.warns(hpv.HpvjaxWarning, match=note):
        read(text, **options)


def test_an_interval_alone_and_a_stated_cv_on_counts(read):
    assert read('sex,interval\nF,"[0.12, 0.26]"', quantity="prevalence").rows[
        0
    ].observed == pytest.approx(0.19)
    (row,) = read("positive,tested\n10,200", cv=0.3).rows
    assert (row.kind.value, row.value, row.size) == ("lognormal", 0.05, 0.3)


def test_columns_and_rows_can_be_chosen(read):
    text = "City,Who,Hits,Asked\nLiuzhou,F,107,2344\nNanning,F,1,2\nliuzhou,M,30,1937"
    assert (
        counts(
            read(
                text,
                columns={"sex": "who", "positive": "Hits", "tested": "asked"},
                keep={"city": "Liuzhou"},
            )
        )
        == CLEAN
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "group,positive,tested\nfemale,107,2344\nmale,3000,1937",
            r"row 3, column 'positive': 3000 positive is more than",
        ),
        ("group,positive,tested\nfemale,-1,2344", r"row 2, column 'positive'.*at least 0"),
        ("group,positive,tested\nfemale,,2344", r"row 2, column 'positive': the value is missing"),
        (
            "group,positive,tested\nfemale,1O7,2344",
            r"row 2, column 'positive': '1O7' is not a number",
        ),
        (
            'group,positive,tested\nfemale,"1,234",5000',
            r"row 2, column 'positive': '1,234' could be 1.234 or 1234.*decimal=",
        ),
        ("group;positive;tested\nfemale;1.234;5000", "could be 1.234 or 1234"),
        ("group,positive,tested\nfemale,107,2,344", "row 2: there are more values than headings"),
        ('group,positive,tested\n"female,107,2344\nmale,30,1937', "row 2: a quotation mark"),
        ("group,prevalence,n\nfemale,4.6,2344", r"row 2, column 'prevalence'.*unit=\"percent\""),
        ("group,prevalence,n\nfemale,4.6%,2344\nmale,0.5,1937", "row 3.*has '4.6%'"),
        ("group,prevalence\nfemale,0.046", "how precise.*cv=0.1.*tested=1000"),
        (
            "age,positive,tested\n15-24,1,9\n20-29,1,9",
            r"row 3, column 'age': the band '20-29' overlaps '15-24' in row 2",
        ),
        ("age,positive,tested\n15-20,1,9\n20-25,1,9", 'bands="exclusive"'),
        ("age,positive,tested\nOct-14,1,9", "turned into a date"),
        ("age,positive,tested\n45579,1,9", "turned into a date"),
        ("year,positive,tested\n01/06/19,1,9", "a year of two digits"),
        ("year,positive,tested\nJun-19,1,9", "a year of two digits"),
        ("age,positive,tested\n?75,1,9", "save it as UTF-8"),
        ("group,positive,positive,tested\nfemale,1,2,9", "could be the value column"),
        (
            "group,hits,asked\nfemale,1,9",
            "no column for a count, rate or share.*group, hits, asked",
        ),
        ("sex,positive,tested\nF,1,9\n\nsex,positive,tested,year\nF,1,9,2020", "two tables"),
        ("sex,site,positive,tested\nF,anal,1,9\nM,penile,1,9", "both 'site' and 'sex'"),
        ('sex,positive,tested,note\nF,1,9,"a\nM,1,9,"b', "row 2: a quotation mark"),
        ("Prevalence (%)\nsex,prevalence,n\nF,0.9,100", "the title in row 1 says '%'"),
        ("prevalence,lower (90% CI),upper (90% CI)\n0.2,0.1,0.3", "a 90% interval"),
        ("sex\tprevalence\tn\nF\t5%\t2.344", "could be 2.344 or 2344"),
        ("group,positive,tested\n", "no rows of data"),
        ("", "is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_the_place_and_the_fix(read, text, message):
    with pytest.raises(hpv.InputError, match=f"survey.csv.*{message}"):
        read(text)


def test_formatted_empty_cells_are_not_counted(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", [["sex", "n", "N"], *CLEAN]))
    for place in ("A1048576", "XFD2", "XFD3"):
        book["Data"][place].fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
    book.save(tmp_path / "a.xlsx")
    assert counts(hpv.read_observations(tmp_path / "a.xlsx")) == CLEAN


def test_limits_refuse_at_once(read, monkeypatch, tmp_path):
    with pytest.raises(hpv.InputError, match="2,000 columns"):
        read("a," * 3000 + "b\n1")
    monkeypatch.setitem(limits.LIMITS, "rows", 5)
    with pytest.raises(hpv.InputError, match="limits are 5 rows"):
        hpv.read_observations(workbook(tmp_path / "a.xlsx", [["sex", "n", "N"], *CLEAN * 200]))
    with pytest.raises(hpv.InputError, match="limits are 5 rows"):
        read("group,positive,tested\n" + "female,1,2\n" * 6)
    monkeypatch.setitem(limits.LIMITS, "file bytes", 5)
    with pytest.raises(hpv.InputError, match="over the limit"):
        read("group,positive,tested\nfemale,1,2")
