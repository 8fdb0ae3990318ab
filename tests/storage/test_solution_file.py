"""Solution files."""

import errno
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from grids import COARSE, ROUGH, UNTRACED
from known import (
    COUPLED,
    CUBIC,
    distance,
    least_time,
    noisy_horizon,
    norm,
    paper,
    saturated,
    scatter,
)
from mutations import edit_solution_header
from scipy.special import erf

import bellmin as bm
from bellmin.cli.common import find_problem
from bellmin.model import files
from bellmin.storage import mapping, netcdf

DATA = Path(__file__).parents[1] / "data"
KINDS = {
    "ball": (saturated(2), {}),
    "coupled": (COUPLED, {}),
    "search": (CUBIC, {}),
    "newton": (paper.eikonal(gamma1=1), {"minimizer": bm.Splitting(bm.Newton(tol=1e-6))}),
    "finite": (
        replace(saturated(2), controls=bm.Finite(["u", "v"], [[0, 0], [1, 0], [0, 1], [-1, -1]])),
        {},
    ),
    "obstacle": (least_time(target=[0.7, 0.1], obstacle=lambda x: norm(x) - 0.3), {}),
    "target": (replace(distance(2)[0], terminal_cost=lambda x: x[0] / 2), {}),
    "horizon": (noisy_horizon(0.3)[0], {}),
}


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_solution_gives_the_same_bits(kind, mapped, tmp_path, monkeypatch):
    problem, options = KINDS[kind]
    solution = bm.solve(problem, 41, **options)
    solution.save(tmp_path / "first.nc")
    monkeypatch.setattr(netcdf, "MAPPED_FROM", 0 if mapped else 2**40)
    bm.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded, x = bm.load(tmp_path / "second.nc"), scatter(solution, 300, share=1.1)
    for t in (0, 0.4):
        assert np.array_equal(loaded.value(x, t), solution.value(x, t), equal_nan=True)
        assert np.array_equal(loaded.control(x, t), solution.control(x, t))
    assert np.array_equal(loaded.error(x), solution.error(x), equal_nan=True)
    assert np.array_equal(loaded.trusted(x), solution.trusted(x))
    assert loaded.stats == solution.stats
    start = [0.9, 0.4][: len(problem.states)]
    runs = [each.simulate(start, 0.1, seed=1) for each in (loaded, solution)]
    assert np.array_equal(runs[0].states, runs[1].states) and runs[0].cost[-1] == runs[1].cost[-1]


@pytest.mark.parametrize("names", [("θ", "x dot"), ("a/b", "value")])
def test_other_readers_open_the_file(names, tmp_path):
    solution = bm.solve(replace(saturated(2), states=dict.fromkeys(names, (-4, 4))), (21, 31))
    solution.save(tmp_path / "s.nc")
    with netCDF4.Dataset(tmp_path / "s.nc") as file:
        assert file.format_version == 3
        assert tuple(file[key].long_name for key in file["value"].dimensions) == names
        assert np.array_equal(file["value"][:], solution.values)
    with xarray.open_dataset(tmp_path / "s.nc", engine="h5netcdf") as dataset:
        assert np.array_equal(dataset["control"].sel(control_name="u2"), solution.controls[1])
    assert list(bm.load(tmp_path / "s.nc").state_names) == list(names)


@pytest.mark.filterwarnings(UNTRACED, COARSE)
def test_a_function_with_no_tape_must_be_passed_in(tmp_path):
    problem = replace(CUBIC, cost=lambda x, u: CUBIC.cost(x, u) + 0 * erf(x[0]))
    solution, path = bm.solve(problem, 15), tmp_path / "s.nc"
    solution.save(path)
    assert bm.load(path).value([1, 0]) == solution.value([1, 0]) and bm.load(path).problem is None
    for needs in (lambda s: s.control([1, 0]), lambda s: s.simulate([1, 0], 1)):
        with pytest.raises(bm.ProblemError, match="problem="):
            needs(bm.load(path))
    assert bm.load(path, problem=problem).control([1, 0]) == solution.control([1, 0])


def test_a_file_holds_the_functions_as_they_were_solved(tmp_path):
    weight = [1.0]
    solution = bm.solve(replace(saturated(1), cost=lambda x, u: weight[0] * x @ x + u @ u), 41)
    weight[0] = 4.0
    solution.save(tmp_path / "s.nc")
    loaded = bm.load(tmp_path / "s.nc")
    assert loaded.problem.cost([2.0], [1.0]) == 5
    assert np.array_equal(bm.solve(loaded.problem, 41).values, solution.values)
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.load(tmp_path / "s.nc", problem=solution.problem)


