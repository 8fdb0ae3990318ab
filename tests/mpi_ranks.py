"""What each rank runs in grid/test_ranks.py: mpi_ranks.py TASK FOLDER."""

import itertools
import math
import sys
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from accuracy import economics, games, timed
from known import (
    CUBIC,
    DOUBLE_INTEGRATOR,
    PENDULUM,
    cube,
    distance,
    least_time,
    noisy_horizon,
    norm,
    paper,
    saturated,
)
from known_sets import AIR_3D, BARRIER, WALL
from random_problems import PLAIN, random_problem

import bellmin as bm
from bellmin.grid.ranks import Ranks
from bellmin.methods import coarse_to_fine

ROUND_A_DISC = least_time(target=[0.52, 0.1], obstacle=lambda x: norm(x) - 0.3)
CASES = {
    "order 1": (saturated(3), {"nodes": (23, 13, 11), "order": 1}),
    "order 2": (saturated(2), {"nodes": (67, 45)}),
    "thin slabs": (saturated(2), {"nodes": (9, 41)}),
    "value": (saturated(2), {"nodes": 23, "method": "value", "order": 1, "step": 0.1}),
    "periodic": (PENDULUM, {"nodes": (62, 41), "order": 1}),
    "one state": (
        least_time(1, states={"a": bm.Periodic(0, 2 * math.pi)}, target=[6.2]),
        {"nodes": 103},
    ),
    "search": (CUBIC, {"nodes": 23, "order": 1}),
    "newton": (
        paper.eikonal(gamma1=1, jump=True),
        {"nodes": 23, "minimizer": "newton", "order": 1},
    ),
    "target": (distance(2)[0], {"nodes": 47, "method": "policy"}),
    "obstacle": (ROUND_A_DISC, {"nodes": 47, "method": "policy"}),
    "one pass": (ROUND_A_DISC, {"accuracy": 0.01}),
    "doomed": (
        replace(DOUBLE_INTEGRATOR, states={"x": bm.Walls(-2, 1.5), "v": (-2, 2)}),
        {"nodes": 47, "order": 1},
    ),
    "horizon": (noisy_horizon(0.3)[0], {"nodes": 47}),
    "stiff horizon": (
        replace(saturated(2), horizon=0.2, noise=[6, 6], states=cube(2, 4, bm.Walls)),
        {"nodes": 31},
    ),
    "noise": (replace(saturated(2), noise=lambda x: [0.5 + 0.1 * x[0], 0.5]), {"nodes": 47}),
    "pendulum": (PENDULUM, {"nodes": 150}),
    "focus": (
        replace(DOUBLE_INTEGRATOR, target=[0, 0]),
        {"nodes": (45, 41), "focus": {"x": 0, "v": (0, 5)}},
    ),
    "game": (games.crosswind().problem, {"nodes": 31}),
    "moving target": (timed.interception().problem, {"nodes": 17}),
    "moving wall": (timed.swept().problem, {"nodes": 27}),
    "terminal set": (timed.docking().problem, {"nodes": 21}),
    "regimes": (economics.two_regimes().problem, {"nodes": 31}),
    "correlated": (economics.shared_source().problem, {"nodes": 14}),
    "chosen noise": (economics.noisy_hand().problem, {"nodes": 31}),
    "stopping": (economics.perpetual_put().problem, {"nodes": 31, "focus": {"S": 0.5}}),
    "accuracy": (saturated(2), {"accuracy": 2e-3}),
}
RANDOM = {
    f"{kind} {seed}": (drawn.problem, {"nodes": drawn.nodes})
    for kind, seed in itertools.product(PLAIN, range(5))
    for drawn in [random_problem(kind, seed)]
}
CASES |= RANDOM
STARTS = np.array([[0.3, 0.8, 0], [0.4, -0.1, 0]])


def cases_for(ranks):
    """More ranks than cores are slow, so those share the problems between them.

    Two ranks, which every run of the tests has, take one random problem of each kind.
    """
    skipped = [name for k, name in enumerate(CASES) if ranks > 2 and k % 2 == ranks % 2]
    skipped += [name for k, name in enumerate(RANDOM) if (k % 5 == 0) == (ranks > 2)]
    return {name: case for name, case in CASES.items() if name not in skipped}


def points(problem):
    lo, hi = np.array([tuple(axis) for axis in problem.states.values()]).T[:, :, None]
    x = lo + (hi - lo) * np.random.default_rng(0).uniform(-0.02, 1.02, (len(lo), 200))
    pairs = zip(problem.states.values(), x, strict=True)
    return np.array(
        [axis.value_at(part) if axis.edge == "markov" else part for axis, part in pairs]
    )


