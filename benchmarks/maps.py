"""Fast marching: on rough maps beside scikit-fmm, round a disc, and in a current."""

import math
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from cases import best_time, least_time, length, on_a_map, rough_speeds
from sizes import HAS_PEERS, PEERS, sized

import bellmin as bm

# Its input arrays are built outside the timing. The source is the middle node.
SCIKIT_FMM = """
import sys, timeit
import numpy as np, skfmm
speeds = np.load(sys.argv[1])
source = np.ones(speeds.shape)
source[tuple(n // 2 for n in speeds.shape)] = 0
def run():
    global times
    times = skfmm.travel_time(source, speeds, dx=2 / (len(speeds) - 1), order=2)
print(min(timeit.repeat(run, number=1, repeat=7 if speeds.ndim == 2 else 2)))
np.save(sys.argv[1], times)
"""


def _scikit_fmm(speeds: np.ndarray) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "array.npy", speeds)
        command = [PEERS, "-c", SCIKIT_FMM, file]
        return float(subprocess.check_output(command)), np.load(file)


def _rough(d: int, nodes: int, finer: int) -> None:
    """The reference is our own solve on a finer grid. Our time takes in making the Map."""
    speeds = rough_speeds(d, nodes)
    reference = bm.solve(on_a_map(speeds), finer * (nodes - 1) + 1, progress=False).values
    reference = reference[(slice(None, None, finer),) * d].copy()
    theirs, times = _scikit_fmm(speeds) if HAS_PEERS else (math.nan, math.nan)
    ours, solution = best_time(lambda: bm.solve(on_a_map(speeds), nodes, progress=False), 2 * d - 2)
    errors = [np.abs(each - reference).mean() for each in (times, solution.values)]
    print(
        f"| {nodes}^{d} | {theirs:.3g} s, {errors[0]:.2g} | {ours:.3g} s, {errors[1]:.2g} "
        f"| {theirs / ours:.2g} |",
        flush=True,
    )


def _beside_iteration(name: str, problem: bm.Problem, x: np.ndarray, truth: np.ndarray) -> None:
    for method in ("policy", None):  # warms the kernels
        bm.solve(problem, 100, method=method).value(x)
    for nodes in sized((201, 401), 21):
        row = f"| {name}, {nodes}^2 |"
        for method in ("policy", None):
            seconds, found = best_time(
                lambda n=nodes, m=method: bm.solve(problem, n, method=m, progress=False), 1.0
            )
            row += f" {seconds:.3g} s, {np.abs(found.value(x) / truth - 1).mean():.2g} |"
        print(row, flush=True)


def maps(folder: Path) -> None:
    bm.solve(on_a_map(rough_speeds(2, 101)), 101)  # warms the kernels
    print("| rough map | scikit-fmm: time, mean error | bellmin | ratio |\n|---|---|---|---|")
    _rough(2, sized(1001), 4)
    _rough(3, sized(151), 2)

    print("\n| problem | policy iteration: time, relative error | fast marching |\n|---|---|---|")
    window = dict.fromkeys("xy", (-3, 3))
    disc = least_time(2, states=window, target=[2, 0], obstacle=lambda x: length(x) - 1)
    around = np.array(2 * math.sqrt(3) + math.pi / 3)
    _beside_iteration("round a disc", disc, np.array([-2.0, 0.0]), around)
    x, t = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 1000)), np.zeros(1000)
    for _ in range(60):  # in the frame that turns with the water, the goal circles
        t = np.hypot(x[0] - 0.3 * np.cos(t / 2), x[1] + 0.3 * np.sin(t / 2))
    whirl = least_time(2, target=[0.3, 0], dynamics=lambda x, u: [u[0] - x[1] / 2, u[1] + x[0] / 2])
    _beside_iteration("in a whirl", whirl, x, t)