@pytest.mark.parametrize(
    "step",
    [
        ["add", 0, 10**6],
        ["add", 0, -1],
        ["add", 0],
        ["add", 0, 0.0],
        ["input", 4],
        ["interp", 0, 0],
        ["curve", [1.0, 0.0], [0.0, 1.0]],
        ["curve", [0.0, 1.0], [0.0]],
        ["constant", "1); abort("],
        ["__import__", 0],
        [["add"], 0, 0],
        [],
        None,
    ],
)
def test_a_tape_in_a_file_is_checked(step, tmp_path):
    bm.solve(saturated(2), 11).save(tmp_path / "s.nc")

    def edit(header):
        header["problem"]["signature"]["tapes"]["cost"]["steps"].append(step)
        return header

    edit_solution_header(tmp_path / "s.nc", edit)
    for problem in (None, saturated(2)):
        with pytest.raises(bm.ProblemError, match=r"damaged .*tape"):
            bm.load(tmp_path / "s.nc", problem)


def test_a_solution_from_a_file_carries_its_problem(tmp_path):
    solution = bm.solve(find_problem("sparse-eikonal", ["gamma1=3"]), 31)
    solution.save(tmp_path / "s.nc")
    runs = (each.simulate([1, 0.5], 2).cost for each in (solution, bm.load(tmp_path / "s.nc")))
    assert np.array_equal(*runs)


def test_bad_files_get_clear_errors(tmp_path):
    path, bad = tmp_path / "s.nc", tmp_path / "bad.nc"
    solution = bm.solve(saturated(2), 21)
    solution.save(path)
    whole = path.read_bytes()
    flipped = whole.replace(solution.values[3].tobytes(), solution.values[4].tobytes())
    for data, words in [
        (whole[:-9], "truncated"),
        (whole[:99], "truncated"),
        (flipped, "damaged"),
        (b"", "not a bellmin"),
    ]:
        bad.write_bytes(data)
        with pytest.raises(bm.ProblemError, match=words):
            bm.load(bad)
    solution.to_xarray().to_netcdf(bad, engine="h5netcdf")
    with pytest.raises(bm.ProblemError, match="not a bellmin solution"):
        bm.load(bad)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(bm.ProblemError, match=r"newer.*Upgrade"):
        bm.load(path)


def test_version_1_files_still_open(tmp_path):
    """The files in tests/data were written by version 1, and must never be written again."""
    solution = bm.load(DATA / "version-1.nc")
    assert solution.value([0.75, 0.5]) == pytest.approx(np.hypot(0.25, 0.5) - 0.2, abs=2e-3)
    assert solution.control([0.5, 0.7]) == pytest.approx([0, -1], abs=0.02)
    assert solution.value([-0.3, 0]) == np.inf
    assert solution.simulate([-0.8, 0.1]).status == "reached"
    shutil.copy(DATA / "version-1.checkpoint", tmp_path / "c")
    resumed = bm.solve(bm.read_problem(DATA / "version-1.toml"), checkpoint=tmp_path / "c")
    assert resumed.values == pytest.approx(solution.values, abs=1e-4)
    assert resumed.stats.iterations - len(resumed.stats.inner_iterations) == 23


def test_version_2_files_still_open(tmp_path):
    """Log utility on a linear technology, as in `test_search.py`."""
    solution = bm.load(DATA / "version-2.nc")
    assert solution.value(5) == pytest.approx(10 * math.log(2), abs=1e-5)
    assert solution.achieved(5) == pytest.approx(10 * math.log(2), abs=1e-5)
    shutil.copy(DATA / "version-2.checkpoint", tmp_path / "c")
    resumed = bm.solve(solution.problem, 41, checkpoint=tmp_path / "c")
    assert resumed.values == pytest.approx(solution.values) and not resumed.stats.inner_iterations


@pytest.fixture
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_earlier_files_whole(tmp_path, full_disk):
    small, large = bm.solve(saturated(2), 11), bm.solve(saturated(2), 101)
    small.save(tmp_path / "s.nc")
    full_disk()
    with pytest.raises(OSError, match=r"Cannot write .*s.nc.* Make room"):
        large.save(tmp_path / "s.nc")
    with pytest.warns(UserWarning, match="checkpoint was not updated"):
        bm.solve(saturated(2), 101, checkpoint=tmp_path / "c")
    assert np.array_equal(bm.load(tmp_path / "s.nc").values, small.values)
    with pytest.warns(UserWarning, match="checkpoint was not updated"):
        assert np.array_equal(
            bm.solve(saturated(2), 101, checkpoint=tmp_path / "c").values, large.values
        )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c", "s.nc"]


@pytest.fixture
def saved(tmp_path):
    solution = bm.solve(saturated(2), 21)
    solution.save(tmp_path / "s.nc")
    return solution, tmp_path / "s.nc"


def failing(number):
    def fail(*arguments, **named):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("mapped", [False, True])
def test_a_changed_byte_is_noticed_in_the_header_the_axes_and_the_values(
    mapped, saved, monkeypatch
):
    monkeypatch.setattr(netcdf, "MAPPED_FROM", 0 if mapped else 2**40)
    solution, path = saved
    whole = path.read_bytes()
    marks = [
        b'"discount": 0.1',
        b'"beta": 1',
        solution.axes[0].tobytes(),
        solution.values[3].tobytes(),
    ]
    for end in (whole.index(mark) + len(mark) for mark in marks):
        path.write_bytes(whole[: end - 1] + bytes([whole[end - 1] ^ 2]) + whole[end:])
        with pytest.raises(bm.ProblemError, match=r"damaged .*checksum"):
            bm.load(path)


