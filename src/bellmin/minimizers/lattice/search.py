"""The least of an objective over a set of inputs, as a formula that runs on vectors of nodes.

The objective holds a path and an interpolant, so it has no closed form. All points of a lattice are
compared, and the best is then refined in rounds (see `newton`). A point is kept only if it is
better, so a poor model costs time and nothing else. Where some inputs are picked from a list, the
others are searched for each entry.

A period may be long, and the objective may then have several dips. So the lattice's second best dip
is refined too, and a search whose model has stopped moving skips its other rounds.

Every node takes the same steps with no branch, and the objective is traced just once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.node import Node
from bellmin.minimizers.lattice.newton import TINY, Ranges, Round
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite, Product, combinations, listed_inputs

WIDEST = 1 / 12  # The reach starts at this share of each range.
# Rounding may leave a constraint this share of its usual size above 0. A step aims as far below.
ALLOWED = 1e-12
_LEAVING = 1e-12  # To leave a window ranks below every real violation, and above none.
_FORBIDDEN = 1e7 / ALLOWED  # So to break a constraint ranks above them all.
_NOISE = 200  # A model needs differences of so many roundings of the value.
_STILL = 1e-10  # A search has ended once its model moves by less than this share of a range.
_DEFINED = 1e5  # A greater level of a constraint may only say that it is undefined.
_APART = 1.5  # A second dip lies at least so many of the lattice's spacings from the first.


class Inputs(NamedTuple):
    """The form of one player's set. Its numbers are the arguments that `numbers_for` gives."""

    name: str
    corners: tuple[bool, ...]  # for each input, whether the cost has a corner at 0
    listed: tuple[int, ...]  # those that are picked from a list
    balls: tuple[tuple[int, ...], ...]  # the inputs of each
    looks_twice: bool

    @classmethod
    def of(
        cls, name: str, inputs: ControlSet, corners: tuple[bool, ...], looks_twice: bool
    ) -> "Inputs":
        rows = [(part, tuple(range(len(inputs))[own])) for part, own in inputs.factors]
        listed = tuple(np.flatnonzero(listed_inputs(inputs)).tolist())
        balls = tuple(own for part, own in rows if isinstance(part, Ball) and len(own) > 1)
        return cls(name, corners, listed, balls, looks_twice and len(listed) < len(inputs))


class Trial(NamedTuple):
    """What an objective returns. The first two and the last are signed, and allowed up to 0."""

    violation: Any  # of what must hold
    beyond: Any  # a window's edge, which is kept to if any input can
    value: Any
    more: Any = ()
    limits: Any = ()  # the constraint's components

    @property
    def is_allowed(self) -> Any:
        return functools.reduce(np.logical_and, (a <= ALLOWED for a in self.limits), np.True_)


class Best(NamedTuple):
    inputs: list[Any]
    trial: Trial
    reach: Any


Objective = Callable[[list[Any]], Trial]
Start = tuple[Sequence[Any], Any] | None  # a point to try first, with its reach


def lattice_of(inputs: ControlSet, count: int) -> Array:
    """Points as rows: `count` along each axis of a box, and its zeros; or rings of a ball."""
    if isinstance(inputs, Finite):
        return inputs.points
    if isinstance(inputs, Product):
        return combinations(lattice_of(part, count).T for part in inputs.parts).T
    if isinstance(inputs, Ball) and len(inputs) > 1:
        return inputs.from_cube(combinations([np.linspace(0, 1, count)[None]] * len(inputs))).T
    pairs = zip(inputs.lower, inputs.upper, strict=True)
    lines = [np.unique([*np.linspace(lo, hi, count), min(max(0, lo), hi)]) for lo, hi in pairs]
    return combinations(line[None] for line in lines).T


