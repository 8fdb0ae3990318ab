"""Checkpoints."""

import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from known import (
    PENDULUM,
    least_time,
    noisy_horizon,
    norm,
    saturated,
)

import bellmin as bm
from bellmin.cli.common import find_problem
from bellmin.planning.progress import Progress
from bellmin.storage import checkpoint


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (PENDULUM, {"nodes": (120, 121)}),
        (saturated(2), {"nodes": 21, "method": "value", "order": 1}),
        (saturated(2), {"accuracy": 1e-4}),
        (least_time(target=[0.7, 0.1], obstacle=lambda x: norm(x) - 0.3), {"nodes": 61}),
        (noisy_horizon(0.3)[0], {"nodes": 61}),
    ],
)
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
    total = steps[0]
    for share in (0.2, 0.6, 0.9):
        path, steps[0], stop[0] = tmp_path / str(share), 0, int(share * total)
        with pytest.raises(KeyboardInterrupt):
            bm.solve(problem, checkpoint=path, **options)
        steps[0], stop[0] = 0, np.inf
        resumed = bm.solve(problem, checkpoint=path, **options)
        assert resumed.values == pytest.approx(whole.values, abs=1e-4)
        assert resumed.value([0.9] * len(whole.axes), 0.3) == pytest.approx(
            whole.value([0.9] * len(whole.axes), 0.3), abs=1e-4
        )
    assert steps[0] < total


def test_a_killed_solve_resumes(tmp_path):
    path = tmp_path / "c"
    command = [sys.executable, "-m", "bellmin", "solve", "pendulum", "--checkpoint", path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not (path.exists() and path.stat().st_size > 100_000) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    problem = find_problem("pendulum")
    assert bm.solve(problem, checkpoint=path).values == pytest.approx(
        bm.solve(problem).values, abs=1e-6
    )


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
