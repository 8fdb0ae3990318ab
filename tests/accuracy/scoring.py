"""What one solve of a classic problem gets right, and whether it says so."""

import warnings
from dataclasses import dataclass

import numpy as np

import bellmin as bm

COVERED, TRUSTED, SHARP = 0.95, 0.8, 10
USELESS = 0.25  # a median relative error that needs a warning, whatever `error` says
RUNS = 8
# The doubts that say that `error` may be too small; and those that say that the answer is poor.
NOT_COVERED = {"too-coarse", "thin-target", "thin-terminal-set", "narrow-gap", "map-unresolved"}
POOR = NOT_COVERED | {"inaccurate", "rest-adds-offset", "thin-wall"}


@dataclass(frozen=True)
class Score:
    nodes: tuple
    doubts: list
    off: float  # the median relative error
    wrong: float  # the medians of the true and of the estimated error, over the median value
    says: float
    covered: float  # of the trusted states
    trusted: float
    excess: float  # the closed loop's median relative excess cost; NaN if it was not run

    def _is_warned(self, codes):
        """A window's edges excuse only the states that are not trusted."""
        return bool((codes | ({"edges"} if self.trusted == 0 else set())) & set(self.doubts))

    @property
    def claims_to_cover(self):
        return not self._is_warned(NOT_COVERED)

    def faults(self, case, by_default):
        is_uncovered = self.covered < COVERED and self.claims_to_cover
        found = {"silent": is_uncovered or (self.off > USELESS and not self._is_warned(POOR))}
        if by_default and case.within is not None:
            found |= {
                "warns": bool(self.doubts),
                "inaccurate": self.off > case.within,
                "distrustful": self.trusted < TRUSTED,
                "vague": self.says > max(SHARP * self.wrong, case.within / 10, case.doubt),
                "drives badly": self.excess > max(case.within, 1e-3),
            }
        return [name for name, holds in found.items() if holds]


def _excess(solution, states, truth):
    """inf if any of the runs does not end as it should."""
    problem = solution.problem
    chosen = np.flatnonzero(np.isfinite(truth * solution.value(states)) & (truth != 0))[:RUNS]
    jumps = any(isinstance(axis, bm.Markov) for axis in problem.states.values())
    if problem.noise is not None or jumps or not len(chosen):
        return np.nan
    paid = []
    for run in solution.simulate(states[:, chosen]):
        may_finish = problem.target is None or problem.horizon is not None
        if run.status not in ("reached", "stopped", *["finished"] * may_finish):
            return np.inf
        paid.append(run.cost[-1])
        if problem.target is None and problem.horizon is None and run.status == "finished":
            paid[-1] += np.exp(-problem.discount * run.time[-1]) * solution.value(run.states[:, -1])
    excess = float(np.median((paid - truth[chosen]) / np.abs(truth[chosen])))
    return -excess if problem.maximize else excess


def score(case, states, truth, nodes=None):
    """The closed loop is run at default settings only."""
    with warnings.catch_warnings(), np.errstate(invalid="ignore", divide="ignore"):
        warnings.simplefilter("ignore", bm.AccuracyWarning)
        solution = bm.solve(case.problem, nodes, focus=case.focus)
        value, error = solution.value(states), solution.error(states)
        wrong, trusted = np.where(value == truth, 0, abs(value - truth)), solution.trusted(states)
        size = np.median(np.abs(truth[np.isfinite(truth)]))
        return Score(
            solution.nodes,
            solution.stats.doubts,
            off=np.median(np.nan_to_num(wrong / np.abs(truth), posinf=np.inf)),
            wrong=np.median(wrong) / size,
            says=np.median(error) / size,
            covered=np.mean(wrong <= error + case.doubt * size, where=trusted | ~trusted.any()),
            trusted=trusted.mean(),
            excess=_excess(solution, states, truth) if nodes is None else np.nan,
        )
