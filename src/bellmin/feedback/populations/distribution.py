"""The distribution of a population of runs: at given times, or in the long run.

With a horizon the law changes, so time is cut into stretches. Each has the generator of its middle.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.populations.evolution import Evolution
from bellmin.feedback.populations.generator import generator_of
from bellmin.feedback.populations.ground import Ground, Lattice
from bellmin.feedback.populations.masses import (
    Population,
    as_probabilities,
    population_of,
    sharpened,
)
from bellmin.feedback.populations.stationary import on_edges, stationary
from bellmin.model.arrays import Array, finite_array
from bellmin.model.errors import ProblemError, warn
from bellmin.model.jumps import JUST_AFTER
from bellmin.model.periods import periods_in

# It is warned of if these shares of the mass lie on an edge, or below 0.
_PILED, _RAGGED = 1e-3, 0.1
_UNSTABLE = 3.0  # With so much below 0, order 2 has failed, and order 1 is taken.
# Time is cut at the law's slices; but at most so often, times the root of an axis's nodes.
_STRETCHES = 8


class Question(NamedTuple):
    times: Array | None  # of any shape; None for the long run
    start: Population | None
    entry: Population | None


class Answer(NamedTuple):
    masses: Array  # (nodes, times)
    on_edges: Array  # (states, times): the mass that a window holds back
    moved: Array  # as the masses: what was added to each, so that none is below 0


def _check_kind(law: Law) -> None:
    if law.outline.is_of_sets:
        raise ProblemError(
            "A Reachability with no chance has no distribution; simulate it, or give it noise."
        )


def _checked_times(law: Law, t: Any) -> Array:
    times, period = finite_array(t, "The time t"), law.outline.period
    if times.ndim > 1 or not times.size or times.min() < 0:
        raise ProblemError("Give t as a time >= 0, or as a list of such times.")
    for each in times.ravel().tolist():
        law.time(each)
        if period is not None and periods_in(each, period) is None:
            raise ProblemError(
                f"The state is known at the start of each period, and t = {each:g} lies within "
                f"one; give a multiple of {period:g}."
            )
    return np.minimum(times, law.outline.horizon or np.inf)


def question_of(law: Law, t: Any, start: Any, entry: Any) -> Question:
    _check_kind(law)
    if (t is None) != (start is None):
        raise ProblemError(
            "t and start go together: give both for the distribution at a time, or neither for "
            "the stationary one."
        )
    if t is None and law.outline.horizon is not None:
        raise ProblemError(
            "A problem with a horizon has runs that end, and so no stationary distribution. Give "
            "t and start."
        )
    lattice, named = Lattice(law.grid), {"start": start, "entry": entry}
    given = (v if v is None else population_of(law, lattice, v, key) for key, v in named.items())
    return Question(None if t is None else _checked_times(law, t), *given)


def _entry_on(ground: Ground, entry: Population | None) -> Array:
    if entry is None:
        return np.zeros(ground.lattice.grid.size)
    if not (found := entry.on(ground)).any():
        raise ProblemError("entry lies where runs end at once. Give a place where they go on.")
    return found / found.sum()


def _cuts(law: Law, times: Array) -> Array:
    """The times at which the stretches begin and end."""
    if (period := law.outline.period) is not None:
        return period * np.arange(round(times.max() / period) + 1)
    slices = law.data.times
    most = round(_STRETCHES * law.grid.fineness**0.5)
    slices = slices[np.linspace(0, len(slices) - 1, most + 1).round().astype(int)]
    set_times = [t for jump in law.outline.jumps for t in jump.at or ()]
    found = np.unique([*slices, *times, *set_times, *law.times_of_change])
    return found[found <= times.max()]


def _through_set_time(ground: Ground, mass: Array, t: float) -> Array:
    """`ground` is that of the time just after."""
    law, nodes = ground.law, np.flatnonzero(mass)
    x = ground.lattice.x[:, nodes]
    for k in (k for k, jump in enumerate(law.outline.jumps) if t in (jump.at or ())):
        x = ground.lattice.grid.nearest_inside(law.jumper.taken(k, x, t).ends)
    return ground.landed(x).T @ mass[nodes]


def _moving(
    law: Law, question: Question, cuts: Array, order: int
) -> Iterator[tuple[Array, Ground]]:
    """The masses at each of these times, and their ground."""
    outline, lattice, horizon = law.outline, Lattice(law.grid), law.outline.horizon or 0.0
    ground_at: Callable[[float], Ground] = functools.lru_cache(2)(lambda t: Ground(law, lattice, t))

    @functools.lru_cache(1)
    def evolution_at(t: float, later: float) -> Evolution:
        generator = generator_of(ground_at(t), order, ground_at(later))
        return Evolution(lattice.grid, generator, _entry_on(ground_at(later), question.entry))

    def entering(ground: Ground, mass: Array, before: float) -> Array:
        if question.entry is None:
            return mass
        return mass + (before - mass.sum()) * _entry_on(ground, question.entry)

    assert question.start is not None
    total, ground = question.start.mass.sum(), ground_at(0.0)
    yield (mass := entering(ground, question.start.on(ground), total)), ground
    mass = sharpened(ground, question.start, mass) if order == 2 else mass
    for begin, end in itertools.pairwise(cuts.tolist()):
        if outline.period is not None:
            t, later = law.time(begin), law.time(end)
            mass = mass + outline.period * evolution_at(t, later).rate(mass)
            yield mass, ground_at(later)
            continue
        if any(begin in (jump.at or ()) for jump in outline.jumps):
            after = ground_at(min(begin + JUST_AFTER * horizon, horizon))
            mass = _through_set_time(after, mass, begin)
        ground = ground_at(t := law.time((begin + end) / 2))
        mass = evolution_at(t, t)(entering(ground, ground.settled(mass), total), end - begin)
        yield mass, ground


def _at_times(law: Law, question: Question, order: int) -> list[tuple[Array, Ground]]:
    assert question.times is not None
    cuts = _cuts(law, times := question.times.ravel())
    wanted = np.abs(cuts[:, None] - times).argmin(axis=0).tolist()
    kept = {k: each for k, each in enumerate(_moving(law, question, cuts, order)) if k in wanted}
    if order == 2 and not all(np.abs(mass).sum() < 2 * _UNSTABLE for mass, _ in kept.values()):
        return _at_times(law, question, 0)
    return [kept[k] for k in wanted]


def answer_of(law: Law, question: Question) -> Answer:
    if question.times is None:
        ground = Ground(law, Lattice(law.grid), 0.0)
        found = [stationary(ground, _entry_on(ground, question.entry))]
    else:
        found = _at_times(law, question, 2)
    most = 1.0 if question.start is None else question.start.mass.sum()
    masses = np.transpose([as_probabilities(ground, mass, most) for mass, ground in found])
    moved = masses - np.transpose([mass for mass, _ in found])
    return Answer(masses, on_edges(found[0][1].lattice.grid) @ masses, moved)


def doubts_about(law: Law, question: Question, answer: Answer) -> list[str]:
    piled, found = answer.on_edges.max(axis=1), []
    if piled.max() > _PILED:
        found.append(
            f"{piled.max():.1%} of the distribution piles up on an edge of "
            f"{law.grid.names[piled.argmax()]!r}, so it is the window's, not the model's. Widen "
            "that range, or make it Walls if it is so."
            + " There may be no stationary distribution."
            * (question.times is None)
        )
    if answer.moved.clip(0).sum() > _RAGGED and question.times is None:
        found.append(
            "The distribution is only about a cell wide in places, so its spread is the grid's. "
            "Use more nodes, or crowd them there with focus=."
        )
    return found


def warned_answer(law: Law, question: Question) -> Answer:
    answer = answer_of(law, question)
    for doubt in doubts_about(law, question, answer) * (law.grid.ranks.rank == 0):
        warn(doubt)
    return answer


def distribution(law: Law, t: Any, start: Any, entry: Any) -> Array:
    """This rank's slab of it."""
    question, grid = question_of(law, t, start, entry), law.grid
    shape = (*grid.nodes, *(() if question.times is None else question.times.shape))
    found = warned_answer(law, question).masses.reshape(shape)
    return found[grid.cuts[grid.ranks.rank] : grid.cuts[grid.ranks.rank + 1]]


def generator(law: Law, t: Any) -> Any:
    _check_kind(law)
    lattice, outline = Lattice(law.grid), law.outline
    now = later = law.time(t)
    if outline.period is not None and outline.horizon is not None:
        now = min(float(_checked_times(law, now)), outline.horizon - outline.period)
        later = now + outline.period
    found = generator_of(Ground(law, lattice, now), 1, Ground(law, lattice, later)).matrix
    found.eliminate_zeros()
    return found