def test_an_edited_header_is_noticed(saved):
    with h5py.File(saved[1], "r+") as file:
        attributes = file["solver"].attrs
        attributes["header"] = attributes["header"].decode().replace('"beta": 1', '"beta": 3')
    with pytest.raises(bm.ProblemError, match="header fails its checksum"):
        bm.load(saved[1])


def test_a_note_that_another_tool_adds_does_no_harm(saved):
    with netCDF4.Dataset(saved[1], "a") as file:
        file.history = "checked on Monday"
    assert np.array_equal(bm.load(saved[1]).values, saved[0].values)


@pytest.mark.parametrize("new", [b"", bytes(10**5)], ids=["emptied", "overwritten"])
def test_a_mapped_solution_outlives_its_file(new, saved, monkeypatch):
    monkeypatch.setattr(netcdf, "MAPPED_FROM", 0)
    loaded, x = bm.load(saved[1]), scatter(saved[0], 50)
    saved[1].write_bytes(new)
    assert np.array_equal(loaded.values, saved[0].values)
    assert np.array_equal(loaded.control(x), saved[0].control(x))


@pytest.mark.parametrize("reason", ["too large", "no room"])
def test_a_file_that_cannot_be_copied_is_watched(reason, saved, monkeypatch):
    monkeypatch.setattr(netcdf, "MAPPED_FROM", 0)
    if reason == "too large":
        monkeypatch.setattr(mapping, "COPIED_BELOW", 0)
    else:
        monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.ENOSPC))
    solution, path = saved
    first = bm.load(path)
    first.save(path)  # a rename, which leaves the mapped file as it is
    second = bm.load(path)
    system = second.to_control()
    path.write_bytes(b"")
    assert first.value([1, 0]) == solution.value([1, 0])
    for use in (lambda: second.value([1, 0]), lambda: second.values, lambda: system([1, 0])):
        with pytest.raises(bm.ProblemError, match="overwritten after it was loaded"):
            use()


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_load_and_save_while_xarray_has_the_file_open(engine, saved):
    solution, path = saved
    with xarray.open_dataset(path, engine=engine) as dataset:
        bm.load(path).save(path)
        assert np.array_equal(bm.load(path).values, dataset["value"])
    assert np.array_equal(bm.load(path).values, solution.values)


def test_a_file_system_with_no_locks(saved, tmp_path):
    (tmp_path / "none.c").write_text(
        "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"
        "int fsync(int file) { errno = EINVAL; return -1; }\n"
    )
    subprocess.run(["cc", "-shared", "-fPIC", "none.c", "-o", "none.so"], cwd=tmp_path, check=True)
    code = "import bellmin as bm; bm.load('s.nc').save('again.nc')"
    env = os.environ | {"LD_PRELOAD": str(tmp_path / "none.so"), "HDF5_USE_FILE_LOCKING": "TRUE"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, check=True)
    assert np.array_equal(bm.load(tmp_path / "again.nc").values, saved[0].values)


@pytest.mark.parametrize("name", ["s.nc", "law.c", "s.mat"])
def test_a_file_keeps_its_mode_and_is_private_meanwhile(name, saved, tmp_path, monkeypatch):
    path, seen, sync = tmp_path / name, [], files._sync
    monkeypatch.setattr(files, "_sync", lambda new: (seen.append(new.stat().st_mode), sync(new)))
    for mode in (0o600, 0o664):
        path.touch()
        path.chmod(mode)
        saved[0].export(path)
        assert path.stat().st_mode & 0o777 == mode and seen.pop() & 0o777 == 0o600


def test_a_file_in_use_on_windows_loses_neither_solution(saved, tmp_path, monkeypatch):
    other = bm.solve(saturated(2), 11)
    monkeypatch.setattr(os, "replace", failing(errno.EACCES))
    with pytest.raises(PermissionError, match="in use") as caught:
        other.save(saved[1])
    (rescued,) = tmp_path.glob("s-*.nc")
    assert rescued.name in str(caught.value) and len(list(tmp_path.iterdir())) == 2
    assert (bm.load(saved[1]).nodes, bm.load(rescued).nodes) == ((21, 21), (11, 11))


@pytest.mark.filterwarnings(ROUGH)
def test_loading_keeps_out_of_the_heap_where_damage_would_hang_hdf5(tmp_path):
    solution = bm.solve(replace(saturated(1), name="long " * 30_000), 11)
    solution.save(tmp_path / "s.nc")
    (tmp_path / "s.nc").write_bytes((tmp_path / "s.nc").read_bytes().replace(b"GCOL", b"none"))
    assert repr(bm.load(tmp_path / "s.nc")) == repr(solution)


def test_a_version_2_file_with_a_map_still_opens():
    """The bundled office, on 49 × 29 nodes."""
    solution = bm.load(DATA / "version-2-map.nc")
    assert abs(solution.value([9.5, 0.7]) - 3.6) < min(0.03, solution.error([9.5, 0.7]))
    assert solution.achieved([1, 6]) == pytest.approx(solution.value([1, 6]), rel=0.01)