def numbers_for(
    name: str, inputs: ControlSet, counts: Sequence[int], rounds: int, looks: int = 1
) -> dict[Any, Any]:
    """`counts` has the lattice's points an axis, by its axes. With 0, only a start is refined."""
    parts = [part for part, _ in inputs.factors]
    listed = [part for part in parts if isinstance(part, Finite) and len(parts) > 1]
    count = counts[min(len(inputs) - sum(map(len, listed)), len(counts)) - 1]
    points = combinations(lattice_of(part, count or 2).T for part in parts if part not in listed)
    options = combinations(part.points.T for part in listed)
    return {
        (name, "bounds"): np.concatenate([inputs.lower, inputs.upper]),
        (name, "points"): points.T.flatten(),
        (name, "count"): points.shape[1] * bool(count),
        (name, "rounds"): rounds,
        (name, "options"): np.append(options.T, 0.0),
        (name, "reach"): min(WIDEST, 0.5 / max(count - 1, 1)) if looks > 1 else WIDEST,
        (name, "searches"): options.shape[1] * looks if count else 1,
        (name, "apart"): _APART / max(count - 1, 1),
    }


def _rank(trial: Trial) -> Any:
    found = greater(trial.violation, where(trial.beyond > 0, _LEAVING, 0.0))
    if not trial.limits:
        return found
    return where(trial.is_allowed, found, _FORBIDDEN * functools.reduce(greater, trial.limits))


def _is_better(new: Trial, old: Trial, sign: int) -> Any:
    """By the rank, and then by the value."""
    ranks, values = (sign * _rank(new), sign * _rank(old)), (sign * new.value, sign * old.value)
    return (ranks[0] < ranks[1]) | ((ranks[0] == ranks[1]) & (values[0] < values[1]))


def chosen(test: Any, a: Any, b: Any) -> Any:
    """`where`, on nests of lists and tuples."""
    if type(a) in (list, tuple) or hasattr(type(a), "_make"):
        parts = [chosen(test, *pair) for pair in zip(a, b, strict=True)]
        return getattr(type(a), "_make", type(a))(parts)
    return where(test, a, b)


def _levels(trial: Trial, centre: Trial) -> list[Any]:
    """The constraints that a round models. A window is one while the centre keeps to it."""
    own = where(centre.beyond <= 0, greater(trial.violation, trial.beyond), trial.violation)
    if trial.limits:  # Where the path is undefined, the constraint must still lead the way.
        own = where(own < np.inf, own, 0.0) if trial is centre else own
    return [own, *(each + ALLOWED for each in trial.limits)]


class _Dips(NamedTuple):
    """What a walk along the lattice remembers, to tell the second best dip."""

    last: Trial  # at the point before
    second: Best

    def after(self, new: Best, best: Best, is_best: Any, is_apart: Any) -> "_Dips":
        """`best` is that before the `new` point. If that beats it from afar, it is a dip."""
        is_falling = _is_better(new.trial, self.last, 1)
        rival = chosen(is_best, _bare(best), _bare(new))
        is_second = (
            is_apart & (is_best | is_falling) & _is_better(rival.trial, self.second.trial, 1)
        )
        return _Dips(_bare(new).trial, chosen(is_second, rival, self.second))


def _bare(best: Best) -> Best:
    return best._replace(trial=best.trial._replace(more=()))


class _Walk(NamedTuple):
    """What a round has seen so far."""

    best: Best
    values: list[Any]  # at the stencil's points, less the centre's
    changes: list[list[Any]]  # the same for each constraint
    last: list[Any]  # the inputs that were tried last; in the end, the model's proposal
    dips: _Dips


class _Progress(NamedTuple):
    best: Best
    second: Best  # the lattice's second dip
    goes_on: Any  # 1 if another round may help


