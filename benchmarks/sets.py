"""Reachable sets beside hj_reachability. Each solve is its own process, for its peak memory."""

import json
import math
import os
import re
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates
from sizes import HAS_PEERS, IS_TINY, PEERS, ROOT, row, sized, some

AIR_LOWER, AIR_UPPER, AIR_HORIZON = np.array([-6, -10, 0.0]), np.array([20, 10, 2 * np.pi]), 2.8
REFERENCE = (111, 91, 110)
# Air3D's grids from coarse to fine, among which the first as accurate as the peer is taken.
ON_THE_CPU = [(n + 1, round(0.4 * n) * 2 + 1, n) for n in (32, 36, 38, 40, 44, 50)]
ON_THE_GPU = [(n + 1, round(0.4 * n) * 2 + 1, n) for n in (80, 96, 112, 128, 144, 160, 200)]
_TURNS = 3  # The two then take so many more turns, since a shared machine's speed drifts.
# A planar quadrotor between a floor and a wall: y, z, their speeds, the tilt and its rate.
QUADROTOR = np.array([2, 2, 4, 4, np.pi, 8])


def _quadrotor(x: Any, u: Any, numpy: Any = np) -> list[Any]:
    thrust, sin, cos = u[0] + u[1], numpy.sin(x[4]), numpy.cos(x[4])
    return [x[2], x[3], -thrust * sin, thrust * cos - 9.81, x[5], 2 * (u[1] - u[0])]


def _ours(case: str, nodes: list[int], device: str) -> Any:
    import bellmin as bm

    if case == "air3d":
        problem = bm.read_problem(ROOT / "src/bellmin/bundled/air3d.toml")
    elif case == "quadrotor":
        problem = bm.Reachability(
            states={
                f"x{i}": bm.Periodic(-end, end) if i == 4 else (-end, end)
                for i, end in enumerate(QUADROTOR)
            },
            controls=bm.Box({"left": (0, 10), "right": (0, 10)}),
            dynamics=lambda x, u: _quadrotor(x, u),
            avoid=lambda x: np.minimum(x[1] + 1, 1 - x[0]),
            horizon=1,
        )
    else:
        axes = range(len(nodes))
        problem = bm.Reachability(
            states={f"x{i}": (-2, 2) for i in axes},
            controls=bm.Ball([f"u{i}" for i in axes]),
            disturbances=bm.Ball([f"d{i}" for i in axes], 0.5),
            dynamics=lambda x, u, d: u + d,
            reach=lambda x: np.sqrt(x @ x) - 0.5,
            horizon=1,
        )
    if device == "cuda" and IS_TINY:
        sys.path.insert(0, str(ROOT / "tests"))
        sys.modules["cupy"] = __import__("simulated_gpu")
    brief = replace(problem, horizon=problem.horizon / 100)
    bm.solve(brief, nodes if device == "cuda" else 7, device=device)  # Compiles the kernels.
    return lambda: bm.solve(problem, nodes, progress=False, device=device).values


def _theirs(case: str, nodes: list[int], device: str) -> Any:
    """WENO5 with Heun's method, which is as accurate here as its third order, and faster."""
    os.environ["JAX_PLATFORMS"] = device
    import hj_reachability as hj
    import jax.numpy as jnp

    d = len(nodes)

    class Quadrotor(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, x: Any, t: Any, u: Any = (0.0, 0.0)) -> Any:
            return jnp.array(_quadrotor(x, u, jnp))

        def control_jacobian(self, x: Any, t: Any) -> Any:
            pushed = [self.open_loop_dynamics(x, t, u) for u in ((1.0, 0.0), (0.0, 1.0))]
            return jnp.stack(pushed, 1) - self.open_loop_dynamics(x, t)[:, None]

        def disturbance_jacobian(self, x: Any, t: Any) -> Any:
            return jnp.zeros((d, 1))

    class Chase(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, x: Any, t: Any) -> Any:
            return jnp.zeros(d)

        def control_jacobian(self, x: Any, t: Any) -> Any:
            return jnp.eye(d)

        disturbance_jacobian = control_jacobian

    make = hj.Grid.from_lattice_parameters_and_boundary_conditions
    if case == "air3d":
        grid = make(hj.sets.Box(AIR_LOWER, AIR_UPPER), tuple(nodes), periodic_dims=2)
        system, horizon = hj.systems.Air3d(), AIR_HORIZON
        first = jnp.linalg.norm(grid.states[..., :2], axis=-1) - 5
    elif case == "quadrotor":
        grid = make(hj.sets.Box(-QUADROTOR, QUADROTOR), tuple(nodes), periodic_dims=4)
        boxes = hj.sets.Box(jnp.zeros(2), jnp.full(2, 10.0)), hj.sets.Box(*jnp.zeros((2, 1)))
        system, horizon = Quadrotor("max", "min", *boxes), 1.0
        first = jnp.minimum(grid.states[..., 1] + 1, 1 - grid.states[..., 0])
    else:
        grid = make(hj.sets.Box(np.full(d, -2.0), np.full(d, 2.0)), tuple(nodes))
        balls = (hj.sets.Ball(jnp.zeros(d), radius) for radius in (1.0, 0.5))
        system, horizon = Chase("min", "max", *balls), 1.0
        first = jnp.linalg.norm(grid.states, axis=-1) - 0.5
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    ).replace(
        time_integrator=hj.time_integration.second_order_total_variation_diminishing_runge_kutta,
        CFL_number=0.95,
    )

    def run(length: float = horizon) -> np.ndarray:
        return np.asarray(hj.step(settings, system, grid, 0.0, first, -length, progress_bar=False))

    run(0.01)
    return run


