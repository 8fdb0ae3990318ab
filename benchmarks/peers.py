"""Run one peer on one case, in the peers' environment: peers.py SOLVER CASE NODES...

Prints a line of JSON for each grid. Compilation is left out of the times.
"""

import itertools
import json
import logging
import math
import sys
import time
from typing import Any

import numpy as np
from cases import CASES, axes_of, best_time, length, maze_walls

import bellmin as bm

Run = tuple[float, np.ndarray]


def hj_reachability(case: str, axes: list[np.ndarray]) -> Run:
    """WENO5 with the exact Hamiltonian by hand, marched until its error is at its best."""
    import hj_reachability as hj
    import jax.numpy as jnp

    problem, error = CASES[case]
    d, controls = len(axes), problem.controls
    ball = isinstance(controls, bm.Ball)
    gain = jnp.eye(d)[:, d - len(controls) :]  # in all these cases the last states are driven

    class System(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, x: Any, t: Any) -> Any:
            if case == "pendulum":
                return jnp.array([x[1], 9.81 * jnp.sin(x[0]) - 0.1 * x[1]])
            return jnp.zeros(d) if ball else jnp.array([x[1], x[2], 0.0])

        def control_jacobian(self, x: Any, t: Any) -> Any:
            return gain

        def disturbance_jacobian(self, x: Any, t: Any) -> Any:
            return jnp.zeros((d, 1))

        def hamiltonian(self, x: Any, t: Any, value: Any, p: Any) -> Any:
            weight, rest = 1.0, jnp.sum(x * x) / 2
            if case == "pendulum":
                weight, rest = 0.1, 2 * (1 - jnp.cos(x[0])) + 0.1 * x[1] ** 2
            rest -= problem.discount * value
            if ball:
                steepness = jnp.sqrt(jnp.sum(p * p))
                speed = jnp.minimum(steepness / 2, 1)
                return rest + speed * (speed - steepness)
            pull = p[d - len(controls) :]
            u = jnp.clip(-pull / (2 * weight), controls.lower, controls.upper)
            return (
                rest + jnp.sum(p * self.open_loop_dynamics(x, t)) + jnp.sum(u * (pull + weight * u))
            )

    allowed = (
        hj.sets.Ball(jnp.zeros(d), 1.0)
        if ball
        else hj.sets.Box(jnp.array(controls.lower), jnp.array(controls.upper))
    )
    system = System("min", "max", allowed, hj.sets.Box(jnp.zeros(1), jnp.zeros(1)))
    edges = hj.boundary_conditions
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(*np.array([tuple(axis) for axis in problem.states.values()]).T),
        tuple(map(len, axes)),
        tuple(
            edges.periodic if a.edge == "periodic" else edges.extrapolate
            for a in problem.states.values()
        ),
    )
    settings = hj.SolverSettings.with_accuracy("very_high")

    def march(values: Any) -> Any:
        return hj.step(
            settings, system, grid, 0.0, values, -1.0, progress_bar=False
        ).block_until_ready()

    values, fastest, stops = jnp.zeros(grid.shape), np.inf, []
    march(values)
    for spent in range(1, 15):  # every unit of time is charged at the fastest one's rate
        start = time.perf_counter()
        values = march(values)
        fastest = min(fastest, time.perf_counter() - start)
        found = np.asarray(values, float)
        stops.append((error(axes, found) if np.isfinite(found).all() else np.inf, spent, found))
    least = min(stop[0] for stop in stops)
    _, spent, found = next(stop for stop in stops if stop[0] <= 1.1 * least)
    return spent * fastest, found


def control_list(controls: Any, side: int) -> np.ndarray:
    """A lattice on a box; on a disc, its centre and side - 1 rings of 32."""
    if isinstance(controls, bm.Ball):
        ring = np.exp(2j * np.pi * np.arange(32) / 32)
        points = np.append(0, np.outer(np.linspace(0, 1, side)[1:], ring))
        return np.column_stack([points.real, points.imag])
    return np.array(list(itertools.product(*np.linspace(controls.lower, controls.upper, side).T)))


