"""Modified policy iteration: a round improves the policy, and then sweeps along it a few times.

A sweep costs about a twentieth of an improvement. Under a slow discount, what is left soon shrinks
by the same ratio in every round and keeps its shape, and is then summed at once (Aitken).

The scheme is not monotone, so a few nodes may never settle. Progress is therefore judged by the
mean move, and what each node still moves goes into its error.
"""

from typing import NamedTuple

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.methods.semi_lagrangian.policy import Policy, Sweeps
from bellmin.methods.semi_lagrangian.scheme import REFINING, SOLVING
from bellmin.model.arrays import Array

SWEEPS, MOST_ROUNDS = 12, 400
_PARTS = 4  # A round's sweeps are watched in so many parts.
_PARALLEL = 0.95  # Two moves have one shape if the cosine of their angle is above this.
_LONGEST_LEAP = 20.0  # At most so many further rounds are summed at once.
FORESEEN = SWEEPS * _LONGEST_LEAP  # So what is left is foreseen for up to so many sweeps.
_OUTLYING = 3.0  # In comparing two moves, a node counts for at most so many times the mean.
_PATIENCE = 6  # The iteration has stalled if so many rounds have not halved the least move.
_STALLED_WITHIN = 30  # It then counts as settled if it moves by less than so many tolerances.
_A_FRONT = 0.02  # A front that still matters crosses this share of the nodes in a round.


class Progress(NamedTuple):
    """Of any iteration that goes in rounds."""

    values: Array
    move: Array  # in the last round; 0 where a value is infinite
    rounds: int = 0
    left: float = np.inf  # the mean move that may still come
    ratio: float = 0.0  # of the last move to the one before, along that one
    least: float = np.inf  # of `left`, when it last halved
    since: int = 0  # rounds since then

    def is_settled(self, tolerance: float) -> bool:
        has_stalled = self.since >= _PATIENCE and self.ratio < 0.5
        return self.left <= tolerance * (_STALLED_WITHIN if has_stalled else 1)

    @property
    def remaining(self) -> Array:
        rounds = 1 / (1 - min(max(self.ratio, 0.5), 1 - 1 / _LONGEST_LEAP))
        return abs(self.move) * rounds + (self.left if self.left < np.inf else 0.0)


def _total(array: Array) -> float:
    return float(array.sum(dtype=float))


def _move(before: Array, after: Array, free: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.where(free & (after < np.inf) & (before < np.inf), after - before, 0)


def advanced(before: Progress, values: Array, free: Array, limits: tuple[float, float]) -> Progress:
    """After a round that has led to these values."""
    move = _move(before.values, values, free)
    count = max(int(np.count_nonzero(free)), 1)
    means = [_total(abs(each)) / count for each in (move, before.move)]
    ratio, cosine = 0.0, 0.0
    if min(means) > 0:
        new, old = (
            np.minimum(np.maximum(each * (1 / mean), -_OUTLYING), _OUTLYING)
            for each, mean in zip((move, before.move), means, strict=True)
        )
        cosine = _total(new * old) / (_total(new * new) * _total(old * old)) ** 0.5
        ratio = cosine * means[0] / means[1]
    leap = min(ratio / max(1 - ratio, 1e-9), _LONGEST_LEAP)
    # The first round, like the one after a leap, shows no ratio.
    left = means[0] * (max(leap, 0.5) if means[1] else _LONGEST_LEAP)
    least, since = (left, 0) if left < before.least / 2 else (before.least, before.since + 1)
    found = Progress(values, move, before.rounds + 1, left, ratio, least, since)
    if cosine < _PARALLEL or ratio < 0.5:
        return found
    leapt = np.minimum(np.maximum(values + leap * move, limits[0]), limits[1])
    return found._replace(values=np.where(free, leapt, values), move=0 * move, left=np.inf)


def has_front(before: Progress, after: Progress, tolerance: float) -> bool:
    """Whether nodes that were still have just fallen far, as they do when a better way spreads.

    Nodes that only waver rise as much as they fall.
    """
    fall = -after.move
    fresh = (fall > _STALLED_WITHIN * tolerance) & (abs(before.move) < fall / 4)
    return _total(fall * fresh) > 4 * _total(np.maximum(after.move, 0)) + tolerance * fresh.size


def only_refines(rounds: int) -> bool:
    """The best input seldom jumps, so every other round only refines the last one's."""
    return rounds % 2 == 1 and rounds > 1


def one_round(sweeps: Sweeps, progress: Progress, policy: Policy) -> tuple[Progress, Policy]:
    effort = REFINING if only_refines(progress.rounds) else SOLVING
    values, policy = sweeps.improved(progress.values, policy, effort=effort)
    totals = []
    for _ in range(_PARTS):
        before = values
        for _ in range(SWEEPS // _PARTS):
            values = sweeps.evaluated(values, policy)
        totals.append(_total(_move(before, values, sweeps.free)))
    limits = sweeps.scheme.given["floor"], sweeps.scheme.given["ceiling"]
    found = advanced(progress, values, sweeps.free, limits)
    # A slow drift can hide behind the quick part of one round's move, but not behind its last
    # sweeps.
    ratio = (
        min(max(totals[-1] / totals[-2], 0.0), 1 - 1 / (_PARTS * _LONGEST_LEAP))
        if totals[-2]
        else 0.0
    )
    drift = abs(totals[-1]) * ratio / (1 - ratio) / max(int(np.count_nonzero(sweeps.free)), 1)
    return found._replace(left=max(found.left, drift)), policy


def summed(
    sweeps: Sweeps,
    values: Array,
    policy: Policy,
    own: Array,
    limits: tuple[float, float],
    tolerance: float,
) -> Array:
    """The sum of `own` along each node's path, to a mean tolerance. The result is on the host.

    What starts at a few nodes spreads back along the paths as a front, whose mean is small however
    far it has yet to go. So the sum also goes on while many nodes move by more than the tolerance,
    or more of them than in the last round.
    """
    carry = sweeps.carrier(values, policy, sweeps.goes_on(values))
    progress = Progress(np.where(sweeps.free, own, np.inf), 0 * own)
    most, moving = _A_FRONT * int(np.count_nonzero(sweeps.free)), 0
    for _ in range(MOST_ROUNDS // 4):
        sums = progress.values
        for _ in range(SWEEPS // 2):
            sums = carry(sums, own, *limits)
        progress = advanced(progress, sums, sweeps.free, limits)
        before, moving = moving, int(np.count_nonzero(abs(progress.move) > tolerance))
        if progress.is_settled(tolerance) and moving <= min(most, before):
            break
    return on_host(np.where(sweeps.free, progress.values, 0))