def _run(
    solver: str, case: str, nodes: tuple[int, ...], folder: Path, device: str = "cpu"
) -> dict[str, Any]:
    python, nodes = (
        sys.executable if solver == "bellmin" else PEERS,
        sized(nodes, 5 if nodes[4:] else 11),
    )
    command = [python, "-W", "ignore", __file__, solver, case, device, folder / "values.npy"]
    found = json.loads(
        subprocess.check_output([*command, *map(str, nodes)], text=True).splitlines()[-1]
    )
    return found | {"values": np.load(folder / "values.npy")}


def _read(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Both solvers' values by the same cubic spline."""
    cells = (x - AIR_LOWER) / (AIR_UPPER - AIR_LOWER) * (np.array(values.shape) - [1, 1, 0])
    padded = np.pad(values, [(0, 0), (0, 0), (8, 8)], "wrap")
    return map_coordinates(padded, (cells + np.array([0, 0, 8])).T, mode="nearest")


def _print(case: str, solver: str, found: dict[str, Any], error: float | None = None) -> None:
    nodes = found["values"].shape
    shape = " × ".join(map(str, nodes)) if case == "air3d" else f"{nodes[0]}^{len(nodes)}"
    shown = "" if error is None else f"{error:.1e}"
    row(case, solver, shape, shown, f"{found['seconds']:.3g}", f"{found['peak'] / 1e6:,.0f}")


def _air3d(folder: Path, device: str, grids: list[Any], theirs: Any, reference: Any) -> None:
    """The peer on its grid, and then ours up to the first that is as accurate."""
    row("case", "solver", "nodes", "mean error", "seconds", "peak MB")
    row(*["---"] * 6)
    x = np.random.default_rng(0).uniform(AIR_LOWER, AIR_UPPER, (20_000, 3))
    exact = _read(_run("bellmin", "air3d", reference, folder, device)["values"], x)
    x, exact = x[np.abs(exact) < 1], exact[np.abs(exact) < 1]

    def measured(solver: str, nodes: tuple[int, ...]) -> tuple[float, float]:
        found = _run(solver, "air3d", nodes, folder, device)
        _print("air3d", solver, found, error := np.abs(_read(found["values"], x) - exact).mean())
        return error, found["seconds"]

    has_peer = HAS_PEERS and not (IS_TINY and device == "cuda")
    goal, seconds = measured("hj_reachability", theirs) if has_peer else (math.inf, math.nan)
    for nodes in grids:
        error, ours = measured("bellmin", nodes)
        if error <= goal:
            break
    for _ in range(_TURNS * (has_peer and not IS_TINY)):
        seconds = min(seconds, _run("hj_reachability", "air3d", theirs, folder, device)["seconds"])
        ours = min(ours, _run("bellmin", "air3d", nodes, folder, device)["seconds"])
    best = f"{seconds:.3g} / {ours:.3g} = {seconds / ours:.1f}"
    row("air3d", "the best times of those two", "", "", best, "")


def sets(folder: Path) -> None:
    _air3d(folder, "cpu", ON_THE_CPU, (51, 40, 50), REFERENCE)
    solvers = ["hj_reachability"] * HAS_PEERS + ["bellmin"]
    for nodes, solver in ((n, s) for n in [(25,) * 4, (9,) * 6] for s in solvers):
        found = _run(solver, "chase", nodes, folder)
        squares = np.ix_(*(np.linspace(-2, 2, count) ** 2 for count in found["values"].shape))
        exact = np.maximum(np.sqrt(sum(squares)) - 1, -0.5)
        _print("chase", solver, found, np.abs(found["values"] - exact).mean())
    for solver in solvers:
        _print("quadrotor", solver, _run(solver, "quadrotor", (9,) * 6, folder))


def gpu(folder: Path) -> None:
    """Both solvers on one GPU. A trial has a simulated one, and no peer."""
    import bellmin as bm
    from bellmin.compiler.devices import check_gpu

    try:
        IS_TINY or check_gpu()
    except bm.ProblemError as error:
        return print(error)
    _air3d(folder, "cuda", ON_THE_GPU, (201, 160, 200), (401, 321, 400))
    for solver, count in some([("bellmin", 15), ("hj_reachability", 15), ("bellmin", 25)], 0):
        _print(
            "quadrotor", solver, found := _run(solver, "quadrotor", (count,) * 6, folder, "cuda")
        )
        if solver == "bellmin":
            row("quadrotor", "GB on the GPU", "", "", "", f"{found['on the GPU'] / 1e9:.1f}")


if __name__ == "__main__":
    solver, case, device, path, *counts = sys.argv[1:]
    solve = (_ours if solver == "bellmin" else _theirs)(case, list(map(int, counts)), device)
    times: list[float] = []
    while sum(times) < 4 and len(times) < sized(9, 1):
        began, result = time.perf_counter(), solve()
        times.append(time.perf_counter() - began)
        np.save(path, result)
        del result
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    found = {"seconds": min(times), "peak": peak}
    if solver == "bellmin" and device == "cuda" and not IS_TINY:
        found["on the GPU"] = sys.modules["cupy"].get_default_memory_pool().total_bytes()
    print(json.dumps(found))
