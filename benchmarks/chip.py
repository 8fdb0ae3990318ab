"""What a law in C loses in closed loop, against its size."""

import time
from pathlib import Path

from sizes import sized, some

import bellmin as bm
from bellmin.cli.common import find_problem

LIMITS = (2000, 8000, 32_000)


def chip(folder: Path) -> None:
    print(f"| example | full law | {' | '.join(f'{n:,} bytes' for n in LIMITS)} | seconds |")
    print("|---" * (3 + len(LIMITS)) + "|")
    for name in some(["pendulum", "sparse-eikonal", "fuel", "dubins", "cart-pole"]):
        solution, path = bm.solve(find_problem(name), sized(None, 21)), folder / "law.c"
        cells = [name, f"{solution.export(path, precision='single').bytes / 1e6:.1f} MB"]
        for limit in some(LIMITS):
            began = time.perf_counter()
            law = solution.export(path, limit, "single")
            cells += [f"{law.failures:.1%} fail" if law.failures else f"{law.excess_cost:z.2%}"]
        print(f"| {' | '.join(cells)} | {time.perf_counter() - began:.0f} |", flush=True)
