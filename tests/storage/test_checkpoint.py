"""Checkpoints."""

import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, ROUGH, drawn
from known import (
    PENDULUM,
    least_time,
    noisy_horizon,
    norm,
    saturated,
)
from known_sets import BARRIER, TIDE, WALL
from random_problems import apart

import bellmin as bm
from bellmin.cli.common import find_problem
from bellmin.planning.progress import Progress
from bellmin.storage import checkpoint
from bellmin.storage.checkpoint_file import read_header
from bellmin.storage.damage import as_damage


def iterations_in(path):
    return (
        json.loads(path.read_bytes().split(b"\n")[1])["state"]["iterations"] if path.exists() else 0
    )


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (PENDULUM, {"nodes": (120, 121)}),
        (saturated(2), {"nodes": 21, "method": "value", "order": 1}),
        (saturated(2), {"accuracy": 1e-4}),
        (
            least_time(target=[0.7, 0.1], obstacle=lambda x: norm(x) - 0.3),
            {"nodes": 61, "method": "policy"},
        ),
        (noisy_horizon(0.3)[0], {"nodes": 61}),
        (WALL, {"nodes": 41}),
        (BARRIER, {"nodes": 61}),
        (TIDE, {"nodes": 61}),
    ],
)
@pytest.mark.filterwarnings(COARSE)
def test_a_solve_resumes_from_any_moment(problem, options, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)
    steps, stop = [0], [np.inf]

    def count(*_):
        steps[0] += 1
        if steps[0] == stop[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", count)
    whole = bm.solve(problem, **options)
    total, saved = steps[0], []
    for share in (0.2, 0.5, 0.7, 0.9):
        path, steps[0], stop[0] = tmp_path / str(share), 0, int(share * total)
        with pytest.raises(KeyboardInterrupt):
            bm.solve(problem, checkpoint=path, **options)
        steps[0], stop[0] = 0, np.inf
        resumed = bm.solve(problem, checkpoint=path, **options)
        assert apart(whole.values, resumed.values) < 1e-6
        x = [0.9] * len(whole.axes)
        assert resumed.value(x, 0.3) == pytest.approx(whole.value(x, 0.3), rel=1e-6)
        assert resumed.stats.error == pytest.approx(whole.stats.error, rel=0.01)
        saved.append(total - steps[0])
    assert max(saved) > 0


@pytest.mark.filterwarnings(ROUGH)
def test_a_killed_solve_resumes(tmp_path, monkeypatch):
    path, options = tmp_path / "c", ["--nodes", "61", "--method", "value", "--order", "1"]
    code = (
        "from bellmin.storage import checkpoint as c; c.SECONDS_BETWEEN = 0; c.SHARE_OF_TIME = 0.5;"
        "from bellmin.cli.main import main; main()"
    )
    command = [sys.executable, "-c", code, "solve", "eikonal", *options, "--checkpoint", path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while iterations_in(path) < 50 and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    done, problem = iterations_in(path), find_problem("eikonal")
    resumed = bm.solve(problem, 61, method="value", order=1, checkpoint=path)
    whole = bm.solve(problem, 61, method="value", order=1)
    assert np.array_equal(resumed.values, whole.values)
    assert 50 <= done <= resumed.stats.iterations == whole.stats.iterations
    assert len(resumed.stats.inner_iterations) == whole.stats.iterations - done


def test_a_finished_checkpoint_needs_no_iteration_unless_tol_changes(tmp_path):
    path, (nodes,) = tmp_path / "c", drawn("finished", 60, 90)
    first, again = (bm.solve(saturated(2), nodes, checkpoint=path) for _ in range(2))
    assert np.array_equal(first.values, again.values) and not again.stats.inner_iterations
    assert bm.solve(saturated(2), nodes, checkpoint=path, tol=1e-11).stats.residual <= 1e-11


def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path):
    path, problem = tmp_path / "c", saturated(2)
    bm.solve(problem, 21, checkpoint=path)
    whole = path.read_bytes()
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.solve(replace(problem, cost=lambda x, u: problem.cost(x, u) + 1e-3), 21, checkpoint=path)
    with pytest.raises(bm.ProblemError, match=r"nodes = \(21, 21\)"):
        bm.solve(problem, 31, checkpoint=path)
    assert path.read_bytes() == whole
    for data, words in [(whole[:-1], "truncated"), (b"my thesis", "not a bellmin checkpoint")]:
        path.write_bytes(data)
        with pytest.raises(bm.ProblemError, match=words):
            bm.solve(problem, 21, checkpoint=path)


@pytest.mark.filterwarnings(ROUGH)
def test_a_change_to_any_byte_is_noticed(tmp_path):
    path = tmp_path / "c"
    bm.solve(saturated(1), 11, checkpoint=path)
    whole = path.read_bytes()
    for k in range(len(whole)):
        path.write_bytes(whole[:k] + bytes([whole[k] ^ (3 if k % 2 else 1)]) + whole[k + 1 :])
        with pytest.raises(bm.ProblemError), as_damage("It", ""):
            read_header(path)
    with pytest.raises(bm.ProblemError, match=r"damaged .*checksum"):
        bm.solve(saturated(1), 11, checkpoint=path)
