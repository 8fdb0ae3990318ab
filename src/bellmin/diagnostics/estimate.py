"""The error of the values, from the coarser grids (Richardson).

If halving the spacing divides the error by rho, the error is the difference from the last grid,
over rho - 1. The measured ratios of the last differences are noisy, so they only choose between
three cases: slow convergence at a kink, the nominal order, and the third order of smooth values.

A difference can vanish where the error does not, so each node takes the largest around it and a
share of the mean, or less if a few nodes make that mean. The grids are compared at the coarser
one's nodes, where interpolation adds the least.

The constants are empirical: they were set on 113 solves of problems with closed forms.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.diagnostics.roughness import roughness
from bellmin.formulations.task import Outcome
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

USED = 4  # grids: three differences, and so two ratios
_SAFETY = {1: 1.8, 2: 1.5}  # by order; order 1's error has one sign, and nothing cancels it
_SHARE_OF_MEAN, _MEDIANS = 0.35, 3  # the share, and the most medians that the mean counts for
_SLOWEST, _ONE_RATIO = 1.5, 2.25  # the least rho believed: an order of 0.6; of one ratio, 1.2
_KINKED, _SMOOTH = 3.0, 5.5  # ratios on either side of order 2's 4, and below order 3's 8
_BY_CHANCE = (
    12.0  # a ratio well above any order's; after a low one, the last two grids agree by accident
)
_SECOND_ORDER, _THIRD_ORDER = 0.58, 0.42  # about 2 and 3 times 1 / (rho - 1)
_TELLING = 10  # nodes; a ratio that rests on a coarser grid than this is mostly chance
_SAMPLES = 10_000  # enough for a median


@dataclass(frozen=True)
class Estimate:
    error: Array  # at the finest grid's nodes
    difference: float  # the mean, from the next coarser grid, beyond what stopping early explains
    slowest: float  # rho, if the grids agree that it is no higher; else inf


@dataclass(frozen=True)
class _Difference:
    at_nodes: Array  # of the coarser grid; 0 where either value is infinite
    known: Array  # where neither is
    mean: float


def _difference(coarse: Outcome, fine: Outcome, team: Team) -> _Difference:
    grid = coarse.grid
    with np.errstate(invalid="ignore"):
        gap = np.abs(resample(fine.values[0], fine.grid, grid, team) - coarse.values[0])
    known = gap < np.inf
    gap[~known] = 0.0
    mean = float(grid.ranks.sum(gap[grid.own].sum())) / max(grid.count(known), 1)
    return _Difference(gap, known, mean)


def _factor(order: int, ratios: list[float], slowest: float, all_finite: bool) -> float:
    """The error over the last difference."""
    erratic = len(ratios) > 1 and ratios[-1] > _BY_CHANCE and ratios[0] < _KINKED
    if order == 1 or not ratios or erratic or not all_finite:  # a forbidden border is first order
        return _SAFETY[order] / (min(max(slowest, _SLOWEST), 2.0) - 1)
    if ratios[-1] < _KINKED and slowest < math.inf:
        least = _SLOWEST if len(ratios) > 1 else _ONE_RATIO
        return _SAFETY[order] / (min(max(slowest, least), _KINKED) - 1)
    return _THIRD_ORDER if min(ratios) > _SMOOTH else _SECOND_ORDER


def _unfinished(outcome: Outcome) -> float:
    """What an iteration that was stopped early has left, which no grid is to blame for."""
    return outcome.record.remaining if isinstance(outcome.record.remaining, float) else 0.0


def richardson(outcomes: Sequence[Outcome], team: Team) -> Estimate | None:
    """From successive grids, the finest last. None if there is only one."""
    if len(outcomes) < 2:
        return None
    outcomes, (coarse, fine) = outcomes[-USED:], outcomes[-2:]
    differences = [_difference(*pair, team) for pair in itertools.pairwise(outcomes)]
    last, grid, order = differences[-1], coarse.grid, fine.operator.stencil.order
    ratios = [a.mean / b.mean for a, b in itertools.pairwise(differences) if b.mean and last.mean]
    sure = len(ratios) > 1 or (ratios and min(outcomes[-3].grid.nodes) >= _TELLING)
    slowest = max(ratios) if sure else math.inf
    all_finite = grid.count(last.known) == grid.total
    sample = grid.sample(np.where(last.known, last.at_nodes, np.inf), _SAMPLES)
    sample = np.sort(np.append(sample[sample < np.inf], last.mean))
    background = _SHARE_OF_MEAN * min(last.mean, _MEDIANS * sample[len(sample) // 2])
    error = (grid.grown(last.at_nodes) + background) * _factor(order, ratios, slowest, all_finite)
    if order == 2:
        np.maximum(error, roughness(coarse, team), out=error)
    error[~last.known] = np.inf
    grid.exchange(error)
    on_fine = resample(error, grid, fine.grid, team, cubic=False).astype(np.float32)
    if not all_finite:
        on_fine[np.isinf(on_fine)] = max(grid.finite_range(error)[1], 0.0)
    return Estimate(on_fine, max(last.mean - _unfinished(coarse) - _unfinished(fine), 0.0), slowest)
