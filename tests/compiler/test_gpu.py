"""device="cuda": on a real GPU under `make test-gpu`, and otherwise on a simulated one."""

import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
import simulated_gpu
from accuracy.games import CHASE
from known import COUPLED, CUBIC, PENDULUM, cube, least_time, norm, on_a_line, saturated, scatter
from known_sets import AIR_3D, BARRIER, BY_HEADING, CATCH, TIDE, WALL

import bellmin as bm
from bellmin.cli.main import main
from bellmin.planning.progress import Progress
from bellmin.scheme import cost_stage
from bellmin.storage import checkpoint

pytestmark = [
    pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning"),
    pytest.mark.usefixtures("cupy"),
]
SLOW = pytest.mark.slow
SPEED = bm.Map(1 + np.random.default_rng(0).random((7, 9)), [(-3, 3)] * 2)
SWING = replace(PENDULUM, horizon=0.5)
SETS = {
    "a game on a periodic axis": (AIR_3D, {"nodes": (17, 16, 16)}),
    "no horizon": (WALL, {"nodes": 25}),
    "a moving set": (BARRIER, {"nodes": 61}),
    "forward, with time": (TIDE, {"nodes": 61}),
    "sampled players": (BY_HEADING, {"nodes": 17}),
    "a map that drifts, on a stretched axis": (
        replace(CATCH, dynamics=lambda x, u, d, t: u * SPEED([x[0] - t, x[1]]) + d),
        {"nodes": 41, "focus": {"x": (0, 2)}},
    ),
}
HORIZONS = {
    "a box on a periodic axis": (SWING, {"nodes": 25}),
    "a game with a target": (replace(CHASE, horizon=1), {"nodes": 25}),
    "a game between walls": (replace(CHASE, horizon=1, states=cube(2, 3, bm.Walls)), {"nodes": 21}),
    "a map, a ball and an obstacle": (
        least_time(
            half=3,
            speed=SPEED,
            target=lambda x: norm(x) - 1,
            horizon=1,
            obstacle=lambda x: norm([x[0] - 2, x[1]]) - 0.4,
        ),
        {"nodes": 25},
    ),
    "time and walls, on a stretched axis": (
        on_a_line(
            states={"x": bm.Walls(-1, 1)},
            dynamics=lambda x, u, t: [u[0] + 2 * np.sin(3 * t + x[0])],
            cost=lambda x, u, t: x[0] ** 2 + (1 + t) * u[0] ** 2 + abs(u[0]) / 9,
            horizon=1,
        ),
        {"nodes": 61, "focus": {"x": (0, 2)}},
    ),
    "noise and stopping": (
        on_a_line(
            cost=lambda x, u: 0.2 + u @ u, noise=[0.3], stopping_cost=lambda x: x[0] ** 2, horizon=1
        ),
        {"nodes": 41},
    ),
    "a list of controls, at order 1": (
        replace(CUBIC, controls=bm.Finite("u", [-1, 0, 1]), horizon=0.5),
        {"nodes": 21, "order": 1},
    ),
    "a terminal set": (
        on_a_line(cost=lambda x, u: u @ u, terminal_set=lambda x: abs(x[0]) - 0.3, horizon=0.5),
        {"nodes": 61},
    ),
}
QUICK = "a game on a periodic axis", "a box on a periodic axis", "a moving set"


def simulated_only(cupy):
    if cupy is not simulated_gpu:
        pytest.skip("It needs the simulated GPU.")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else SLOW) for name in SETS | HORIZONS]
)
def test_the_two_devices_agree_well_within_the_error(name):
    problem, options = (SETS | HORIZONS)[name]
    cpu, gpu = (bm.solve(problem, device=device, **options) for device in ("cpu", "cuda"))
    assert (cpu.stats.device, gpu.stats.device) == ("cpu", "cuda")
    x = scatter(cpu, 300)
    for t in (0.0, 0.4 * (problem.horizon or 0)):
        value, error = cpu.value(x, t), cpu.error(x, t)
        assert np.array_equal(finite := np.isfinite(value), np.isfinite(gpu.value(x, t)))
        assert (np.abs(gpu.value(x, t)[finite] - value[finite]) <= 0.3 * error[finite] + 1e-9).all()
        assert np.median(gpu.error(x, t)[finite]) == pytest.approx(np.median(error[finite]), 0.2)
    assert (gpu.trusted(x) == cpu.trusted(x)).mean() > 0.98


@pytest.mark.parametrize("name", HORIZONS)
def test_one_kernel_takes_the_same_stage_as_a_batch_at_a_time(name, monkeypatch):
    problem, options = HORIZONS[name]
    fused = bm.solve(problem, device="cpu", **options).values
    monkeypatch.setattr(cost_stage, "has_closed_form", lambda minimizer: False)
    assert bm.solve(problem, device="cpu", **options).values == pytest.approx(fused, 1e-8, 1e-10)


@pytest.mark.parametrize(("problem", "nodes"), [(AIR_3D, (17, 16, 16)), (SWING, 25)])
def test_the_solution_needs_no_gpu_afterwards(problem, nodes, tmp_path, monkeypatch):
    solution = bm.solve(problem, nodes, device="cuda")
    monkeypatch.setitem(sys.modules, "cupy", None)
    x, copy = scatter(solution, 5, 0.5), pickle.loads(pickle.dumps(solution))
    solution.save(tmp_path / "s.nc")
    for other in (copy, bm.load(tmp_path / "s.nc")):
        assert other.stats.device == "cuda" and "on a GPU" in str(other)
        assert np.array_equal(other.control(x), solution.control(x))
    assert type(solution.values) is type(solution.controls) is np.ndarray
    assert b"simulated_gpu" not in pickle.dumps(solution) and b"cupy" not in pickle.dumps(solution)


