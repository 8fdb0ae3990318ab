"""What would fill the memory, or never end, is refused at once."""

import os
import tracemalloc
import types
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE
from known import PENDULUM, distance, least_time, norm, saturated
from known_sets import WALL

import bellmin as bm
from bellmin import _machine
from bellmin.feedback import timing
from bellmin.grid import threads
from bellmin.grid.ranks import ALONE
from bellmin.methods.time_stepping import rosenbrock
from bellmin.model import file_keys, problem_file
from bellmin.planning import memory, sequence

ANGLES = np.linspace(0, 2 * np.pi, 40, endpoint=False)
HEADINGS = least_time(
    speed=lambda x: 1 + np.sin(x[0] + x[1]) / 2,
    controls=bm.Finite(["u", "v"], np.transpose([np.cos(ANGLES), np.sin(ANGLES)])),
    target=lambda x: norm(x) - 0.2,
)


@pytest.mark.parametrize(
    ("problem", "nodes"),
    [
        (saturated(3), 71),
        pytest.param(HEADINGS, 551, marks=pytest.mark.slow),
        (replace(distance(3)[0], horizon=0.1), 51),
    ],
    ids=["discounted", "large tables", "horizon"],
)
@pytest.mark.filterwarnings(COARSE)
def test_the_predicted_memory_is_near_the_peak(problem, nodes, monkeypatch):
    """`benchmarks/memory.py` has many more kinds."""
    bm.solve(problem, 15)
    said = []
    monkeypatch.setattr(sequence, "check_memory", lambda *a: said.append(memory.check_memory(*a)))
    tracemalloc.start()
    try:
        bm.solve(problem, nodes)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 / 1.5 < said[0] / peak < 1.5


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(_machine, "ROOT", tmp_path)
    monkeypatch.setattr(_machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(threads, "_quota", _machine.cpu_quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


VERSION_2 = {
    "membership": "0::/slurm/job/task",
    "slurm/memory.max": 10**12,
    "slurm/job/memory.max": 100_000_000,
    "slurm/job/memory.current": 70_000_000,
    "slurm/job/memory.stat": "anon 50000000\nactive_file 5000000\ninactive_file 15000000",
    "slurm/job/task/memory.max": "max",
    "slurm/cpu.max": "250000 100000",
    "slurm/job/task/cpu.max": "max 100000",
}
VERSION_1 = {
    "membership": "4:memory:/docker/unseen\n2:cpu,cpuacct:/job/task\n0::/",
    "memory/memory.limit_in_bytes": 100_000_000,
    "memory/memory.usage_in_bytes": 70_000_000,
    "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 20000000",
    "cpu/job/cpu.cfs_quota_us": 250000,
    "cpu/job/cpu.cfs_period_us": 100000,
    "cpu/job/task/cpu.cfs_quota_us": -1,
    "cpu/job/task/cpu.cfs_period_us": 100000,
}


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1])
def test_a_limit_on_any_enclosing_group_counts(files, groups):
    assert threads.cores(ALONE) == 64
    groups(files)
    assert threads.cores(ALONE) == 3
    with pytest.raises(bm.ProblemError, match=r"0\.05 GB is available"):
        bm.solve(saturated(3), 101)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nodes": 1e200}, r"1e\+200 nodes is past the limit of 1e\+15"),
        ({"nodes": 10**400}, "past the limit"),
        ({"nodes": [3, 1e13]}, "GB is available"),
        ({"nodes": 1e200, "focus": {"x1": 0}}, "past the limit"),
        ({"threads": 10**9}, "limit of 1,024"),
        ({"minimizer": "comparison", "nodes": 1e7}, "GB is available"),
    ],
)
def test_absurd_sizes_are_refused(options, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(saturated(2), **options)


@pytest.mark.parametrize("horizon", [1e6, 1e300])
@pytest.mark.parametrize("step", [None, 1e-3])
def test_a_march_that_would_never_end_is_refused(horizon, step, monkeypatch):
    steps, linearize = [], rosenbrock.linearize
    monkeypatch.setattr(
        rosenbrock, "linearize", lambda *a, **k: steps.append(1) or linearize(*a, **k)
    )
    with pytest.raises(bm.ProblemError, match=r"limit of 5,000,000.*leave the horizon out"):
        bm.solve(replace(PENDULUM, horizon=horizon), 60, step=step)
    assert len(steps) < 5000


def test_a_long_horizon_that_settles_is_solved_but_not_simulated():
    solution = bm.solve(replace(saturated(1), horizon=1e6))
    assert solution.value(1) == pytest.approx(0.6588723, abs=1e-5)
    assert solution.simulate([1], 5).cost[-1] == pytest.approx(0.6588723, rel=0.01)
    for run in (solution.simulate, solution.achieved):
        with pytest.raises(bm.ProblemError, match="limit of 10,000,000"):
            run([1])


def test_reading_a_file_takes_work_in_step_with_its_size(monkeypatch):
    calls, plain = [], file_keys.plain
    monkeypatch.setattr(file_keys, "plain", lambda text: calls.append(1) or plain(text))
    chain = "".join(f'p{k} = "p{k - 1} + 1"\n' for k in range(1, 1000))
    text = f'discount = "p999"\ncost = 1\n[parameters]\np0 = 1\n{chain}'
    text += "[states]\nx = [0, 1]\n[controls]\nu = [0, 1]\n[dynamics]\nx = 0"
    assert problem_file.parse_problem(text, "chain").discount == 1000 and len(calls) < 20_000


@pytest.mark.parametrize("quote", ["„", "«", "‚", "„'"])
def test_a_file_full_of_opening_quotes(quote):
    """If each of them searched the line to its end, this would take an hour."""
    with pytest.raises(bm.ProblemError, match="line 1"):
        problem_file.parse_problem(quote * 300_000, "quotes")


def test_ranks_share_the_hosts_memory_but_not_their_own_limits(monkeypatch):
    four = types.SimpleNamespace(gather=lambda x: [x] * 4, on_this_host=lambda x: [x] * 4)
    monkeypatch.setattr(memory, "shared_bytes", lambda: 16e9)
    monkeypatch.setattr(memory, "bytes_available", lambda: 3e9)
    assert memory._checked(2.9e9, (9, 9), four) == 2.9e9
    with pytest.raises(bm.ProblemError, match=r"3\.00 GB is available"):
        memory._checked(3.1e9, (9, 9), four)
    monkeypatch.setattr(memory, "shared_bytes", lambda: 8e9)
    with pytest.raises(bm.ProblemError, match=r"2\.00 GB is available"):
        memory._checked(2.9e9, (9, 9), four)


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize(
    ("problem", "count", "dt"),
    [(saturated(2), 3000, None), (least_time(target=[0.7, 0.1]), 1500, 1e-4), (WALL, 10**5, None)],
)
def test_runs_that_would_fill_the_memory_are_refused(problem, count, dt, monkeypatch):
    solution = bm.solve(problem, 21)
    monkeypatch.setattr(timing, "bytes_available", lambda: 50e6)
    starts = np.full((2, count), -0.5)
    with pytest.raises(bm.ProblemError, match=r"0\.05 GB is available.*fewer states at a time"):
        solution.simulate(starts, dt=dt)
    assert len(solution.simulate(starts[:, :20])) == 20
