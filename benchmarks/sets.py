"""Reachable sets beside hj_reachability. Each solve is its own process, for its peak memory."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates
from sizes import HAS_PEERS, PEERS, ROOT, sized

AIR_LOWER, AIR_UPPER, AIR_HORIZON = np.array([-6, -10, 0.0]), np.array([20, 10, 2 * np.pi]), 2.8
REFERENCE = (111, 91, 110)


def _ours(case: str, nodes: list[int]) -> Any:
    import bellmin as bm

    if case == "air3d":
        problem = bm.read_problem(ROOT / "src/bellmin/bundled/air3d.toml")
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
    bm.solve(problem, 7)
    return lambda: bm.solve(problem, nodes, progress=False).values


def _theirs(case: str, nodes: list[int]) -> Any:
    """WENO5 with Heun's method, which is as accurate here as its third order, and faster."""
    import hj_reachability as hj
    import jax.numpy as jnp

    d = len(nodes)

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


def _run(solver: str, case: str, nodes: tuple[int, ...], folder: Path) -> dict[str, Any]:
    python = sys.executable if solver == "bellmin" else PEERS
    command = [
        python,
        "-W",
        "ignore",
        __file__,
        solver,
        case,
        folder / "values.npy",
        *map(str, nodes),
    ]
    found = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
    return found | {"values": np.load(folder / "values.npy")}


def _read(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Both solvers' values by the same cubic spline."""
    cells = (x - AIR_LOWER) / (AIR_UPPER - AIR_LOWER) * (np.array(values.shape) - [1, 1, 0])
    padded = np.pad(values, [(0, 0), (0, 0), (8, 8)], "wrap")
    return map_coordinates(padded, (cells + np.array([0, 0, 8])).T, mode="nearest")


def sets(folder: Path) -> None:
    print("| case | solver | nodes | mean error | seconds | peak MB |\n|---|---|---|---|---|---|")
    x = np.random.default_rng(0).uniform(AIR_LOWER, AIR_UPPER, (20_000, 3))
    exact = _read(_run("bellmin", "air3d", sized(REFERENCE), folder)["values"], x)
    x, exact = x[np.abs(exact) < 1], exact[np.abs(exact) < 1]
    runs = [("hj_reachability", "air3d", (51, 40, 50))]
    runs += [("bellmin", "air3d", nodes) for nodes in [(51, 40, 50), (41, 33, 40)]]
    runs += [(s, "chase", n) for n in [(25,) * 4, (9,) * 6] for s in ("hj_reachability", "bellmin")]
    for solver, case, nodes in runs:
        if solver != "bellmin" and not HAS_PEERS:
            continue
        nodes = sized(nodes, 5 if len(nodes) > 4 else 11)
        found = _run(solver, case, nodes, folder)
        if case == "air3d":
            error = np.abs(_read(found["values"], x) - exact).mean()
        else:
            squares = np.ix_(*(np.linspace(-2, 2, count) ** 2 for count in nodes))
            error = np.abs(found["values"] - np.maximum(np.sqrt(sum(squares)) - 1, -0.5)).mean()
        shape = " × ".join(map(str, nodes)) if case == "air3d" else f"{nodes[0]}^{len(nodes)}"
        cells = f"{error:.1e} | {found['seconds']:.2g} | {found['peak'] / 1e6:,.0f}"
        print(f"| {case} | {solver} | {shape} | {cells} |", flush=True)


if __name__ == "__main__":
    solve = (_ours if sys.argv[1] == "bellmin" else _theirs)(
        sys.argv[2], list(map(int, sys.argv[4:]))
    )
    times: list[float] = []
    while sum(times) < 4 and len(times) < sized(5, 1):
        began = time.perf_counter()
        np.save(sys.argv[3], result := solve())
        times.append(time.perf_counter() - began)
        del result
    status = Path("/proc/self/status").read_text()
    print(
        json.dumps(
            {"seconds": min(times), "peak": 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])}
        )
    )
