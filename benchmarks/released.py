"""This checkout beside the last release, turn by turn in one run, to catch a slowdown.

Each version runs in a process of its own, which is this file with the other's source on its path.
"""

import functools
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import horizons
import numpy as np
from cases import CASES, axes_of, saturated
from large import run_alone
from sizes import IS_TINY, ROOT, row, sized, some

import bellmin as bm

RELEASE = "cb4236c"


MORE = {"noise, 2-D": (replace(saturated(2), noise=[0.5, 0.5]), None)}
MORE |= {name: (case[0], None) for name, case in horizons.CASES.items()}
GRIDS = {
    "saturated 2-D": [11, 61, 641],
    "saturated 3-D": [23, 61],
    "triple integrator": [41],
    "pendulum": [101, 201, 301],
    "distance": [33],
    "point source": [21],
    "maze": [401],
    "double integrator": [201],
    "noise, 2-D": [161],
    **{name: [case[-1]] for name, case in horizons.CASES.items()},
}


def _serve() -> None:
    """Solve each case that is asked for on standard input, and print its time and error."""
    warnings.simplefilter("ignore", bm.AccuracyWarning)  # coarse grids are measured on purpose
    for line in sys.stdin:
        name, count = json.loads(line)
        problem, error = (CASES | MORE)[name]
        start = time.perf_counter()
        solution = bm.solve(
            problem, [len(axis) for axis in axes_of(problem, sized(count))], progress=False
        )
        seconds = time.perf_counter() - start
        found = error and error(solution.axes, solution.values)
        print(json.dumps([seconds, found]), flush=True)


@contextmanager
def server(env: dict[str, str]) -> Iterator[Any]:
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=env, **pipes) as process:

        def ask(name: str, count: int) -> list[Any]:
            print(json.dumps([name, count]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def best_of(solves: list[Any]) -> list[tuple[float, Any]]:
    """Each one's best time, and what it found."""
    rounds: list[Any] = []
    while len(rounds) < (1 if IS_TINY else 4) or (
        not IS_TINY and len(rounds) < 60 and sum(r[0][0] for r in rounds[1:]) < 1
    ):
        rounds.append([solve() for solve in solves])
    return [(min(r[k][0] for r in rounds), rounds[0][k][1]) for k in range(2)]


def _in_turn(servers: list[Any], name: str, count: int) -> list[tuple[float, Any]]:
    return best_of([functools.partial(ask, name, count) for ask in servers])


def _first_runs() -> dict[str, str]:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    air3d = f"problem = bm.read_problem({str(ROOT / 'src/bellmin/bundled/air3d.toml')!r})"
    return {
        "the README's solve": example.partition("print(")[0],
        "the README's whole example": example,
        "Air3D": f"import bellmin as bm; {air3d}; solution = bm.solve(problem, {sized(None)})",
    }


def _first_run(code: str, env: dict[str, str]) -> tuple[float, float]:
    """With an empty kernel cache: the seconds of the process, and of its solve."""
    with tempfile.TemporaryDirectory() as empty:
        start, more = time.perf_counter(), {"MPLBACKEND": "agg"}
        more |= {} if IS_TINY else {"NUMBA_CACHE_DIR": empty}
        command = [sys.executable, "-W", "ignore", "-c", f"{code}\nprint(solution.stats.seconds)"]
        printed = subprocess.check_output(command, env=env | more, cwd=empty)
        return time.perf_counter() - start, float(printed.split()[-1])


def released_source(folder: Path) -> Path:
    if IS_TINY:  # A checkout may have no history.
        return ROOT / "src"
    if not (source := folder / RELEASE).exists():
        archive = folder / f"{RELEASE}.tar"
        subprocess.check_call(["git", "archive", "-o", archive, RELEASE, "src"], cwd=ROOT)
        with tarfile.open(archive) as file:
            file.extractall(source, filter="data")
    return source / "src"


def released(folder: Path) -> None:
    envs = [
        os.environ | {"PYTHONPATH": str(path)} for path in (released_source(folder), ROOT / "src")
    ]
    row("problem", "nodes", f"{RELEASE}: seconds, error", "now", "times as fast")
    row(*["---"] * 5)
    with server(envs[0]) as old, server(envs[1]) as new:
        for name, counts in some(GRIDS.items(), 2):
            for count in counts:
                found = _in_turn([old, new], name, count)
                cells = [f"{t:.3g}" + (f", {e:.2g}" if e else "") for t, e in found]
                print(
                    f"| {name} | {count} | {' | '.join(cells)} | {found[0][0] / found[1][0]:.2f} |",
                    flush=True,
                )
        small, large = (_in_turn([old, new], "saturated 2-D", count) for count in (405, 1281))
        growth = [f"{b[0] / a[0]:.1f}" for a, b in zip(small, large, strict=True)]
        print(f"| ten times the nodes, 405² to 1281²: times the time | | {' | '.join(growth)} | |")
    for name, code in some(_first_runs().items()):
        runs = np.min([[_first_run(code, env) for env in envs] for _ in some(range(2))], axis=0)
        then, now = runs[:, 0 if "whole" in name else 1]
        row(f"{name}, with no cache", "", f"{then:.3g}", f"{now:.3g}", f"{then / now:.2f}")
    for name in some(["saturated", "cart-pole"]):
        runs = [run_alone(name, (41,) * 4, env=env) for env in envs]
        cells = [f"{run['seconds']:.3g}; {run['grown'] / 41**4:.0f} bytes a node" for run in runs]
        row(f"{name}, 4-D", 41, *cells, f"{runs[0]['seconds'] / runs[1]['seconds']:.2f}")


if __name__ == "__main__":
    _serve()
