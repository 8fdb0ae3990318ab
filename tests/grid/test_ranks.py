"""Real ranks, with uneven slabs, against one process."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from grids import COARSE, NARROW, OFF_NODE, SMALL_SET, THIN, UNTRACED
from known import saturated
from mpi_ranks import CASES, SETS, STARTS, cases_for, points, survivors
from random_problems import apart

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW, OFF_NODE, SMALL_SET, THIN, UNTRACED)
SCRIPT = Path(__file__).parents[1] / "mpi_ranks.py"


def launch(ranks, *arguments, status=0):
    mpiexec = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    command = [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)]
    # A waiting rank must sleep: there may be more ranks than cores.
    env = os.environ | {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=500, stdin=subprocess.DEVNULL, env=env
    )
    assert done.returncode == status, done.stderr
    return done


@functools.cache
def alone(name):
    problem, options = CASES[name]
    return bm.solve(problem, **options)


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
def test_ranks_agree_with_one_process(ranks, tmp_path):
    expected = {name: alone(name) for name in cases_for(ranks)}
    launch(ranks, SCRIPT, "solve_all", tmp_path)
    for name, (problem, _) in cases_for(ranks).items():
        shared, single, x = (
            bm.load(tmp_path / f"{name}.nc", problem),
            expected[name],
            points(problem),
        )
        scale = np.ptp(single.values[np.isfinite(single.values)])
        assert shared.values == pytest.approx(single.values, abs=1e-6 * scale), name
        assert len(shared.stats.warnings) == len(single.stats.warnings), name
        assert shared.stats.error == pytest.approx(single.stats.error, rel=0.3, abs=1e-5), name
        assert shared.stats.trusted_share == pytest.approx(single.stats.trusted_share, abs=0.03), (
            name
        )
        value, control, first, error = np.load(tmp_path / f"{name}.npz").values()
        assert np.array_equal(value, shared.value(x), equal_nan=True), name
        assert np.array_equal(error, shared.error(x), equal_nan=True), name
        assert control == pytest.approx(shared.control(x), abs=1e-6), name
        assert first == pytest.approx(control[:, 0], abs=1e-6), name
    if ranks == 2:
        paid = expected["obstacle"].achieved(STARTS)
        assert np.load(tmp_path / "achieved.npy") == pytest.approx(paid, rel=1e-5)


def test_ranks_find_the_same_sets(tmp_path):
    expected = {name: bm.solve(problem, **options) for name, (problem, options) in SETS.items()}
    launch(2, SCRIPT, "solve_sets", tmp_path)
    for name, single in expected.items():
        shared, x = bm.load(tmp_path / f"{name}.nc"), points(SETS[name][0])
        assert shared.values == pytest.approx(single.values, abs=1e-6), name
        # A probability's error comes from rough linear solves, as that of any `Problem` does.
        within = {"rel": 0.3 * (name == "chance"), "abs": 1e-5, "nan_ok": True}
        assert shared.error(x) == pytest.approx(single.error(x), **within), name
        assert np.array_equal(shared.trusted(x), single.trusted(x)), name
        assert np.mean(shared.controls != single.controls) <= 0.05 * (name == "chance"), name
        filtered = np.load(tmp_path / f"{name}.npy")
        same = shared if name == "chance" else single  # There a level stretch magnifies rounding.
        assert filtered == pytest.approx(same.filter(x, [0.3], margin=0.1), abs=1e-5), name
    assert np.load(tmp_path / "survivors.npy") == pytest.approx(survivors(shared), 1e-3)


@pytest.mark.slow
def test_a_checkpoint_resumes_on_another_number_of_ranks(tmp_path):
    assert launch(3, SCRIPT, "interrupt", tmp_path).stdout.count("stopped") == 3
    launch(2, SCRIPT, "resume", tmp_path)
    resumed = bm.load(tmp_path / "resumed.nc")
    assert apart(bm.solve(saturated(2), 67).values, resumed.values) < 1e-6
    assert resumed.stats.iterations - len(resumed.stats.inner_iterations) == 3


def test_an_error_on_one_rank_ends_them_all(tmp_path):
    launch(3, SCRIPT, "fail", tmp_path)
    for rank in range(3):
        first, second, third, fourth = (tmp_path / f"error{rank}").read_text().splitlines()
        assert "cost is NaN at state (x1 = 3.9" in first
        assert "more ranks (3) than slabs" in second
        assert "with jumps cannot share" in third
        assert "Cannot write" in fourth


@pytest.mark.slow
def test_no_rank_holds_the_whole_grid(tmp_path):
    one, four = (int(launch(ranks, SCRIPT, "measure", tmp_path).stdout) for ranks in (1, 4))
    assert four < 0.4 * one


def test_the_command_line(tmp_path):
    command = [
        "-m",
        "bellmin",
        "solve",
        "eikonal",
        "--nodes",
        41,
        "-o",
        tmp_path / "s.nc",
        "--json",
    ]
    done = launch(2, *command, "--mpi", "--progress")
    assert json.loads(done.stdout)["converged"] and done.stderr.count("41×41") == 1
    assert bm.load(tmp_path / "s.nc").value([1, 0]) == pytest.approx(0.6588723, abs=1e-6)
    assert "Add --mpi" in launch(2, *command, status=2).stderr
    assert launch(2, *command, "--mpi", "--order", 3, status=2).stderr.count("Unknown order") == 1


def test_our_messages_never_meet_the_users(tmp_path):
    assert launch(2, SCRIPT, "talk", tmp_path).stdout.count("heard") == 2
