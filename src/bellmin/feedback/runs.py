"""The closed loop: runs of a plant that start together, until an event ends each one."""

from collections.abc import Callable

import numpy as np

from bellmin.feedback.events import (
    Breaking,
    Entering,
    Event,
    Horizon,
    Landing,
    Leaving,
    Move,
    OfTerm,
    Passing,
    Surface,
    Touching,
)
from bellmin.feedback.jumper import NONE, Jumped
from bellmin.feedback.jumping import Going, Jumping, Leap
from bellmin.feedback.law import Law
from bellmin.feedback.plant import BLOCKED, FINISHED, JUMPS, LEFT, OVERSHOOT, UNDEFINED, Plant
from bellmin.feedback.plant_stepper import Stepper
from bellmin.feedback.sets.scores import FinalSets, Scores
from bellmin.model.arrays import Array
from bellmin.model.controls import listed_inputs
from bellmin.model.periods import periods_in
from bellmin.terms.term import RunStep

Steer = Callable[[Array], Array]
_BLEND_SLACK = 1e-6  # Rounding may carry a blend of two controls past the second by this share.
_MOST_IN_A_STEP = 32  # After so many forced jumps, a run waits for the end of its step.
_AT_REST = 1e-6  # A run rests once a forced jump moves it by fewer cells.


def events_of(law: Law, plant: Plant) -> list[Event]:
    """All that may end or move a run. Of two that end it at once, the first counts."""
    events: list[Event] = [Breaking()] * (plant.constraint is not None)
    events += [Passing(plant)] * bool(len(plant.points))
    events += [Entering(plant, region) for region in plant.regions if not plant.is_staged]
    events += [Surface(plant, surface) for surface in plant.surfaces]
    events += [Leaving(plant, axis) for axis in np.flatnonzero(plant.ends_at_edge).tolist()]
    events += [OfTerm(law, term, rows) for term, rows in plant.terms if term.price is None]
    events += [Landing(plant, region) for region in plant.regions if plant.period]
    events += [OfTerm(law, term, rows) for term, rows in plant.terms if term.price is not None]
    if law.outline.is_of_chances and plant.is_noisy:
        events += [Touching(plant, region) for region in plant.regions]
    if "at_end" in law.outline.features:
        return [*events, FinalSets(plant)]
    return events if law.outline.is_of_sets else [*events, Horizon(plant)]


