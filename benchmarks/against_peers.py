"""Error against time, for bellmin and its peers in one run."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from cases import CASES, axes_of, best_time
from matplotlib.ticker import LogLocator, NullFormatter
from sizes import HAS_PEERS, PEERS, ROOT, some

import bellmin as bm

# For each case, every solver's node counts. Ratios are taken at each peer's last grid.
GRIDS: dict[str, dict[str, list[int]]] = {
    "saturated 2-D": {
        "bellmin": [11, 21, 41, 61, 101, 161, 321],
        "hj_reachability": [41, 81, 161],
        "QuantEcon": [41, 81, 161],
        "Drake": [21, 41, 61],
    },
    "saturated 3-D": {"bellmin": [11, 17, 23, 25, 31, 45, 61], "hj_reachability": [21, 41, 61]},
    "triple integrator": {
        "bellmin": [11, 15, 21, 31, 41, 51],
        "hj_reachability": [21, 31, 41],
        "QuantEcon": [11, 21],
    },
    "pendulum": {
        "bellmin": [51, 75, 101, 151, 201, 301, 417],
        "hj_reachability": [51, 101, 151],
        "QuantEcon": [51, 101, 201],
    },
    "distance": {"bellmin": [11, 15, 21, 41, 101], "scikit-fmm": [51, 101]},
    "point source": {"bellmin": [11, 15, 21, 41, 101], "scikit-fmm": [51, 101]},
    "maze": {"bellmin": [21, 41, 61, 101, 201, 401], "scikit-fmm": [101, 201, 401]},
    "double integrator": {"bellmin": [21, 51, 101, 201], "Drake": [51, 101, 201]},
}
COLOURS = {
    "bellmin": "C3",
    "hj_reachability": "C0",
    "QuantEcon": "C1",
    "Drake": "C2",
    "scikit-fmm": "C4",
}
Row = dict[str, Any]


def ours(case: str, count: int) -> Row:
    problem, error = CASES[case]
    nodes = [len(axis) for axis in axes_of(problem, count)]
    seconds, solution = best_time(lambda: bm.solve(problem, nodes, progress=False), 1.0)
    return {"nodes": count, "seconds": seconds, "error": error(solution.axes, solution.values)}


def theirs(solver: str, case: str, counts: list[int]) -> list[Row]:
    command = [
        PEERS,
        ROOT / "benchmarks/peers.py",
        solver,
        case,
        *map(str, counts),
    ]
    printed = subprocess.check_output(
        command, text=True, env=os.environ | {"PYTHONPATH": str(ROOT / "src")}
    )
    return [json.loads(line) for line in printed.splitlines() if line.startswith("{")]


def draw(results: dict[str, dict[str, list[Row]]], cases: list[str], path: Path) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(10, 7.2), layout="constrained")
    for panel, case in zip(panels.flat, cases, strict=True):
        for solver, rows in results[case].items():
            points = [row["seconds"] for row in rows], [row["error"] for row in rows]
            panel.loglog(*points, "o-", color=COLOURS[solver], label=solver)
        relative = case in ("triple integrator", "pendulum", "maze")
        panel.set(
            title=case,
            xlabel="seconds",
            ylabel="largest relative error" if relative else "mean error",
        )
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3)
        panel.legend()
    figure.savefig(path, dpi=85)


def peers(folder: Path) -> None:
    results: dict[str, dict[str, list[Row]]] = {}
    print(
        "| problem | peer | its nodes, seconds, error | ours to that error "
        "| ratio | ours on its grid |"
    )
    print("|---|---|---|---|---|---|")

    def shown(row: Row | None) -> str:
        return f"{row['nodes']}, {row['seconds']:.3g}, {row['error']:.2g}" if row else ""

    for case, grids in GRIDS.items():
        ours(case, grids["bellmin"][1])  # warms the kernels
        results[case] = {"bellmin": [ours(case, count) for count in some(grids["bellmin"], 2)]}
        if not HAS_PEERS:
            print(f"| {case} | | | {shown(results[case]['bellmin'][-1])} | | |")
        for solver in list(grids)[1:] if HAS_PEERS else ():
            results[case][solver] = theirs(solver, case, some(grids[solver]))
            goal, mine = results[case][solver][-1], results[case]["bellmin"]
            # The first grid from which on every finer one is as good: not a lucky coarse one.
            enough = next(
                (
                    row
                    for k, row in enumerate(mine)
                    if all(r["error"] <= goal["error"] for r in mine[k:])
                ),
                None,
            )
            same = next((row for row in mine if row["nodes"] == goal["nodes"]), None)
            ratio = f"{goal['seconds'] / enough['seconds']:.3g}" if enough else ""
            print(
                f"| {case} | {solver} | {shown(goal)} "
                f"| {shown(enough)} | {ratio} | {shown(same)} |",
                flush=True,
            )
    (folder / "peers.json").write_text(json.dumps(results, indent=1))
    draw(results, list(GRIDS)[:4], folder / "error-against-time.png")
    draw(results, list(GRIDS)[4:], folder / "least-time.png")
