import struct
import zlib

import numpy as np
import pytest
import xarray
from PIL import Image

import bellmin as bm
from bellmin.model.maps import samples

ROWS = np.array([[1.5, 2, 3.25], [4, -5.5, 1600]])
CLEAN = "1.5,2,3.25\n4,-5.5,1600\n"
GREY = np.array([[0, 254, 254, 254], [254, 205, 254, 254], [254, 254, 254, 100]], np.uint8)
YAML = """image: floor.pgm
resolution: 0.5
origin: [-1.0, 2.0, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
"""


def read(folder, text, name="table.csv", encoding="utf-8", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return bm.Map.read(folder / name, **options)


def test_a_table_lies_as_it_looks(tmp_path):
    data = read(tmp_path, CLEAN, axes=[(0, 10), (0, 5)])
    assert [data(0, 5), data(10, 5), data(0, 0), data(10, 0)] == [1.5, 3.25, 4, 1600]


@pytest.mark.parametrize(
    "text",
    [
        "1,5;2;3,25\r\n4;-5,5;1600\r\n",
        "1,5;2;3,25\n4;−5,5;1.600,00",
        "1.5\t2\t3.25\n4\t-5.5\t1 600",
        " 1.5   2  3.25\n  4 -5.5  1.6e3",
        "1,5 2 3,25\n4 -5,5 1600",
        '"1,5","2","3,25"\n"4","-5,5","1600"',
        '1.5, 2, 3.25,\n4, -5.5, "1,600",',
        "sep=|\n1.5|2|3.25\n4|-5.5|1600",
        "Speeds of 2024, in m/s\n\nwest,mid,east\n1.5,2,3.25\n,,\n\n4,-5.5,1600\n\nSource: survey",
        "Title,,,\n,,,\n,1.5,2,3.25\n,4,-5.5,1600",
        "# 3 2\n" + CLEAN,
        ",0,1,2\n0,1.5,2.0,3.25\n1,4.0,-5.5,1600.0",
        "0,1,2\n1.5,2.0,3.25\n4.0,-5.5,1600.0",
        ",a,b,c\n7,1.5,2,3.25\n9,4,-5.5,1600",
        "north,1.5,2,3.25\nsouth,4,-5.5,1600",
    ],
)
def test_a_table_as_people_save_it(tmp_path, text):
    assert (read(tmp_path, text).values == ROWS[::-1].T).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert (read(tmp_path, "Höhe\n" + CLEAN, encoding=encoding).values == ROWS[::-1].T).all()


def test_series_booleans_and_a_first_row_that_counts(tmp_path):
    for text in ("price\n3\n1\n2", "3,1,2"):
        assert read(tmp_path, text, axes=[(0, 1)]).values.tolist() == [3, 1, 2]
    assert read(tmp_path, "TRUE,FALSE\nfalse,False")(0, 1) is np.True_
    assert read(tmp_path, "0,1,2\n3,4,5\n6,7,8").values.shape == (3, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6\n7,8,9", "missing at line 2, column 2"),
        ("1,2,3\n4,5,\n7,8,9", "missing at line 2, column 3"),
        (",2,3\n4,5,6\n7,8,9", "missing at line 1, column 1"),
        ("#DIV/0!,2\n1,2\n3,4", "missing at line 1"),
        ("a,b,c\n1,2,\n3,4,", "no values"),
        ("NaN,NaN\n1,2\n3,4", "missing at line 1"),
        ("1,2,3\n4,5\n7,8,9", "ragged: line 2 has 2"),
        ("1\n4,5,6\n7,8,9", "ragged: line 1 has 1"),
        ("1,2\n4,5,6\n7,8", "ragged: line 2 has 3"),
        ("1,2,3o\n4,5,6\n7,8,9", "'3o' at line 1, column 3"),
        ("1.500;980\n2.300;700", "ambiguous"),
        ("x,y,v\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n2,0,5\n2,1,6", "lists points"),
        ("only words", "no row of numbers"),
        ("", "no row of numbers"),
    ],
)
def test_a_bad_table_names_its_cause(tmp_path, text, message):
    with pytest.raises(bm.ProblemError, match=message):
        read(tmp_path, text)


