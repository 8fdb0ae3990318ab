"""What users stored with a release opens whole. Never write the files in tests/data again.

Each release wrote, for each of its `STORED` problems: the solution, a checkpoint from halfway
through the finest grid, and what that solution read as at twelve states. See `pin.py`.
"""

import functools
import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from grids import COARSE
from released.pin import solved_with_every_checkpoint
from released.readings import readings
from stored_problems import STORED

import bellmin as bm

DATA = Path(__file__).parents[1] / "data"
FILES = [(release, name) for release, problems in STORED.items() for name in problems]


@functools.cache
def pinned(release):
    return json.loads((DATA / release / "readings.json").read_text())


def assert_reads_as(solution, then):
    now = readings(solution, np.array(then["states"]))
    for door in then.keys() - {"states", "stats"}:
        expected = np.array(then[door], float)
        found = now[door][0] if expected.ndim == 1 else now[door]  # Some are only of t = 0.
        tolerance = {"rel": 1e-12} if door in ("value", "error") else {"abs": 1e-6}
        assert found.ravel() * 1.0 == pytest.approx(expected.ravel(), nan_ok=True, **tolerance), (
            door
        )
    stats = json.loads(json.dumps(asdict(solution.stats)))
    assert stats.items() >= then["stats"].items()


@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_solution_reads_as_it_did(release, name, tmp_path):
    problem, then = STORED[release][name][0], pinned(release)[name]
    solution = bm.load(DATA / release / f"{name}.nc", problem)
    assert_reads_as(solution, then)
    solution.save(tmp_path / "again.nc")
    assert_reads_as(bm.load(tmp_path / "again.nc", problem), then)


@pytest.mark.parametrize("name", STORED["cb4236c"])
def test_a_solution_reads_as_it_did_without_its_problem(name):
    assert_reads_as(bm.load(DATA / "cb4236c" / f"{name}.nc"), pinned("cb4236c")[name])


@pytest.mark.filterwarnings(COARSE, "ignore:cost had to be")
@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_checkpoint_resumes(release, name, tmp_path):
    (problem, options), stored = STORED[release][name], DATA / release / f"{name}.checkpoint"
    then = bm.load(DATA / release / f"{name}.nc", problem)
    shutil.copy(stored, tmp_path / "c")
    resumed, since = solved_with_every_checkpoint(problem, options, then.nodes, tmp_path / "c")
    if stored.stat().st_size:  # Fast marching leaves the file empty.
        state = json.loads(stored.read_bytes().split(b"\n")[1])["state"]
        if "iterations" in state:
            made_now = len(resumed.stats.inner_iterations)
            assert resumed.stats.iterations - made_now == state["iterations"] > 0
        else:
            _, in_all = solved_with_every_checkpoint(problem, options, then.nodes, tmp_path / "new")
            assert len(since) < len(in_all)
    finite = np.isfinite(then.values)
    assert np.array_equal(np.isfinite(resumed.values), finite)
    assert np.abs(resumed.values[finite] - then.values[finite]).mean() <= then.stats.error