class _Search:
    """One search of the `free` inputs: a round of samples, and then the rounds of a model."""

    def __init__(
        self,
        node: Node,
        form: Inputs,
        free: Sequence[int],
        objective: Objective,
        worst: Trial,
        sign: int,
    ) -> None:
        self._node, self._form, self._objective, self._sign = node, form, objective, sign
        self._m, self._is_listed = len(free), free[0] in form.listed
        self._stencil = self._m * (self._m + 3) // 2
        self._unknown = Best([0.0] * self._m, worst, WIDEST)
        self._ranges = Ranges(
            [node.item((form.name, "bounds"), j) for j in free],
            [node.item((form.name, "bounds"), len(form.corners) + j) for j in free],
            [form.corners[j] for j in free],
            [[free.index(j) for j in ball] for ball in form.balls],
        )

    def _number(self, key: str) -> Any:
        return self._node.number((self._form.name, key))

    def _differ(self, a: Sequence[Any], b: Sequence[Any], share: Any) -> Any:
        """By more than this share of some input's range."""
        ends = zip(a, b, self._ranges.lower, self._ranges.upper, strict=True)
        tests = (abs(p - q) > share * (hi - lo) for p, q, lo, hi in ends)
        return functools.reduce(np.logical_or, tests)

    def _sample(self, k: Any, count: Any, start: Start) -> tuple[list[Any], Any]:
        """Where dips are looked for, the start comes after the lattice, and else before it."""
        is_first = start is not None and not self._form.looks_twice
        place, points = (k - is_first) * self._m, (self._form.name, "points")
        found = [self._node.entry(points, place + j) for j in range(self._m)], self._number("reach")
        if start is None:
            return found
        return chosen(k == (0 if is_first else count), ([*start[0]], start[1]), found)

    def _has_ended(self, centre: Best, walk: _Walk) -> Any:
        """If a model that is defined all over proposes no move, and none was made.

        So it has if it breaks a constraint that these inputs do not change.
        """
        moves = (self._differ(u, centre.inputs, _STILL) for u in (walk.last, walk.best.inputs))
        found = ~np.logical_or(*moves) & (abs(sum(walk.values, sum(walk.last))) < np.inf)
        for level, changes in zip(centre.trial.limits, walk.changes[1:], strict=True):
            is_fixed = sum(map(abs, changes[: 2 * self._m])) == 0
            found = found | ((level > ALLOWED) & (level < _DEFINED) & is_fixed)
        return found

    def _next_reach(self, centre: Best, walk: _Walk, units: Sequence[Any]) -> Any:
        pairs = zip(walk.best.inputs, centre.inputs, units, strict=True)
        move = functools.reduce(greater, (abs(a - b) / (unit + TINY) for a, b, unit in pairs))
        noise = _NOISE * float(np.finfo(self._node.real).eps) * abs(walk.best.trial.value)
        is_noise = functools.reduce(greater, map(abs, walk.values)) < noise
        factor = where(is_noise, 2.0, clipped(0.5 * move, 0.25, 2.0))
        return lesser(factor * walk.best.reach, WIDEST)

    def _round(self, r: Any, before: _Progress, count: Any, start: Start) -> _Progress:
        node, sign, centre = self._node, self._sign, before.best
        model = Round(node, self._ranges, centre.inputs, centre.reach)
        is_sampling = np.True_ if self._is_listed else r == 0
        at_centre = _levels(centre.trial, centre.trial)

        def try_one(k: Any, walk: _Walk) -> _Walk:
            def noted(known: list[Any], change: Any) -> list[Any]:
                return [where(k == n, change, each) for n, each in enumerate(known)]

            is_last, best, dips = (k == self._stencil) & ~is_sampling, walk.best, walk.dips
            u = node.seldom(
                is_last, model.proposal(walk.values, at_centre, walk.changes), model.point(k)
            )
            u, reach = chosen(is_sampling, self._sample(k, count, start), (u, centre.reach))
            new = Best(u, self._objective(u), reach)
            is_admissible = is_sampling | is_last | model.holds(u)
            is_better = _is_better(new.trial, best.trial, sign) & is_admissible
            if self._form.looks_twice:
                is_apart = self._differ(u, best.inputs, self._number("apart"))
                dips = chosen(is_sampling, dips.after(new, best, is_better, is_apart), dips)
            levels = zip(walk.changes, _levels(new.trial, centre.trial), at_centre, strict=True)
            return _Walk(
                chosen(is_better | (is_sampling & (k == 0)), new, best),
                noted(walk.values, sign * (new.trial.value - centre.trial.value)),
                [noted(known, (sign > 0) * (level - own)) for known, level, own in levels],
                u,
                dips,
            )

        zeros, dips = [0.0] * self._stencil, _Dips(_bare(self._unknown).trial, before.second)
        tries = where(is_sampling, count + (start is not None), self._stencil + 1)
        first = _Walk(centre, zeros, [zeros] * len(at_centre), centre.inputs, dips)
        walk = node.repeat(tries, first, try_one)
        reach = where(is_sampling, walk.best.reach, self._next_reach(centre, walk, model.units))
        goes_on = where(self._has_ended(centre, walk) & ~is_sampling, 0.0, 1.0)
        return _Progress(walk.best._replace(reach=reach), walk.dips.second, goes_on)

    def __call__(self, count: Any, start: Start, is_wanted: Any = 1.0) -> _Progress:
        """From `count` points of the lattice, and the start."""

        def step(r: Any, before: _Progress) -> _Progress:
            found = self._round(r, before, count, start)
            skips = self._form.looks_twice
            return self._node.seldom(before.goes_on > 0, found, before) if skips else found

        first = _Progress(self._unknown, _bare(self._unknown), is_wanted)
        return self._node.repeat(1 if self._is_listed else 1 + self._number("rounds"), first, step)


