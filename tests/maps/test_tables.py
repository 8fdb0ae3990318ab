import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bellmin as bm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = [[1.5, 2, 3.25], [4, -5.5, 1600]]
CLEAN = "1.5,2,3.25\n4,-5.5,1600\n"
SERIES = [31.5, 28.25, 40.1]
ESRI = "ncols {}\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 5\nNODATA_value -9999\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return bm.Map.read(tmp_path / "table.txt", **options)

    return read


def as_typed(found):
    return found.values.tolist() if found.values.ndim == 1 else found.values.T[::-1].tolist()


def test_a_table_lies_as_it_looks(read):
    data = read(CLEAN, axes=[(0, 10), (0, 5)])
    assert [data(0, 5), data(10, 5), data(0, 0), data(10, 0)] == [1.5, 3.25, 4, 1600]


@pytest.mark.parametrize(
    "text",
    [
        "1,5;2;3,25\r\n4;-5,5;1600\r\n",
        "1,5;2;3,25\n4;−5,5;1.600,00",
        "1.5;2;3.25\n4;-5.5;1600",
        "1.5\t2\t3.25\n4\t-5.5\t1 600",
        " 1.5   2  3.25\n  4 -5.5  1.6e3",
        "1,5 2 3,25\n4 -5,5 1600",
        '"1,5","2","3,25"\n"4","-5,5","1600"',
        '1.5, 2, 3.25,\n4, -5.5, "1,600",',
        "sep=|\n1.5|2|3.25\n4|-5.5|1600",
        "| a | b | c |\n|---|---|---|\n| 1.5 | 2 | 3.25 |\n| 4 | -5.5 | 1600 |",
        "Speeds of 2024, in m/s\n\nwest,mid,east\n1.5,2,3.25\n\n4,-5.5,1600\n\nSource: survey",
        "Table 1\n1.5 2 3.25\n4 -5.5 1600\nMeasured on 3 May, at noon",
        "Title,,,\n,,,\n,1.5,2,3.25\n,4,-5.5,1600\n,,,\nNote,,,",
        "2024-05-01\n" + CLEAN + "2024-05-02",
        "V1,V2,V3\n1.5,2,3.25\nV1,V2,V3\n4,-5.5,1600",
        "# 3 2\n" + CLEAN,
        "####\n# Speeds\n####\n1.5,2,3.25\n#####\n% and\n#0,0,0\n4,-5.5,1600",
        ",0,1,2\n0,1.5,2.0,3.25\n1,4.0,-5.5,1600.0",
        ",a,b,c\n7,1.5,2,3.25\n9,4,-5.5,1600",
        "north,1.5,2,3.25\nsouth,4,-5.5,1600",
        "Speeds,,,\n,,,\nnorth,1.5,2,3.25\nsouth,4,-5.5,1600\n\nSource: survey,,,",
        '"V1" "V2" "V3"\n"1" 1.5 2 3.25\n"2" 4 -5.5 1600',
        '"7" 1.5 2 3.25\n"3" 4 -5.5 1600',
        "V1 V2 V3\n1 1.5 2 3.25\n2 4 -5.5 1600",
        ESRI.format(3) + "1.5 2 3.25\n4 -5.5 1600",
    ],
)
def test_a_table_as_people_save_it(read, text):
    assert as_typed(read(text)) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "31.5,28.25,40.1",
        "price\n31.5\n28.25\n40.1\n\n",
        "Prices in 2024\n\n31.5\n28.25\n40.1\n\nSource: the exchange",
        "Prices 2024\n31.5\n28.25\n40.1",
        "Grid: 3 x 1\n31.5\n28.25\n40.1",
        "#PRICE\n31.5\n28.25\n40.1",
        '"Preis"\n"31,5"\n"28,25"\n"40,1"\n""',
        "Zeit;Preis\n00:00;31,5\n01:00;28,25\n02:00;40,1",
        "Tag Preis\nMo 31,5\nDi 28,25\nMi 40,1",
        ",0\n0,31.5\n1,28.25\n2,40.1",
    ],
)
def test_a_series_as_people_save_it(read, text):
    assert as_typed(read(text)) == SERIES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    assert as_typed(read("Höhe\n" + CLEAN, encoding)) == ROWS


def test_booleans(read):
    assert read("TRUE,FALSE\nfalse,False")(0, 1) is np.True_
    assert read("TRUE,NA\nfalse,False", missing=1)(1, 1) is np.True_


