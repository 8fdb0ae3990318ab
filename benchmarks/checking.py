"""What the error estimate, the trust and the doubts cost, beside the solve that they check."""

import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

from sizes import ROOT, row, some

import bellmin as bm
from bellmin.planning import sequence


def _share(problem: bm.Problem) -> tuple[float, float]:
    """A default solve's seconds without the check, and the check's."""
    spent, assess = [], sequence.assess

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = assess(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch.object(sequence, "assess", timed):
        stats = bm.solve(problem, method="policy", progress=False).stats
    return stats.seconds - sum(spent), sum(spent)


def check(folder: Path) -> None:
    sys.path.append(str(ROOT / "tests"))
    from accuracy.classics import CLASSICS

    row("problem", "seconds to solve", "to check", "ratio")
    row(*["---"] * 4)
    for name, case in some(CLASSICS.items()):
        solving, checking = map(min, zip(*(_share(case.problem) for _ in range(2)), strict=True))
        row(name, f"{solving:.2g}", f"{checking:.2g}", f"{checking / solving:.2f}")
