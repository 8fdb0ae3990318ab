"""Solve many generated problems, and score `error` and `trusted` against their exact values."""

import argparse
import multiprocessing
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from accuracy.families import FAMILIES, HELD_OUT, IN_PERIODS, WITH_JUMPS, generated
from accuracy.scoring import COVERED, NOT_COVERED, POOR, SHARP

import bellmin as bm
from bellmin.diagnostics import estimate
from bellmin.feedback.as_stated import indexed
from bellmin.planning import sequence

SEEDS = 10  # A survey takes so many problems of each family.
TINY = 1e-4  # An estimate below this share of the value is sharp, whatever the error.
MOVED = 5e-3  # The edges have moved a value that is off by this share of the values' range.
ROUNDING = 1e-9  # of the exact value itself


class Solve(NamedTuple):
    """The arrays are over the states whose exact value is known. Sizes are shares of its median."""

    name: tuple
    method: str
    doubts: list
    wrong: np.ndarray
    error: np.ndarray
    trusted: np.ndarray
    spread: float
    parts: dict  # of the error, before they are weighted

    @property
    def counted(self):
        return self.trusted & (self.error < np.inf)

    @property
    def claims_to_cover(self):
        return self.counted.any() and not NOT_COVERED & set(self.doubts)

    @property
    def covered(self):
        return np.mean(self.wrong <= self.error, where=self.counted)

    @property
    def excess(self):
        """The median estimate, over the median error."""
        error, wrong = (np.median(each[self.counted]) for each in (self.error, self.wrong))
        return error / max(wrong, TINY / SHARP)


def _with_parts(problem, options, x):
    """The solution, and the parts of its error at x."""
    found, assess, weighted = {}, sequence.assess, estimate.weighted

    def assess_and_watch(task, outcomes, law, again):
        own = found[outcomes[-1].grid.nodes, bool(outcomes[-1].long_steps)] = {}
        rows = indexed(law, x).T.copy()

        def seen(parts):
            for name, size in parts:
                nodal = np.broadcast_to(size, law.grid.size).astype(float)
                own[name] = own.get(name, 0) + law.data.multilinear(rows, nodal)
                yield name, size

        def watch(parts, error):
            weighted(parts if own else seen(parts), error)  # Those of time 0 come first.

        with mock.patch.object(estimate, "weighted", watch):
            return assess(task, outcomes, law, again)

    with mock.patch.object(sequence, "assess", assess_and_watch):
        solution = bm.solve(problem, threads=1, **options)
    return solution, found[solution.nodes, solution.stats.method == "semi-lagrangian"]


def solved(family, seed):
    """A `Solve`; or the words of its refusal."""
    exact, x = generated(family, seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", bm.AccuracyWarning)
        truth = exact.value(x)
        x, truth = x[:, np.isfinite(truth)], truth[np.isfinite(truth)]
        try:
            solution, parts = _with_parts(exact.problem, exact.options, x)
        except (bm.NotConverged, bm.ProblemError) as error:
            return f"{family}, {seed}: {str(error).split('. ')[0]}."
        size, value = np.median(np.abs(truth)) or np.abs(truth).mean(), solution.value(x)
        # Where an obstacle has grown over a state, its value is infinite and claims nothing.
        error = np.where(np.isfinite(value), solution.error(x), np.inf)
    return Solve(
        (family, seed),
        "sets" if isinstance(solution, bm.SetSolution) else solution.stats.method,
        solution.stats.doubts,
        np.maximum(np.abs(value - truth) / size - ROUNDING, 0),
        error / size,
        solution.trusted(x),
        np.ptp(truth) / size,
        {name: each / size for name, each in parts.items()},
    )


def survey(families, first_seed=0, count=SEEDS):
    """The solves, and the refusals."""
    jobs = [(name, first_seed + k) for k in range(count) for name in families]
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=60) as pool:
        found = pool.starmap(solved, jobs, chunksize=1)
    return [[each for each in found if isinstance(each, kind)] for kind in (Solve, str)]


def scores(solves):
    """Each is a count, and how many it is out of."""
    counted = [each for each in solves if each.counted.any()]
    claiming = [each for each in counted if each.claims_to_cover and not POOR & set(each.doubts)]
    right = [each for each in counted if np.median(each.wrong[each.counted]) < 0.01]
    # The exact value is that of an endless window. Only a solve whose inner states are all but
    # exact can tell the edges' effect from the grid's.
    fine = [
        each for each in counted if np.median(each.wrong[each.counted]) < MOVED / 100 * each.spread
    ]
    moved = np.concatenate(
        [np.zeros(0, bool), *(each.wrong > MOVED * each.spread for each in fine)]
    )
    trusted = np.concatenate([moved[:0], *(each.trusted for each in fine)])
    verdicts = {
        "covered": [each.covered >= COVERED for each in claiming],
        "sharp": [each.excess <= SHARP for each in counted],
        "within 3 times": [each.excess <= 3 for each in counted],
        "right, yet warn": [
            bool({"inaccurate", "too-coarse"} & set(each.doubts)) for each in right
        ],
        "trusted, yet moved": moved[trusted],
        "distrusted, yet not moved": ~moved[~trusted],
    }
    return {name: (int(np.sum(each)), len(each)) for name, each in verdicts.items()}


def report(solves, refusals):
    """Print the scores, and return them."""
    whole = scores(solves)
    print(f"| method | solves | {' | '.join(whole)} | median estimate over error |")
    print("|---" * (len(whole) + 3) + "|")
    for method in [*sorted({each.method for each in solves}), "all"]:
        own = [each for each in solves if method in (each.method, "all")]
        cells = [f"{count / of:.1%}" if of else "" for count, of in scores(own).values()]
        excess = np.median([each.excess for each in own if each.counted.any()])
        print(f"| {method} | {len(own)} | {' | '.join(cells)} | {excess:.1f} |")
    for each in solves:
        if each.claims_to_cover and each.covered < COVERED:
            print(f"Covered at {each.covered:.0%}: {each.name} {each.doubts or ''}")
    print(*(f"Refused: {words}" for words in refusals), sep="\n")
    return whole


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, the families that the fit leaves out")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    assert set(given.names) <= {*FAMILIES}
    fails = False
    for names in [given.names] if given.names else [HELD_OUT, IN_PERIODS, WITH_JUMPS]:
        found = report(*survey(names, SEEDS * (given.seed + 2)))
        covered, warned = (np.divide(*found[name]) for name in ("covered", "right, yet warn"))
        fails |= covered < 0.99 or warned > 0.05
    raise SystemExit(int(fails))


if __name__ == "__main__":
    main()