def best_of(
    node: Node, form: Inputs, objective: Objective, like: Trial, start: Start = None, sign: int = 1
) -> Best:
    """The least; or with a `sign` of -1 the greatest, which seeks a violation.

    `like` has the nests that the objective returns.
    """
    m, name, listed = len(form.corners), form.name, form.listed
    free, count = [j for j in range(m) if j not in listed], node.number((name, "count"))
    worst = Trial(sign * np.inf, sign * np.inf, sign * np.inf, like.more, [0.0] * len(like.limits))
    if not free or not (listed or form.looks_twice):
        return _Search(node, form, range(m), objective, worst, sign)(count, start).best
    own = start and ([start[0][j] for j in free], start[1])
    if form.looks_twice:  # In a period the best input may have moved far from the last one.
        u, reach = own or ([node.entry((name, "points"), j) for j in range(len(free))], WIDEST)
        own = u, where(count > 0, node.number((name, "reach")), reach)

    def search(k: Any, state: tuple[Best, Best]) -> tuple[Best, Best]:
        """With two looks, each option has a search from the lattice and one from its second dip."""
        (best, second), looks = state, 1 + form.looks_twice
        row = np.floor((k + 0.5) * (1 / looks))
        picked = [node.entry((name, "options"), row * len(listed) + n) for n in range(len(listed))]
        if start is not None:
            picked = chosen(count > 0, picked, [start[0][j] for j in listed])

        def whole(u: Sequence[Any]) -> list[Any]:
            found = dict(zip([*listed, *free], [*picked, *u], strict=True))
            return [found[j] for j in range(m)]

        given: tuple[Any, ...] = count, own
        if form.looks_twice:
            has_dip = where(_rank(second.trial) < np.inf, 1.0, 0.0)
            given = chosen(
                k > row * looks, (0.0, (second.inputs, second.reach), has_dip), (*given, 1.0)
            )
        found, second, _ = _Search(node, form, free, lambda u: objective(whole(u)), worst, sign)(
            *given
        )
        is_better = _is_better(found.trial, best.trial, sign) | (k == 0)
        return chosen(is_better, found._replace(inputs=whole(found.inputs)), best), second

    first = Best([0.0] * m, worst, WIDEST), _bare(Best([0.0] * len(free), worst, WIDEST))
    return node.repeat(node.number((name, "searches")), first, search)[0]


def played(
    node: Node,
    controls: Inputs,
    opponent: Inputs | None,
    objective: Objective,
    like: Trial,
    start: Start = None,
) -> Best:
    """The best control, against the worst reply to it."""
    if opponent is None:
        return best_of(node, controls, objective, like, start)

    def against(u: list[Any]) -> Trial:
        return best_of(node, opponent, lambda d: objective([*u, *d]), like, sign=-1).trial

    return best_of(node, controls, against, like, start)
