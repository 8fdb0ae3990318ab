"""Solve the paper's sparse eikonal problem and its triple integrator, and plot both loops."""

import sys
from pathlib import Path

import matplotlib
import numpy as np

import bellmin as bm

sparse = bm.Problem(
    name="sparse eikonal",
    states={"x": (-1, 1), "y": (-1, 1)},
    controls=bm.Ball(["u", "v"]),
    dynamics=lambda x, u: u,
    cost=lambda x, u: x @ x / 2 + u @ u + abs(u[0]) + abs(u[1]),
    discount=0.1,
)
triple = bm.Problem(
    name="triple integrator",
    states={"x1": (-1, 1), "x2": (-1, 1), "x3": (-1, 1)},
    controls=bm.Box({"u1": (-0.3, 0.3), "u2": (-0.3, 0.3)}),
    dynamics=lambda x, u: [x[1], x[2] + u[0], u[1]],
    cost=lambda x, u: x @ x / 2 + u @ u,
    discount=0.1,
)


def sparse_value(x: np.ndarray) -> np.ndarray:
    """The closed form: each axis rests within 0.1 of the origin, and is quadratic beyond."""
    beyond = np.maximum(np.abs(x) - 0.1, 0)
    return (5 * (np.abs(x) - beyond) ** 2 + beyond + (2.01**0.5 - 0.1) / 2 * beyond**2).sum(axis=0)


def main(folder: Path) -> None:
    matplotlib.use("agg")
    folder.mkdir(parents=True, exist_ok=True)
    for problem, nodes, start in [(sparse, 161, [0.8, 0.05]), (triple, 41, [0.5, 0, 0])]:
        solution = bm.solve(problem, nodes)
        print(solution)
        if problem is sparse:
            x = np.array(np.meshgrid(*solution.axes, indexing="ij"))
            error = np.abs(solution.values - sparse_value(x)).max()
            print(f"  largest error against the closed form: {error:.1e}")
        run = solution.simulate(start, duration=60)
        print(
            f"  from {start}: value {solution.value(start):.5f}, simulated cost {run.cost[-1]:.5f}"
        )
        stem = problem.name.replace(" ", "-")
        solution.plot().savefig(folder / f"{stem}.png")
        run.plot().savefig(folder / f"{stem}-run.png")
    print(f"The plots are in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
