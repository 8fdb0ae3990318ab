"""Search by comparison, for many problems at once: the best of a list, then of ever closer ones.

This needs nothing of a function but its values. A point has its components along the first axis,
and the problems along the last. A list of trials has a further axis between the two.
"""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet, Finite

# From trials, their scores by trial and problem. Trials that all problems share have one column.
Score = Callable[[Array], Array]
_FEW_PROBLEMS = 32  # With fewer, a call costs more than its points do, so a line is cut finer.


def best_of(trials: Array, score: Score) -> Array:
    """Each problem's trial of the least score. Of equal ones, the first wins."""
    best = score(trials).argmin(axis=0)
    return trials[:, best, np.arange(len(best)) if trials.shape[2] > 1 else 0]


def admissible(inputs: ControlSet, trials: Array) -> Array:
    return inputs.project(trials.reshape(len(trials), -1)).reshape(trials.shape)


def moves_round(dimension: int, parts: int, most_axes: int) -> Array:
    """Columns of moves: none, then multiples of 1 / `parts` along up to so many axes."""
    ticks = np.array(sorted(range(1 - parts, parts), key=abs)) / parts
    moves = itertools.product(ticks, repeat=dimension)
    return np.array([move for move in moves if np.count_nonzero(move) <= most_axes]).T


def shrinking(reach: float, parts: int, resolution: float) -> Iterable[float]:
    while reach > resolution:
        yield reach
        reach /= parts


def zoom(
    best: Array, reaches: Iterable[float], trials: Callable[[Array, float], Array], score: Score
) -> Array:
    """`trials` lists those within a reach of the best so far, and has that one first."""
    for reach in reaches:
        best = best_of(trials(best, reach), score)
    return best


def least_input(inputs: ControlSet, samples: Array, score: Score, resolution: float) -> Array:
    """The best of the samples; in a box or a ball, refined to this share of half its width."""
    best, m = best_of(samples[..., None], score), len(samples)
    if isinstance(inputs, Finite):
        return best
    parts = 8 if m == 1 and best.shape[1] < _FEW_PROBLEMS else 2
    moves = moves_round(m, parts, 2) * (inputs.upper - inputs.lower)[:, None] / 2

    def trials(best: Array, reach: float) -> Array:
        return admissible(inputs, best[:, None] + reach * moves[..., None])

    spacing = 2 / max(samples.shape[1] ** (1 / m) - 1, 1)
    return zoom(best, shrinking(spacing, parts, resolution), trials, score)