def quantecon(case: str, axes: list[np.ndarray]) -> Run:
    """Policy iteration on the upwind chain. The time includes building the chain."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    problem = CASES[case][0]
    points = control_list(problem.controls, 9 if case != "pendulum" else 31)

    def solve(axes: list[np.ndarray]) -> np.ndarray:
        shape = tuple(map(len, axes))
        node, choice = np.indices((math.prod(shape), len(points))).reshape(2, -1)
        index = np.array(np.unravel_index(node, shape))
        x, u = np.array([axis[i] for axis, i in zip(axes, index, strict=True)]), points[choice].T
        rates = np.array(problem.dynamics(x, u)) / [[axis[1] - axis[0]] for axis in axes]
        pace = np.abs(rates).sum(axis=0).max()
        modes = ["wrap" if axis.edge == "periodic" else "clip" for axis in problem.states.values()]
        moved = [
            index + np.outer(unit, np.sign(rate)).astype(int)
            for unit, rate in zip(np.eye(len(axes)), rates, strict=True)
        ]
        arrivals = [node, *(np.ravel_multi_index(tuple(each), shape, modes) for each in moved)]
        chances = np.vstack([1 - np.abs(rates).sum(axis=0) / pace, np.abs(rates) / pace])
        pairs = np.tile(np.arange(len(node)), len(chances))
        jumps = csr_matrix((chances.ravel(), (pairs, np.ravel(arrivals))))
        total = pace + problem.discount
        chain = DiscreteDP(-problem.cost(x, u) / total, jumps, pace / total, node, choice)
        return -chain.solve("policy_iteration").v.reshape(shape)

    solve(axes_of(problem, 5))
    return best_time(lambda: solve(axes))


def drake(case: str, axes: list[np.ndarray]) -> Run:
    """Fitted value iteration. Its controls are a lattice, so a ball's corners get a penalty."""
    from pydrake.all import DynamicProgrammingOptions, FittedValueIteration, LinearSystem, Simulator

    logging.getLogger("drake").setLevel(logging.WARNING)
    problem, k = CASES[case][0], axes[0][1] - axes[0][0]
    d, m, timed = len(axes), len(problem.controls), problem.target is not None
    a = np.array(problem.dynamics(np.eye(d), np.zeros((m, d))))
    plant = LinearSystem(a, np.eye(d)[:, d - m :], np.eye(d), np.zeros((d, m)))
    port, options = plant.get_input_port(), DynamicProgrammingOptions()
    options.discount_factor, options.convergence_tol = math.exp(-problem.discount * k / 2), 1e-4

    def cost(context: Any) -> float:
        x = context.get_continuous_state_vector().CopyToVector()
        if timed:
            return float(x @ x > 1e-12)
        u = port.Eval(context)
        return x @ x / 2 + u @ u + 1e3 * (u @ u > 1 + 1e-9)

    states, inputs = [set(axis) for axis in axes], [set(np.linspace(-1, 1, 3 if timed else 9))] * m
    seconds, found = best_time(
        lambda: FittedValueIteration(Simulator(plant), cost, states, inputs, k / 2, options)
    )
    return seconds, found[1].reshape(tuple(map(len, axes)), order="F")


def scikit_fmm(case: str, axes: list[np.ndarray]) -> Run:
    """Fast marching of order 2. Its input arrays are built outside the timing."""
    import skfmm

    x, k = np.array(np.meshgrid(*axes, indexing="ij")), float(axes[0][1] - axes[0][0])
    if case == "distance":
        level = length(x) - 0.25
        return best_time(lambda: skfmm.distance(level, dx=k, order=2), 4)
    source = 1.0 * (length((x.T - CASES[case][0].target).T) > k / 2)
    if case == "maze":
        masked = np.ma.masked_array(source, maze_walls(x) <= 0)
        return best_time(lambda: skfmm.distance(masked, dx=k, order=2).filled(np.inf))
    speed = 1 + x[2] / 2
    return best_time(lambda: skfmm.travel_time(source, speed, dx=k, order=2), 4)


if __name__ == "__main__":
    solver, name, *counts = sys.argv[1:]
    for count in map(int, counts):
        grid_axes = axes_of(CASES[name][0], count)
        taken, result = globals()[solver.lower().replace("-", "_")](name, grid_axes)
        print(
            json.dumps(
                {"nodes": count, "seconds": taken, "error": CASES[name][1](grid_axes, result)}
            )
        )