def test_arrays_are_taken_as_they_are(tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    assert (bm.Map.read(tmp_path / "a.npy").values == ROWS).all()
    data = xarray.Dataset({"v": (("x", "y"), ROWS)}, {"x": [0.0, 2.0], "y": [9.0, 5.0, 4.0]})
    for engine in ("h5netcdf", "scipy"):
        data.to_netcdf(tmp_path / "a.nc", engine=engine)
        assert bm.Map.read(tmp_path / "a.nc")(2, 5) == -5.5
    data.assign(w=data.v.where(data.v > 0)).to_netcdf(tmp_path / "b.nc")
    assert bm.Map.read(tmp_path / "b.nc", [(0, 1), (0, 1)], variable="v")(1, 1) == 1600
    for variable, message in [(None, r"2 fields \(v, w\)"), ("w", "missing"), ("z", "Unknown")]:
        with pytest.raises(bm.ProblemError, match=message):
            bm.Map.read(tmp_path / "b.nc", variable=variable)


@pytest.mark.parametrize(
    ("name", "mode"), [("a.png", "L"), ("a.png", "RGBA"), ("a.png", "P"), ("a.pgm", "L")]
)
def test_a_picture_lies_as_it_looks(tmp_path, name, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / name)
    data = bm.Map.read(tmp_path / name)
    assert [data(0, 2), data(1, 1), data(3, 0), data(0, 0)] == [0, 205, 100, 254]


def test_sixteen_bits_are_kept(tmp_path):
    Image.fromarray(GREY * np.uint16(200)).save(tmp_path / "a.png")
    assert bm.Map.read(tmp_path / "a.png")(1, 1) == 41000


@pytest.mark.parametrize("side", [9000, 100_000])
def test_a_picture_too_large_for_memory(tmp_path, monkeypatch, side):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT0"))
    monkeypatch.setattr(samples, "bytes_available", lambda: 1e9)
    with pytest.raises(bm.ProblemError, match="too large for memory"):
        bm.Map.read(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["a.png", "a.npy", "a.nc", "a.yaml", "a.xlsx"])
def test_a_file_of_another_kind(tmp_path, name):
    with pytest.raises(bm.ProblemError, match=name):
        read(tmp_path, "1,2\n3,4", name)


@pytest.mark.parametrize(
    ("changes", "blocked"),
    [
        ({}, {(0, 2), (1, 1), (3, 0)}),
        ({"0.196": "0.25"}, {(0, 2), (3, 0)}),
        ({"0.196": "0.196\nmode: scale"}, {(0, 2)}),
        ({"negate: 0": "negate: 1", "0.196": "0.5"}, {*np.ndindex(4, 3)} - {(0, 2), (3, 0)}),
        ({"0.196": "0.196\nmode: raw"}, {*np.ndindex(4, 3)} - {(0, 2)}),
    ],
)
def test_a_ros_map(tmp_path, changes, blocked):
    Image.fromarray(GREY).save(tmp_path / "floor.pgm")
    text = YAML
    for old, new in changes.items():
        text = text.replace(old, new)
    walls = read(tmp_path, text, "floor.yaml")
    for i, j in np.ndindex(4, 3):
        for within in (0.01, 0.49):  # the origin is the corner of the lower left pixel
            assert walls(-1 + i / 2 + within, 2 + j / 2 + within) == ((i, j) in blocked)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.0, 0.0]", "2.0, 0.3]", "yaw"),
        ("resolution: 0.5\n", "", "needs resolution"),
        ("0.5", "0,5", "point in decimals"),
        ("floor.pgm", "other.pgm", "other.pgm.*no such file"),
        ("0.196", "0.9", "thresholds"),
    ],
)
def test_a_bad_ros_map(tmp_path, old, new, message):
    Image.fromarray(GREY).save(tmp_path / "floor.pgm")
    with pytest.raises(bm.ProblemError, match=message):
        read(tmp_path, YAML.replace(old, new), "floor.yaml")
