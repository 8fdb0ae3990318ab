import struct
import sys
import zlib

import netCDF4
import numpy as np
import pytest
import xarray
from PIL import Image, ImageOps

import bellmin as bm
from bellmin.model.maps import samples

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = np.array([[1.5, 2, 3.25], [4, -5.5, 1600]])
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


def chunk(body):
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))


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


def ros_row(folder, greys, settings, **options):
    Image.fromarray(np.array([greys, greys], np.uint8)).save(folder / "floor.pgm")
    return read(folder, YAML.replace("free_thresh: 0.196", settings), "floor.yaml", **options)


@pytest.mark.parametrize(
    ("settings", "greys", "percent"),
    [
        ("free_thresh: 0.2", [204, 203, 90, 89], [0, -1, -1, 100]),  # 204 is at the threshold.
        ("free_thresh: 0", [255, 254], [0, -1]),
        ("free_thresh: 0.15\nmode: scale", [255, 204, 153, 89], [0, 10, 50, 100]),
        ("free_thresh: 0.2\nmode: raw", [0, 70, 100, 101, 255], [0, 70, 100, -1, -1]),
    ],
)
def test_the_occupancy_is_the_map_servers(tmp_path, settings, greys, percent):
    found = ros_row(tmp_path, greys, settings, variable="occupancy", missing=-1)
    assert found.values[:, 0].tolist() == percent
    if all(each in (-1, 0, 100) for each in percent):
        assert (ros_row(tmp_path, greys, settings).values == (found.values != 0)).all()
        assert (ros_row(tmp_path, greys, settings, missing=0).values == (found.values > 0)).all()
    else:
        with pytest.warns(UserWarning, match='partly occupied.*variable="occupancy"'):
            blocked = ros_row(tmp_path, greys, settings)
        assert (blocked.values == np.isin(found.values, (-1, 100))).all()


def test_a_ros_map_whose_colours_servers_read_differently(tmp_path):
    Image.new("RGB", (2, 2), (255, 255, 0)).save(tmp_path / "floor.png")
    with pytest.warns(UserWarning, match="4 pixel"):
        read(tmp_path, YAML.replace("pgm", "png"), "floor.yaml")


def test_a_stretched_picture_states_the_factor(tmp_path):
    with pytest.warns(UserWarning, match="run to 1000.*factor 65.535"):
        assert read(tmp_path, "P2 # depth\n2 2\n1000\n500 0 0 1000\n", "a.pgm")(0, 1) == 32768


@pytest.mark.parametrize(("kind", "channels"), [(2, 3), (4, 2), (6, 4), ("P6", 3)])
def test_sixteen_bits_of_colour_are_kept(tmp_path, kind, channels):
    pixels = np.random.default_rng(0).integers(0, 2**16, (3, 5, channels)).astype(">u2")
    colours = pixels[..., : 1 if channels == 2 else 3]
    pixels[..., colours.shape[2] :] = 65535
    if kind == "P6":
        data = b"P6 5 3 65535\n" + pixels.tobytes()
    else:
        header = chunk(b"IHDR" + struct.pack(">IIBBBBB", 5, 3, 16, kind, 0, 0, 0))
        body = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
        data = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT" + body) + chunk(b"IEND")
    (tmp_path / "a.png").write_bytes(data)
    assert bm.Map.read(tmp_path / "a.png").values == pytest.approx(colours.mean(axis=2)[::-1].T)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_as_a_viewer_turns_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as picture:
        shown = np.array(ImageOps.exif_transpose(picture))
    assert bm.Map.read(tmp_path / "a.png").values.tolist() == shown[::-1].T.tolist()


@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(200)])
def test_transparent_pixels_are_missing(tmp_path, scale):
    Image.fromarray(GREY * scale).save(tmp_path / "a.png", transparency=205 * int(scale))
    with pytest.raises(bm.ProblemError, match="1 transparent"):
        bm.Map.read(tmp_path / "a.png")
    assert bm.Map.read(tmp_path / "a.png", missing="nearest")(1, 1) == 254 * int(scale)


