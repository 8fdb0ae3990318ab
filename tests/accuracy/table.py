"""Solve each classic problem at default settings and on random grids, and print one table."""

import argparse
import sys

import numpy as np
from accuracy.classics import CLASSICS
from accuracy.scoring import COVERED, score
from grids import drawn, seeded

import bellmin as bm

NODES = {1: (60, 2000), 2: (41, 301), 3: (21, 55), 4: (11, 25)}  # an axis, by the count of states
HEADINGS = (
    "problem | default grid | error | estimate | covers | trusted | excess cost | doubts | "
    "other grids: least covered | warned | faults"
)


def _excess(share):
    return "" if np.isnan(share) else "fails" if np.isinf(share) else f"{share:.0e}"


def row(name, seed, others):
    """The table's cells, and the faults."""
    case = CLASSICS[name]
    states, truth = case.sample(seeded(name, seed))
    usual = score(case, states, truth)
    faults, silent, warned = usual.faults(case, by_default=True), [], 0
    for nodes in drawn((name, seed), *NODES[len(states)], others):
        try:
            found = score(case, states, truth, nodes)
        except (bm.NotConverged, bm.ProblemError):
            found = None
        warned += found is None or not found.claims_to_cover
        if found is None:
            continue
        silent += [found.covered] * found.claims_to_cover
        faults += [f"{fault} at {nodes}" for fault in found.faults(case, by_default=False)]
    cells = [
        name,
        " × ".join(map(str, usual.nodes)),
        f"{usual.wrong:.0e}",
        f"{usual.says:.0e}",
        f"{usual.covered:.0%}",
        f"{usual.trusted:.0%}",
        _excess(usual.excess),
        ", ".join(usual.doubts),
        f"{min(silent):.0%}" if silent else "",
        f"{warned} of {others}",
        ", ".join(faults),
    ]
    return cells, faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="all by default")
    parser.add_argument("--seed", type=int, default=0, help="draws the states and the grids")
    parser.add_argument("--others", type=int, default=6, help="grids beside the default one")
    given = parser.parse_args()
    print(f"| {HEADINGS} |\n{'|---' * (HEADINGS.count('|') + 1)}|")
    count, known = 0, []
    for name in given.names or CLASSICS:
        cells, faults = row(name, given.seed, given.others)
        print(f"| {' | '.join(cells)} |", flush=True)
        misses = CLASSICS[name].misses
        known += [
            f"{name} ({fault}): {misses[fault].rstrip('.')}." for fault in faults if fault in misses
        ]
        count += sum(fault not in misses for fault in faults)
    print("", *(f"Known: {line}" for line in known), sep="\n")
    print(f"{count} other faults. A silent one covers under {COVERED:.0%} with no warning of that.")
    return bool(count)


if __name__ == "__main__":
    sys.exit(main())
