"""Large grids, and MPI. Each solve is a process of its own, so that its peak memory is its own."""

import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import psutil
from cases import saturated
from sizes import IS_TINY, sized

import bellmin as bm
from bellmin.cli.common import find_problem
from bellmin.grid.grid import HALO

SHARED_GRID = sized((81, 41, 41, 41), 9)
RANKS = (1, 2, 4) if IS_TINY else (1, 2, 4, 8, 16)


def _peak_bytes() -> int:
    """Linux only. getrusage would give the parent's peak, if that was higher."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(name: str, nodes: list[int], threads: int | None, comm: Any) -> dict[str, float]:
    problem = saturated(len(nodes)) if name == "saturated" else find_problem(name)
    bm.solve(problem, sized(9, 5), method="policy", progress=False)
    before = psutil.Process().memory_info().rss
    solution = bm.solve(
        problem,
        sized(tuple(nodes), 5 if len(nodes) > 4 else 9),
        method="policy",
        threads=threads,
        comm=comm,
        progress=False,
    )
    peak = _peak_bytes()
    stats, grown, sent = solution.stats, peak - before, 0
    if comm is not None:
        grown, sent = (comm.allreduce(n, max) for n in (grown, solution._law.grid.ranks.bytes_sent))
    found = {"seconds": stats.seconds, "iterations": stats.iterations, "sweeps": stats.sweeps}
    return found | {"peak": peak, "grown": grown, "sent": sent}


def run_alone(
    name: str, nodes: tuple[int, ...], ranks: int = 0, env: Any = None
) -> dict[str, float]:
    command = [sys.executable, "-W", "ignore", __file__, name, str(ranks), *map(str, nodes)]
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks else []
    printed = subprocess.check_output(
        launcher + command, text=True, env=env, stdin=subprocess.DEVNULL
    )
    return json.loads(printed.splitlines()[-1])


def scale(folder: Path) -> None:
    print(
        "| problem | nodes | seconds | iterations | peak GB | bytes a node, above start-up |\n"
        "|---|---|---|---|---|---|"
    )
    grids = [("saturated", (32,) * 4), ("saturated", (41,) * 4), ("cart-pole", (41,) * 4)]
    for name, nodes in [*grids, ("saturated", (57,) * 4), ("saturated", (15,) * 6)]:
        found, total = run_alone(name, nodes), math.prod(nodes)
        cells = f"{found['seconds']:.3g} | {found['iterations']} | {found['peak'] / 1e9:.2f}"
        cells += f" | {found['grown'] / total:.0f}"
        print(
            f"| {name} | {nodes[0]}^{len(nodes)} = {total / 1e6:.1f} million | {cells} |",
            flush=True,
        )


def mpi(folder: Path) -> None:
    print(
        "| ranks | seconds | memory a rank | iterations | sweeps | halo planes sent by a rank |\n"
        "|---|---|---|---|---|---|"
    )
    plane, runs = 8 * math.prod(SHARED_GRID[1:]), {}
    for ranks in RANKS:
        timed = ranks <= (os.cpu_count() or 1)
        tries = [
            run_alone("saturated", SHARED_GRID, ranks)
            for _ in range(3 if timed and not IS_TINY else 1)
        ]
        runs[ranks] = found = min(tries, key=lambda each: each["seconds"])
        seconds = (
            f"{found['seconds']:.3g} ({runs[1]['seconds'] / found['seconds']:.2f}×)"
            if timed
            else "not timed"
        )
        memory = f"{found['grown'] / 1e6:.0f} MB ({found['grown'] / max(runs[1]['grown'], 1):.0%})"
        print(
            f"| {ranks} | {seconds} | {memory} | {found['iterations']} "
            f"| {found['sweeps']} | {found['sent'] / plane:.0f} |",
            flush=True,
        )
    _project(runs, plane)


def _project(runs: dict[int, dict[str, float]], plane: int) -> None:
    """10^9 nodes in 6-D, as 256 planes on 64 machines like this one, joined at 10 GB/s."""
    shape = (256, 21, 21, 21, 21, 20)
    six, total = run_alone("saturated", (15,) * 6), math.prod(shape)
    growth = (runs[RANKS[-1]]["sweeps"] / runs[1]["sweeps"]) * (
        runs[RANKS[-1]]["sweeps"] / runs[4]["sweeps"]
    )
    compute = six["seconds"] / 15**6 * total / 64 * growth
    planes = runs[RANKS[-1]]["sent"] / plane * runs[RANKS[-1]]["sweeps"] / runs[4]["sweeps"]
    sent = planes * 8 * total / shape[0]
    memory = six["grown"] / 15**6 * total / shape[0] * (shape[0] / 64 + 2 * HALO)
    print(
        f"Projection for {shape} on 64 machines: work grows {growth:.1f} times with the ranks; "
        f"{compute:.0f} s of computing; {sent / 1e9:.0f} GB sent a rank, or {sent / 1e10:.1f} s; "
        f"at most {memory / 1e9:.1f} GB a machine."
    )


if __name__ == "__main__":
    world = None
    if int(sys.argv[2]):
        from mpi4py import MPI

        world = MPI.COMM_WORLD
    result = measure(sys.argv[1], list(map(int, sys.argv[3:])), 1 if world else None, world)
    if world is None or world.rank == 0:
        print(json.dumps(result))