def solve_all(comm, folder):
    coarse_to_fine.SHARED_FROM = 100  # so that these small problems share their coarse grids too
    for name, (problem, options) in cases_for(comm.size).items():
        solution, x = bm.solve(problem, comm=comm, **options), points(problem)
        solution.save(folder / f"{name}.nc")
        found = solution.value(x), solution.control(x), solution.control(x[:, 0]), solution.error(x)
        if comm.rank == comm.size - 1:
            np.savez(folder / f"{name}.npz", *found)
        if name == "obstacle" and comm.size == 2:
            paid = solution.achieved(STARTS)
            if comm.rank == 1:
                np.save(folder / "achieved.npy", paid)


SETS = {
    "air": (AIR_3D, {"nodes": (23, 16, 14)}),
    "wall": (WALL, {"nodes": 47}),
    "barrier": (BARRIER, {"nodes": 61}),
    "refined": (
        replace(WALL, terminal_value=lambda x: 0.5 - x[0], discount=-0.3, horizon=1),
        {"nodes": 31},
    ),
    "chance": (replace(WALL, noise=[0.2, 0.5], horizon=1), {"nodes": 31}),
}


def solve_sets(comm, folder):
    coarse_to_fine.SHARED_FROM = 10
    for name, (problem, options) in SETS.items():
        solution, x = bm.solve(problem, comm=comm, **options), points(problem)
        solution.save(folder / f"{name}.nc")
        found = solution.filter(x, [0.3], margin=0.1)
        if comm.rank == 1:
            np.save(folder / f"{name}.npy", found)
    if (left := survivors(solution)) and comm.rank == 1:
        np.save(folder / "survivors.npy", left)


def survivors(solution):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* of the distribution piles up on an edge")
        return solution.expectation(lambda x: 1, 0.5, solution.distribution(0.5, [0, 1]))


def interrupt(comm, folder):
    try:
        bm.solve(saturated(2), 67, comm=comm, checkpoint=folder / "c", max_iterations=3)
    except bm.NotConverged:
        print("stopped")


def resume(comm, folder):
    bm.solve(saturated(2), 67, comm=comm, checkpoint=folder / "c").save(folder / "resumed.nc")


def fail(comm, folder):
    def cost(x, u):
        return x @ x + u @ u + np.where(abs(x[0] - 3.9) < 1e-9, np.nan, 0)

    for attempt in (
        lambda: bm.solve(replace(saturated(2), cost=cost), 81, comm=comm),
        lambda: bm.solve(saturated(2), 3, comm=comm),
        lambda: bm.solve(replace(saturated(2), jumps=[bm.Jump(lambda x: x / 2, 1)]), comm=comm),
        lambda: bm.solve(saturated(2), 21, comm=comm).save(folder / "nowhere" / "s.nc"),
    ):
        try:
            attempt()
        except bm.ProblemError as error:
            with open(folder / f"error{comm.rank}", "a") as file:
                print(error, file=file)


def talk(comm, folder):
    """A message is under way and a receive is open, both with our tag, all through a solve."""
    other, own = 1 - comm.rank, comm.Dup()
    waiting = own.irecv(source=other) if comm.rank else own.isend("late", other)
    sent = comm.isend("early", other)
    for each in (comm, own):
        solution = bm.solve(saturated(2), 31, comm=each)
        solution.save(folder / "s.nc")
        assert abs(bm.load(folder / "s.nc").value([1, 0]) - 0.6588723) < 1e-3
    assert comm.recv(source=other) == "early" and waiting.wait() == ("late" if comm.rank else None)
    sent.wait()
    own.Free()
    assert Ranks(comm).comm == Ranks(comm).comm != comm
    print("heard")


def measure(comm, folder):
    # Large enough to be shared, so that nothing is compiled while memory is traced.
    bm.solve(saturated(3), (101, 41, 41), order=1, comm=comm).save(folder / "small.nc")
    tracemalloc.start()
    solution = bm.solve(
        saturated(3), (401, 61, 61), order=1, comm=comm, checkpoint=folder / f"c{comm.size}"
    )
    solution.save(folder / "large.nc")
    peak = comm.allreduce(tracemalloc.get_traced_memory()[1], max)
    if comm.rank == 0:
        print(peak)


if __name__ == "__main__":
    from mpi4py import MPI

    globals()[sys.argv[1]](MPI.COMM_WORLD, Path(sys.argv[2]))