def test_the_axes_say_whether_a_comma_marks_decimals(read):
    assert as_typed(read("Preis\n31,5\n28,25\n40,1", axes=[(0, 2)])) == SERIES
    assert as_typed(read("Preis\n31,5\n28\n40,1", axes=(0, 2))) == [31.5, 28, 40.1]
    assert as_typed(read("Title\n31,5\n28,25", axes=[(0, 1), (0, 1)])) == [[31, 5], [28, 25]]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1,2,3\n1.5,2.5,3.5\n2.5,3.5,4.5", [[1, 2, 3], [1.5, 2.5, 3.5], [2.5, 3.5, 4.5]]),
        ("a,b,c\n0,1,2\n1.5,2.5,3.5", [[0, 1, 2], [1.5, 2.5, 3.5]]),
        ("0\n1\n5", [0, 1, 5]),
        (ESRI.format(2) + "5 6\n7 8", [[5, 6], [7, 8]]),
    ],
)
def test_a_first_row_of_numbers_is_data(read, text, rows):
    assert as_typed(read(text)) == rows


@pytest.mark.parametrize(
    ("text", "rows", "quoted"),
    [
        ("0,1,2\n1.5,2.0,3.25\n4.0,-5.5,1600.0", ROWS, "line 1, '0,1,2' was taken for a header"),
        ("0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]], "'0,1,2' was read as data"),
        ("0\n31.5\n28.25\n40.1", [0, *SERIES], "'0' was read as data"),
        ("10m,20m,30m\n" + CLEAN, ROWS, "10m,20m,30m"),
        ("a,b,c\n-,-,-\n" + CLEAN, ROWS, "line 2"),
        ("a,b,c\n,,\n" + CLEAN, ROWS, "line 2"),
        (CLEAN + "err,err,err", ROWS, "line 3"),
        (CLEAN + "7,and,on", ROWS, "line 3"),
        *((f"{top}\n31.5\n28.25\n40.1", SERIES, top[1:]) for top in ("3l.5", "$31.5", "l0", "10m")),
        ("p\nEUR 31.5\n31.5\n28.25\n40.1", SERIES, "line 2"),
        ("p\nabout 31\n31.5\n28.25\n40.1", SERIES, "line 2"),
        ("day,p\nMo,about 3.5\nTu,31.5\nWe,28.25\nTh,40.1", SERIES, "line 2"),
        ("31.5\n28.25\n40.1\nclosed", SERIES, "line 4"),
        ("31.5\n\n28.25\n\n40.1", SERIES, "line 2"),
        ("west,,,\nnorth,1.5,2,3.25\nsouth,4,-5.5,1600", ROWS, "west"),
        ("$1,1.5,2,3.25\n$2,4,-5.5,1600", ROWS, "rows' names"),
        ("a,1.5,2,3.25\nTotal,4,-5.5,1600", ROWS, "Total"),
        ("Table 1\nr1 5\nr2 6", [1, 5, 6], "line 1"),
        ("hour,p\n1,7\n2,5\n3,6", [[1, 7], [2, 5], [3, 6]], "counts the rows"),
        ("31,5\n28,05", [[31, 5], [28, 5]], "ambiguous"),
        ("Version 1.2\n\n31 5\n28 25", [[31, 5], [28, 25]], "Version"),
        ("Preis\n\n31,5\n28,25", [[31, 5], [28, 25]], "ambiguous"),
    ],
)
def test_a_doubt_is_quoted(read, text, rows, quoted):
    with pytest.warns(UserWarning, match=f"table.txt: .*{quoted}"):
        assert as_typed(read(text)) == rows


WITH_GAPS = [
    ('p\n31.5\n""\n40.0\n41.0', 3, [31.5, 0, 40, 41]),
    ("p\n31.5\n\n40.0\n41.0", 3, [31.5, 0, 40, 41]),
    ('p\n""\n40.0\n41.0', 2, [0, 40, 41]),
    ('p\n40.0\n41.0\n""\n', 4, [40, 41, 0]),
    ("40.0\n41.0\n-", 3, [40, 41, 0]),
    ("40.0\n####\n41.0", 2, [40, 0, 41]),
    *(
        (f"1,2\n{row}\n3,4".replace(",", mark), 2, [[1, 2], [0, 0], [3, 4]])
        for row in (",", "#NV,#NV", "####,####", "#WERT!,#N/A", "#n/a,#н/д", "Err:502,***", "NA,.")
        for mark in ",;\t "
    ),
    ("1,2\n3,4\n-nan,-nan", 3, [[1, 2], [3, 4], [0, 0]]),
    ("NaN,NaN\n1,2\n3,4", 1, [[0, 0], [1, 2], [3, 4]]),
    ("1,2,\n4,5,6\n7,,", 1, [[1, 2, 0], [4, 5, 6], [7, 0, 0]]),
    ("north,1,2\nsouth,3,4\nwest,,", 3, [[1, 2], [3, 4], [0, 0]]),
    ("side,a,b\nwest,,\nnorth,1,2\nsouth,3,4", 2, [[0, 0], [1, 2], [3, 4]]),
    ("2024-01-01 00:00,\n2024-01-01 01:00,5\n2024-01-01 02:00,6", 1, [0, 5, 6]),
    (ESRI.format(3) + "1 -9999 3\n4 5 6", 7, [[1, 0, 3], [4, 5, 6]]),
    (ESRI.format(4) + "1 2 3 4\n5 6 7 -9999.0", 8, [[1, 2, 3, 4], [5, 6, 7, 0]]),
    ("# missing value: -999\n5,2\n-999,4", 3, [[5, 2], [0, 4]]),
]


@pytest.mark.parametrize(("text", "line", "filled"), WITH_GAPS)
def test_a_missing_value_keeps_its_place(read, text, line, filled):
    with pytest.raises(bm.ProblemError, match=f"missing at line {line},"):
        read(text)
    found = read(text, missing=0)
    assert as_typed(found) == filled
    assert (found.missing.values == (found.values == 0)).all()


def test_empty_edges_are_doubted_where_values_may_be_missing(read):
    with pytest.warns(UserWarning, match="Empty columns"):
        read("1,2,\n3,4,", missing=0)
    with pytest.warns(UserWarning, match="line 3"):
        read("1,2\n3,4\n,", missing=0)
    with pytest.warns(UserWarning, match="coordinates"):
        read(",10,20\n5,1,2\n6,3,4", missing=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6\n7,8,9", "missing at line 2, column 2"),
        ("1,2,3\n4,5,\n7,8,9", "missing at line 2, column 3"),
        (",2,3\n4,5,6\n7,8,9", "missing at line 1, column 1.*coordinates"),
        ("#DIV/0!,2\n1,2\n3,4", "missing at line 1"),
        ("a,b,c\n1,2,\n3,4,", "no values"),
        ("1,2,3\n4,5\n7,8,9", "ragged: line 2 has 2"),
        ("1\n4,5,6\n7,8,9", "ragged: line 1 has 1"),
        ("1,2\n4,5,6\n7,8", "ragged: line 2 has 3"),
        ("1,2\n#N/A\n7,8", "ragged: line 2"),
        ("1,2,3,4,5\n6,7,8,9,0\n7,8e", "ragged: line 3"),
        ("1,2,3o\n4,5,6\n7,8,9", "'3o' at line 1, column 3"),
        ("31.5\n40\n4l", "'4l' at line 3"),
        ("31.5\n40\nInfinity", "line 3, column 1 is infinite"),
        ("-Inf\n31.5\n40", "line 1, column 1 is infinite"),
        ("2024-01-01,inf\n2024-01-02,5\n2024-01-03,6", "line 1, column 2 is infinite"),
        ("2024-01-02,5,ok\n2024-01-03,6,ok", "'ok' at line 1"),
        ("1,2\nclosed,closed\n3,4", "'closed' at line 2"),
        ("1.500;980\n2.300;700", "ambiguous"),
        ("Preis\n31,5\n28,25\n40,1", "ambiguous: line 2"),
        ("Preis\n1 600\n2 500", "ambiguous: line 2"),
        ("1,5, 2,5\n3,5, 4,5", "ambiguous at line 1"),
        ("x,y,v\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n2,0,5\n2,1,6", "lists points"),
        (ESRI.format(4) + "1 2\n3 4\n5 6\n7 8", "2 rows of 4"),
        ("only words", "no row of numbers"),
        ("", "no row of numbers"),
    ],
)
def test_a_bad_table_names_its_cause(read, text, message):
    with pytest.raises(bm.ProblemError, match=message):
        read(text)