def write_field(path, kind, stored, format="NETCDF4", group=None, fill=None, **attributes):
    """Two rows of three. Samples given as None are never written."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, axis in {"x": [10, 20], "y": [1, 2, 4]}.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", (name,))[:] = axis
        holder = file.createGroup(group) if group else file
        field = holder.createVariable("speed", kind, ("x", "y"), fill_value=fill)
        field.setncatts(attributes)
        field.set_auto_maskandscale(False)
        for k, value in enumerate(stored):
            if value is not None:
                field[k // 3, k % 3] = value
    return path


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("kind", "odd", "attributes"),
    [
        *((kind, None, {}) for kind in ("f4", "f8", "i2", "i4")),
        ("f4", None, {"missing_value": np.float32(-1)}),
        ("i2", None, {"scale_factor": 0.5, "add_offset": 3.0}),
        ("i2", None, {"scale_factor": 0.5, "fill": -5}),
        ("i2", 70, {"scale_factor": 0.5, "valid_range": np.int16([0, 60])}),
        ("f8", 70, {"valid_max": 60.0}),
        ("f4", -1, {"valid_min": np.float32(0.1)}),
        ("i1", -3, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
    ],
)
def test_missing_samples_are_those_of_the_netcdf_library(tmp_path, format, kind, odd, attributes):
    path = write_field(tmp_path / "a.nc", kind, [1, 2, odd, 4, 5, 60], format, **attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["speed"][:]
    assert expected.mask.sum() == 1
    with pytest.raises(bm.ProblemError, match=r"1 missing.*\[0, 2\].*missing="):
        bm.Map.read(path)
    found = bm.Map.read(path, missing=-7)
    assert found.values.tolist() == expected.astype(float).filled(-7).tolist()
    assert found.missing(10, 4) and found.missing.values.sum() == 1


def test_a_valid_range_in_unpacked_units(tmp_path):
    attributes = {"scale_factor": 0.01, "valid_range": np.float32([0, 5])}
    path = write_field(tmp_path / "a.nc", "i2", [100, 200, 600, 400, 500, 0], **attributes)
    assert bm.Map.read(path, missing=-7).values.ravel() == pytest.approx([1, 2, -7, 4, 5, 0])


def test_cdf5_is_whole_or_says_what_it_needs(tmp_path, monkeypatch):
    path = write_field(tmp_path / "a.nc", "f8", range(6), "NETCDF3_64BIT_DATA")
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(bm.ProblemError, match="not a whole"):
        bm.Map.read(path)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(bm.ProblemError, match=r"CDF-5.*pip install netCDF4"):
        bm.Map.read(path)


@pytest.mark.parametrize("variable", [None, "speed", "ocean/top/speed", "/ocean/top/speed"])
def test_a_field_in_a_group_has_the_coordinates_above_it(tmp_path, variable):
    path = write_field(tmp_path / "a.nc", "f8", range(6), group="ocean/top")
    assert bm.Map.read(path, variable=variable)(20, 3) == 4.5


def test_auxiliary_coordinates(tmp_path):
    lat, lon = np.meshgrid([50.0, 40.0], [1.0, 2.0, 4.0], indexing="ij")
    field, path = {"v": (("j", "i"), ROWS)}, tmp_path / "a.nc"
    for coordinates in (
        {"lat": ("j", lat[:, 0]), "lon": ("i", lon[0]), "depth": 5.0},
        {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)},
    ):
        xarray.Dataset(field, coordinates).to_netcdf(path)
        assert bm.Map.read(path)(40, 2) == -5.5
    xarray.Dataset(field, {"lat": (("j", "i"), lat + lon)}).to_netcdf(path)
    with pytest.warns(UserWarning, match="do not make one axis"):
        assert bm.Map.read(path)(1, 1) == -5.5
    assert bm.Map.read(path, [(0, 2), (0, 2)])(2, 1) == -5.5


@pytest.mark.parametrize("shape", [(40,), (13, 9), (5, 6, 7)])
def test_the_nearest_sample_is_nearest_by_its_coordinates(tmp_path, shape):
    random = np.random.default_rng(0)
    axes = [-np.cumsum(random.uniform(0.1, 3**k, n)) for k, n in enumerate(shape)]
    values = np.where(random.random(shape) < 0.7, np.nan, random.random(shape))
    np.save(tmp_path / "a.npy", values)
    found = bm.Map.read(tmp_path / "a.npy", axes, missing="nearest")
    points = np.array([each.ravel() for each in np.meshgrid(*axes, indexing="ij")])
    is_known = ~np.isnan(values.ravel())
    distances = np.linalg.norm(points[:, :, None] - points[:, None, is_known], axis=0)
    assert found(*points) == pytest.approx(values.ravel()[is_known][distances.argmin(axis=1)])
    assert (found.missing(*points) == ~is_known).all()


@pytest.mark.parametrize(
    ("values", "missing", "message"),
    [
        ([1, np.nan], "near", 'a number, or "nearest"'),
        ([1, np.nan], np.nan, "missing"),
        ([np.nan, np.nan], 0, "Every sample is missing"),
        ([1, np.inf], 0, "infinite"),
    ],
)
def test_a_bad_fill(tmp_path, values, missing, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(bm.ProblemError, match=message):
        bm.Map.read(tmp_path / "a.npy", missing=missing)


@pytest.mark.parametrize("fill", ["0.5", '"1/2"', '"Nearest"'])
def test_a_problem_file_makes_an_obstacle_of_missing_samples(tmp_path, fill):
    (tmp_path / "sea.csv").write_text("0.5,0.5,0.5\n0.5,NaN,0.5\n0.5,0.5,0.5")
    (tmp_path / "p.toml").write_text(
        f"""target = [2, 2]
        obstacle = "sea.missing(x, y)"
        maps.sea = {{ file = "sea.csv", missing = {fill} }}
        states = {{ x = [0, 2], y = [0, 2] }}
        controls.ball.names = ["u", "v"]
        dynamics = {{ x = "sea(x, y)*u", y = "sea(x, y)*v" }}"""
    )
    bm.solve(bm.read_problem(tmp_path / "p.toml"), nodes=61).save(tmp_path / "s.nc")
    round_the_island = 2 * np.hypot(1.5, 0.5) / 0.5
    assert bm.load(tmp_path / "s.nc").value([0, 0]) == pytest.approx(round_the_island, rel=0.01)
