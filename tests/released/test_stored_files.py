"""What users stored with a release opens whole. Never write the files in tests/data again.

Commit 0f8a264 wrote, for each of `STORED`: the solution, a checkpoint from halfway through the
finest grid, and what that solution read as at twelve states.
"""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from grids import COARSE
from stored_problems import STORED

import bellmin as bm

DATA = Path(__file__).parents[1] / "data" / "0f8a264"
READINGS = json.loads((DATA / "readings.json").read_text())


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", STORED)
def test_a_solution_reads_as_it_did(name, saved_again, tmp_path):
    problem, then = STORED[name][0], READINGS[name]
    solution, x = bm.load(DATA / f"{name}.nc", problem), np.array(then["states"])
    if saved_again:
        solution.save(tmp_path / "again.nc")
        solution = bm.load(tmp_path / "again.nc", problem)
    for t, value, control in zip((0, 0.4), then["value"], then["control"], strict=True):
        assert solution.value(x, t) == pytest.approx(value, rel=1e-12)
        assert solution.control(x, t) == pytest.approx(np.array(control), abs=1e-6)
    assert solution.error(x) == pytest.approx(then["error"], rel=1e-12)
    assert solution.trusted(x).tolist() == then["trusted"]
    assert asdict(solution.stats).items() >= then["stats"].items()


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("name", STORED)
def test_a_checkpoint_resumes(name, tmp_path):
    (problem, options), then = STORED[name], bm.load(DATA / f"{name}.nc")
    shutil.copy(DATA / f"{name}.checkpoint", tmp_path / "c")
    resumed = bm.solve(problem, checkpoint=tmp_path / "c", **options)
    stored = json.loads((DATA / f"{name}.checkpoint").read_bytes().split(b"\n")[1])
    made_now = len(resumed.stats.inner_iterations)
    assert resumed.stats.iterations - made_now == stored["state"]["iterations"] > 0
    finite = np.isfinite(then.values)
    assert np.array_equal(np.isfinite(resumed.values), finite)
    assert np.abs(resumed.values[finite] - then.values[finite]).mean() <= then.stats.error
