"""Where no rule tells the better method, a poor default answer is tried again by long steps.

Each method has its own estimate, and they are not equally sharp. So both laws are run from the same
states. The lesser of their costs is nearly the true value, and measures both answers.
"""

import numpy as np

from bellmin.feedback.brief import soon_paid
from bellmin.feedback.small.loss import sizes_of, starts
from bellmin.formulations.long_steps.choice import lack, needs_a_trial
from bellmin.formulations.task import Task
from bellmin.planning.solved import Solved

_POOR = 0.15  # An answer whose median estimated error is above this share of the values is poor.
_RUNS = 16  # from where each answer is finite
_CLEARLY = 0.5  # Long steps must cut the values' error plus the runs' excess to this share.


def has_a_choice(task: Task) -> bool:
    """Whether long steps may yet replace the method that the task starts with."""
    is_open = task.options.leaves_method_open and not task.takes_long_steps
    return is_open and not lack(task) and needs_a_trial(task)


def is_worth_it(task: Task, solved: Solved) -> bool:
    outcome = solved.outcomes[-1]
    if solved.method != "policy" or not has_a_choice(task):
        return False
    is_in_doubt = any(doubt.needs_more_nodes for doubt in solved.assessment.doubts)
    if not outcome.record.settled:
        return task.options.max_iterations is None and task.options.tol is None
    return solved.assessment.relative_error > _POOR or is_in_doubt


def is_better(other: Solved, first: Solved) -> bool:
    """Whether it is clearly nearer, it fails no more often, and has no more doubts."""
    if not (first.outcomes[-1].record.settled and other.outcomes[-1].record.settled):
        return other.outcomes[-1].record.settled
    new, old = ({doubt.code for doubt in each.assessment.doubts} for each in (other, first))
    if new - old - {"runs-fail"}:  # The failures are compared below.
        return False
    laws = first.assessed_law, other.assessed_law
    x = np.hstack([starts(law, _RUNS, np.random.default_rng(k)) for k, law in enumerate(laws)])
    x = x[:, laws[0].trusted(x)] if laws[0].trusted(x).sum() >= _RUNS else x
    paid = np.array([soon_paid(law, x) for law in laws])
    best, failures = paid.min(axis=0), np.isinf(paid).sum(axis=1)
    if not (counted := best < np.inf).any() or failures[1] > failures[0]:
        return False
    x, best = x[:, counted], best[counted]
    sizes = sizes_of(best - best.min() * (best.min() < 0))
    off = np.median(np.abs([law.value(x) - best for law in laws]) / sizes, axis=1)
    both = off + np.median((paid[:, counted] - best) / sizes, axis=1)
    return bool(off[1] < off[0] and both[1] < _CLEARLY * both[0])
