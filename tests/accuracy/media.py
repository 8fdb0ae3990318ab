"""How well the estimate of fast marching covers random maps, currents and obstacles.

Among rectangles the truth is exact. Elsewhere it is our own solve on a far finer grid.
"""

import functools
import sys
import warnings

import numpy as np
from accuracy.scoring import NOT_COVERED
from known import least_time
from polygons import Rectangles
from scipy.ndimage import gaussian_filter

import bellmin as bm

KINDS = {  # the medium, and the obstacle
    "rects": ("even", "rectangles"),
    "discs": ("even", "discs"),
    "occupancy": ("even", "cells"),
    "rough": ("rough", None),
    "blocks": ("blocks", None),
    "layers": ("layers", None),
    "smooth": ("smooth", None),
    "smooth+R": ("smooth", "rectangles"),
    "smooth+D": ("smooth", "discs"),
    "current": ("current", None),
    "current+R": ("current", "rectangles"),
}
FINE, COUNTS = 1700, (41, 60, 90, 130, 200, 302)


def _speeds(rng, samples, blur, spread, interpolation):
    noise = gaussian_filter(rng.normal(size=(samples, samples)), blur)
    speed = bm.Map(np.exp(spread * noise / noise.std()), [(-1, 1)] * 2, interpolation)
    return lambda x: speed(*x)


def _medium(name, rng, waves):
    a, b, c = waves
    if name == "rough":
        shape = int(rng.integers(25, 90)), rng.uniform(1, 4), rng.uniform(0.2, 0.5)
        return {"speed": _speeds(rng, *shape, "linear")}
    if name == "blocks":
        return {"speed": _speeds(rng, int(rng.integers(3, 12)), 0, 0.4, "nearest")}
    if name == "layers":
        angle, offset, speed = rng.uniform([0, -0.4, 0.3], [6, 0.4, 3])
        normal = np.array([np.cos(angle), np.sin(angle)])
        return {"speed": lambda x: np.where(normal @ x > offset, speed, 1)}
    if name == "smooth":
        return {"speed": lambda x: 1 + 0.5 * np.sin(a * x[0] + c) * np.cos(b * x[1])}

    def drifting(x, u):
        return [u[0] + 0.55 * np.sin(a * x[1] + c), u[1] + 0.35 * np.cos(b * x[0])]

    return {"dynamics": drifting} if name == "current" else {}


def _discs(rng, goal):
    discs = rng.uniform([-0.7, -0.7, 0.05], [0.7, 0.7, 0.3], (rng.integers(1, 6), 3))
    discs = discs[np.hypot(*(discs[:, :2] - goal).T) > discs[:, 2] + 0.03]
    discs = discs if len(discs) else [(*(-goal / 2 - 0.3 * np.sign(goal)), 0.2)]
    return lambda x: functools.reduce(
        np.minimum, [np.hypot(x[0] - a, x[1] - b) - radius for a, b, radius in discs]
    )


def _cells(rng, goal):
    count = int(rng.integers(8, 22))
    occupied = rng.random((count, count)) < 0.18
    occupied[tuple(((goal + 1) / 2 * count).astype(int))] = False
    return bm.Map(occupied, [(1 / count - 1, 1 - 1 / count)] * 2).distance()


def drawn(kind, seed):
    """A problem, states from which it can be solved, their values, and five node counts."""
    rng = np.random.default_rng([seed, len(kind), ord(kind[0]), ord(kind[-1])])
    scene, (medium, obstacle) = Rectangles.random(rng, int(rng.integers(1, 8))), KINDS[kind]
    waves, goal = rng.uniform(1, 5, 3), scene.goal
    obstacles = {"rectangles": scene.distance, "discs": _discs(rng, goal), None: None}
    is_round = seed % 3 == 2 and kind != "rects"
    problem = least_time(
        states=dict.fromkeys("xy", bm.Walls(-1, 1)),
        target=(lambda x: np.hypot(x[0] - goal[0], x[1] - goal[1]) - 0.05) if is_round else goal,
        obstacle=_cells(rng, goal) if obstacle == "cells" else obstacles[obstacle],
        **_medium(medium, rng, waves),
    )
    x = rng.uniform(-1, 1, (2, 3000))
    truth = (scene if kind == "rects" else bm.solve(problem, FINE, progress=False)).value(x)
    counts = rng.integers(COUNTS[:-1], COUNTS[1:]).tolist()
    return problem, x[:, truth < np.inf], truth[truth < np.inf], counts


def scored(problem, x, truth, nodes):
    """The share that is covered, and the median estimate over the median error; None if warned."""
    solution = bm.solve(problem, nodes, progress=False)
    if NOT_COVERED & set(solution.stats.doubts):
        return None
    error, estimate = np.abs(solution.value(x) - truth), solution.error(x)
    return (error <= estimate).mean(), np.median(estimate) / np.median(error)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.AccuracyWarning)
    seeds = range(
        first := 60 + 10 * int(sys.argv[1]), first + 10
    )  # the constants were set on lower ones
    print("| medium, obstacle | warned | under 95% | least covered | estimate over error |")
    print("|---|---|---|---|---|")
    for kind, names in KINDS.items():
        cases = (drawn(kind, seed) for seed in seeds)
        scores = [scored(*case, nodes) for *case, counts in cases for nodes in counts]
        covered, ratios = np.transpose([each for each in scores if each])
        print(
            f"| {', '.join(filter(None, names))} | {scores.count(None)} | {sum(covered < 0.95)} "
            f"| {covered.min():.0%} | {np.median(ratios):.0f} |",
            flush=True,
        )