CELLS = st.one_of(st.just(np.nan), st.integers(-99, 99), st.floats(-1e3, 1e3).map(lambda x: x / 7))
FRAMES = st.integers(1, 4).flatmap(
    lambda width: st.lists(st.lists(CELLS, min_size=width, max_size=width), min_size=3, max_size=6)
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    FRAMES,
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.fixed_dictionaries(
        {
            "index": st.booleans(),
            "na_rep": st.sampled_from(["", "NA", "#N/A", "nan"]),
            "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]),
        }
    ),
    st.booleans(),
)
def test_what_pandas_writes_is_read_rightly_or_with_a_message(
    tmp_path_factory, rows, marks, options, is_named
):
    rows, text = np.array(rows, float), io.StringIO()
    frame = pd.DataFrame(rows, columns=list("abcd"[: rows.shape[1]]) if is_named else None)
    frame.to_csv(text, sep=marks[0], decimal=marks[1], **options)
    (path := tmp_path_factory.getbasetemp() / "frame.csv").write_text(text.getvalue())
    try:
        found = bm.Map.read(path, missing=1e9)
    except (bm.ProblemError, UserWarning):
        assert np.isnan(rows).any() or not is_named or (rows.shape[1], marks[1]) == (1, ",")
    else:
        assert as_typed(found) == np.nan_to_num(rows, nan=1e9).squeeze().tolist()