class Runs:
    """`going` lists the runs that have not ended; `x` and `paid` are theirs.

    The arrays over all runs say how each ended. Times and discounts count from the start. `t` is
    one number until the runs are given steps of their own. For sets, `paid` is the score.
    """

    def __init__(self, law: Law, plant: Plant, x: Array, leaps: list[Leap] | None = None) -> None:
        """Their jumps are added to any list of `leaps`."""
        count, self._plant, self._stepper = x.shape[1], plant, Stepper(plant, x.shape[1])
        self._events = events_of(law, plant)
        self._after = [each for each in self._events if type(each).after is not Event.after]
        self._scores = Scores(plant, count) if law.outline.is_of_sets else None
        is_listed = listed_inputs(plant.controls).any()
        self._blends = not (
            plant.is_noisy or self._scores or is_listed or plant.period or plant.constraint
        )
        # What was chosen and drawn at the start of the period, for each of all the runs.
        self._held = np.zeros(
            (plant.inputs + plant.draws - plant.sources, count * bool(plant.period))
        )
        self.going, self.x, self.paid = np.arange(count), x, np.zeros(count)
        self.t: Array | float = 0.0
        self.steps = 0
        self.status, self.last_step = np.zeros((2, count), int)
        self.end_time, self.total, self.end_state = np.zeros(count), np.zeros(count), x.copy()
        self._law, self._leaps = law, leaps
        self._jumping = Jumping(law, plant) if plant.has_jumps else None
        # For each of all the runs: the time of its step that a forced jump has left, whether it has
        # come to rest, and its factor for the excess of a discount that varies.
        self._behind = np.zeros(count)
        self._rests = np.zeros(count, bool)
        self._weights = np.ones(count)
        self._pay(0.0, 0.0)
        self._look(plant.start)
        self._jump(None)

    def _look(self, t: float) -> None:
        """End the runs that cannot start from where they are."""
        for event in self._events:
            if len(self.going):
                self._end_by(event, event.at_start(self.x, t))

    @property
    def fading(self) -> Array:
        """The discount factor of each run that is going."""
        return np.exp(-self._plant.discount * self.t) * self._weights[self.going]

    @property
    def now(self) -> float:
        """The problem's own time, for runs that take the same steps."""
        return self._plant.start + float(self.t)

    @property
    def is_deciding(self) -> bool:
        """Whether the players choose now: with a period, only at the start of one."""
        period = self._plant.period
        return period is None or periods_in(float(self.t), period) is not None

    def inputs(self, choose: Callable[["Runs"], Array]) -> Array:
        """The players' for the next step."""
        return choose(self) if self.is_deciding else self._held[: self._plant.inputs, self.going]

    def _hold(self, u: Array, draws: Array | None) -> Array | None:
        """The step's draws. Only those of the noise are new within a period."""
        first, sources = self._plant.inputs, self._plant.sources
        if self.is_deciding:
            self._held[:first, self.going] = u
            self._held[first:, self.going] = 0.0 if draws is None else draws[sources:]
        return (
            None if draws is None else np.vstack([draws[:sources], self._held[first:, self.going]])
        )

    def advance(
        self, u: Array, draws: Array | None, until: Array | float, steer: Steer | None = None
    ) -> Array:
        """Take one step. Returns what the noise added to each state that took it.

        Given the law as `steer`, `u` may be changed, to the control that was held.
        """
        d, length, going = len(self.x), until - self.t, self.going
        draws = self._hold(u, draws) if self._plant.period else draws
        found = self._stepper(self.x, u, draws, self.t, length)
        if steer is not None and self._blends and np.count_nonzero(found[d + 1]):
            found = self._held_inside(u, found, length, steer)
        stepped = None
        if self._jumping is not None:
            stepped = going, RunStep(self.x, self.now, float(length), draws, self._law.marked, u)
        self.steps += 1
        self._take(found, until)
        for _ in range(_MOST_IN_A_STEP if self._plant.surfaces else 0):
            if not (left := self._behind[self.going]).any():
                break
            self.t, self._behind[:] = until - left, 0.0
            calm = None if draws is None else np.zeros((len(draws), len(left)))
            held = u[:, going.searchsorted(self.going)]
            self._take(self._stepper(self.x, held, calm, self.t, left), until)
        for event in self._after if self.is_deciding else ():
            if draws is not None and going is not self.going:
                draws, going = draws[:, going.searchsorted(self.going)], self.going
            if len(self.going):
                self._end_by(event, event.after(self.x, self.now, float(length), draws))
        if self._jumping and self.is_deciding:
            self._jump(stepped)
        return found[-d:]

    def _take(self, found: Array, until: Array | float) -> None:
        d = len(self.x)
        if self._plant.surfaces and (rests := self._rests[self.going]).any():
            found[:d, rests], found[d + 1, rests] = self.x[:, rests], 0.0
        if np.count_nonzero(found[d + 1]):
            return self._move_with_care(found, until)
        self.x, self.t = found[:d], until
        self._pay(self._faded(found, found[d], 1.0), 0.0)

    def _faded(self, found: Array, cost: Array, share: Array | float) -> Array:
        """The cost of this share of a step, under a discount that varies; which then goes on."""
        if self._plant.excess_discount is None:
            return cost
        before = self._weights[self.going]
        self._weights[self.going] *= np.exp(-share * np.nan_to_num(self._plant.excess_in(found)))
        return before * cost

    def _jump(self, stepped: tuple[Array, RunStep] | None) -> None:
        def going() -> Going:
            return Going(self.going, self.x, ~self._rests[self.going])

        for found, t in self._jumping.after_step(going, self.now, stepped) if self._jumping else ():
            self._leap(found, 0.0)
            self._pay(0.0, 0.0)
            self._look(t)

    def _leap(self, found: Jumped, early: Array | float) -> None:
        """Take a jump of each run that has one, so long before now."""
        plant, grid, which = self._plant, self._plant.grid, found.number != NONE
        is_forced = np.array([bool(jump.when) for jump in plant.functions.jumps])[found.number]
        rests = which & is_forced & self._law.jumper.stays(self.x, found, _AT_REST)
        self._rests[self.going[rests]], which = True, which & ~rests
        fails = which & np.isinf(found.cost)
        paid = (
            self.fading * np.exp(plant.discount * early) * np.where(which & ~fails, found.cost, 0)
        )
        inside = np.array(plant.inside(list(found.ends)))
        states = np.array([self.x, np.where(which, inside, self.x)])
        paid = self.paid + [[0], [1]] * paid
        if self._leaps is not None and which.any():
            times = np.broadcast_to(self.t - early, len(which))[which]
            own = found.number[which], times, states[..., which], paid[:, which]
            self._leaps.append(Leap(self.going[which], self.steps, *own))
        self.x, self.paid = states[1], paid[1]
        is_past = (OVERSHOOT * grid.spacing < np.abs(found.ends - inside).T) & plant.ends_at_edge
        status = np.where(fails | (is_past & plant.walls).any(axis=1), BLOCKED, LEFT)
        self.end(fails | (which & is_past.any(axis=1)), status, early)

    def _pay(self, cost: Array | float, early: Array | float) -> None:
        if self._scores is None:
            self.paid += cost
        else:
            self.paid = self._scores(self.going, self.x, self._plant.start + self.t - early)

    def _held_inside(self, u: Array, found: Array, length: Array | float, steer: Steer) -> Array:
        """Step again, where holding the control has carried the state over an edge.

        The law would have turned at the edge. So `u` is blended with the law's control there, by
        as much as ends the step on the edge, if any blend does.
        """
        d, before = len(self.x), u.copy()
        after = self._plant.reached_in(found)
        beyond = (after - found[:d]) * self._plant.ends_at_edge[:, None]
        if not beyond.any():
            return found
        there = np.vstack([steer(found[:d]), u[len(self._plant.controls) :]])
        other = self._plant.reached_in(self._stepper(self.x, there, None, self.t, length))
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.where(beyond != 0, beyond / (after - other), 0.0)
        helps = ((shares >= 0) & (shares <= 1 + _BLEND_SLACK)).all(axis=0)
        share = np.where(helps, shares.max(axis=0).clip(0, 1), 0.0)
        u[:] = before + share * (there - before)
        return self._stepper(self.x, u, None, self.t, length)

    def _move_with_care(self, found: Array, until: Array | float) -> None:
        """Take the step that was found, as far as the first event within it."""
        d, before, length = len(self.x), self.x, until - self.t
        is_undefined, near = found[d + 1] == UNDEFINED, np.flatnonzero(found[d + 1])
        warnings = found[d + 1, near]
        if is_undefined.any():
            found[:, is_undefined] = self._stepper.checked(np.flatnonzero(is_undefined))
        start, moved = before[:, near], self._plant.reached_in(found)[:, near] - before[:, near]
        t, dt = (np.broadcast_to(a, len(is_undefined))[near] for a in (self.t, length))
        move = Move(
            self.going[near], start, moved, found[:d, near], self._plant.start + t, dt, warnings
        )
        self.x, cost, self.t = found[:d], found[d], until
        share, status = np.full(len(cost), np.inf), np.zeros(len(cost), int)
        cause = np.zeros(len(cost), int)
        for k, event in enumerate(self._events):
            if (ending := event.during(move)) is not None:
                is_first = ending[0] < np.minimum(share[near], np.nextafter(1, 2))
                for known, new in zip((share, status, cause), (*ending, k), strict=True):
                    known[near] = np.where(is_first, new, known[near])
        if not (ends := share < np.inf).any():
            return self._pay(self._faded(found, cost, 1.0), 0.0)
        taken, within = share[ends], ends[near]
        there = self._plant.inside(list(start[:, within] + taken * moved[:, within]))
        # A step that is not taken at all may hold NaN.
        self.x[:, ends] = np.where(taken > 0, there, start[:, within])
        cost[ends] = np.where(taken > 0, cost[ends] * taken, 0.0)
        early, jumps = np.where(ends, 1 - share, 0.0) * length, ends & (status == JUMPS)
        self._pay(self._faded(found, cost, np.minimum(share, 1.0)), early)
        ends &= ~jumps
        ended, causes = self.going[ends], cause[ends]
        self.end(ends, status, early)
        if jumps.any():
            self._behind[self.going] = early = early[~ends]
            self._leap(self._law.jumper.forced(self.x, self.now - early, jumps[~ends]), early)
        for k in (k for k, event in enumerate(self._events) if event.price is not None):
            self._charge(self._events[k], ended[causes == k])

    def _charge(self, event: Event, runs: Array) -> None:
        if event.price is not None and len(runs):
            times = self.end_time[runs]
            (price,) = event.price.given(self.end_state[:, runs], t=self._plant.start + times)
            self.total[runs] += np.exp(-self._plant.discount * times) * self._weights[runs] * price

    def _end_by(self, event: Event, status: Array | None, ends_all: bool = False) -> None:
        if status is not None and (which := (status != FINISHED) | ends_all).any():
            ended = self.going[which]
            self.end(which, status)
            self._charge(event, ended)

    def end(self, which: Array, status: Array | int, early: Array | float = 0.0) -> None:
        """End some of the going runs, `early` before now, at no price."""
        if not which.any():
            return
        runs, kept = self.going[which], np.flatnonzero(~which)
        self.status[runs] = status if isinstance(status, int) else status[which]
        self.end_time[runs] = np.broadcast_to(self.t - early, len(which))[which]
        self.end_state[:, runs], self.total[runs] = self.x[:, which], self.paid[which]
        self.last_step[runs] = self.steps
        self.going, self.x, self.paid = self.going[kept], self.x.take(kept, 1), self.paid[kept]
        self.t = self.t[kept] if isinstance(self.t, np.ndarray) else self.t

    def finish(self, at_horizon: bool = False) -> None:
        """End all that are still going."""
        for event in self._events if at_horizon and len(self.going) else ():
            if (status := event.at_horizon(self.x)) is not None:
                return self._end_by(event, status, ends_all=True)
        self.end(np.ones(len(self.going), bool), FINISHED)