def test_a_sets_values_stay_on_the_device_until_they_are_the_answer(cupy, monkeypatch):
    simulated_only(cupy)
    monkeypatch.setattr(cupy, "copied", {"up": 0, "down": 0})
    data = bm.solve(AIR_3D, (33, 32, 32), device="cuda")._law.data
    answer = data.values.nbytes + data.error.nbytes + data.trusted.nbytes
    assert cupy.copied["down"] < 1.1 * answer and cupy.copied["up"] < data.values[0].nbytes


def test_a_horizons_values_are_sent_up_once_a_grid(cupy, monkeypatch):
    simulated_only(cupy)
    monkeypatch.setattr(cupy, "copied", {"up": 0, "down": 0})
    solution = bm.solve(SWING, 41, device="cuda")
    assert cupy.copied["up"] < 10 * solution.values.nbytes < solution._law.data.values.nbytes


@pytest.mark.parametrize("devices", [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda")])
@pytest.mark.parametrize(("problem", "nodes"), [(AIR_3D, (17, 16, 16)), (SWING, 25)])
def test_an_interrupted_solve_resumes_on_either_device(
    problem, nodes, devices, tmp_path, monkeypatch
):
    whole, shares = bm.solve(problem, nodes, device="cpu"), []
    label = "×".join(map(str, whole.nodes))

    def update(bar, text, share):
        shares.extend([share] * text.startswith(label))
        if len(shares) == 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)
    with pytest.raises(KeyboardInterrupt):
        bm.solve(problem, nodes, device=devices[0], checkpoint=tmp_path / "c")
    resumed = bm.solve(problem, nodes, device=devices[1], checkpoint=tmp_path / "c")
    assert 0 < shares[7] == shares[9]
    x = scatter(whole, 500)
    assert (np.abs(resumed.value(x) - whole.value(x)) <= 0.1 * whole.error(x)).all()


MARKOV = {"x": (-1, 1), "z": bm.Markov([0, 1], [[-1, 1], [1, -1]])}


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (replace(saturated(2), noise=[1, 1]), "no horizon.*no noise"),
        (replace(CUBIC, horizon=1), "search"),
        (replace(COUPLED, horizon=1), "active sets"),
        (replace(saturated(2), horizon=1, noise=[[1, 0.5], [0, 1]]), "correlated"),
        (
            on_a_line(
                states=MARKOV, dynamics=lambda x, u: [u[0], 0], cost=lambda x, u: x @ x, horizon=1
            ),
            "Markov",
        ),
        (on_a_line(cost=lambda x, u, t: (t - 0.5) * u[0] ** 2, horizon=1), "convex"),
    ],
)
def test_what_cannot_run_there_is_refused_with_the_remedy(problem, words):
    with pytest.raises(bm.ProblemError, match=f'{words}.*device="cpu"'):
        bm.solve(problem, 11 if "z" not in problem.states else (11, 2), device="cuda")


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=SLOW)])
@pytest.mark.parametrize(
    "problem",
    [replace(TIDE, start=None, reach=TIDE.start), on_a_line(cost=lambda x, u: u @ u, horizon=1)],
)
def test_a_function_that_is_undefined_for_a_while_is_named(problem, device):
    problem = replace(
        problem, dynamics=lambda x, u, t: [u[0] + np.sqrt(abs(t - 0.43) - 0.02) + x[0]]
    )
    with pytest.raises(bm.ProblemError, match=r"dynamics is NaN at state.*t = 0\.4"):
        bm.solve(problem, 201, device=device)


def test_no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(bm.ProblemError, match=r"needs CuPy.*bellmin\[cuda\]"):
        bm.solve(AIR_3D, 11, device="cuda")


def test_no_gpu(cupy, monkeypatch):
    def count():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", count)
    with pytest.raises(
        bm.ProblemError, match=r"no GPU \(cudaErrorInsufficientDriver\).*nvidia-smi"
    ):
        bm.solve(AIR_3D, 11, device="cuda")


@pytest.mark.parametrize("problem", [AIR_3D, replace(saturated(3), horizon=1)])
def test_a_grid_that_does_not_fit_the_gpu(problem, cupy, monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (10**9, 10**9))
    with pytest.raises(bm.ProblemError, match=r"GB on the GPU.*at most about \d+×\d+×\d+ nodes"):
        bm.solve(problem, 500, device="cuda")


def test_memory_that_another_process_has_taken(cupy, monkeypatch):
    simulated_only(cupy)

    def full(*_):
        raise cupy.cuda.memory.OutOfMemoryError("Out of memory allocating 512 bytes.")

    monkeypatch.setattr(cupy, "zeros", full)
    with pytest.raises(bm.ProblemError, match=r"GPU ran out of memory.*fewer nodes"):
        bm.solve(AIR_3D, 11, device="cuda")


def test_the_command_line_and_a_wrong_name(capsys):
    with pytest.raises(SystemExit) as done:
        main(["solve", "air3d", "--nodes", "17,16,16", "--device", "cuda", "--json"])
    assert not done.value.code and json.loads(capsys.readouterr().out)["device"] == "cuda"
    with pytest.raises(bm.ProblemError, match=r"Unknown device.*cuda"):
        bm.solve(AIR_3D, 11, device="gpu")
