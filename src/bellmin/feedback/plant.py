"""One step of the user's system: RK4 with the control held, and Euler-Maruyama for noise.

Under a transition, a step is one period.

The step is written once, on lists of components. Where the functions have tapes, it is recorded as
one more, and runs compiled. Otherwise it runs on arrays, and calls them.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.program import Program, program_of
from bellmin.feedback.law import Law, needs_functions
from bellmin.grid.grid import WALLS
from bellmin.model.arrays import Array
from bellmin.model.set_functions import SetFunctions
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import UserFunction
from bellmin.terms.every import terms_of
from bellmin.terms.noise import GivenNoise, Noise
from bellmin.terms.shocks import ShockDraws
from bellmin.terms.term import Term

Call = Callable[..., Sequence[Any]]  # a function's components, at lists of components
TIMING = 5  # A step's last inputs: the time, dt, and the discount at its start, middle and end.
OVERSHOOT = 1e-6  # Rounding may carry a state so many cells past an edge.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
# A function may jump at a step's end, so it is called this share of the step inside it.
INSIDE_A_STEP = 1e-7
_MOST_POINTS = 32  # If a target has more points, every step is checked for passing one.
_PASSED_WITHIN = 2.0  # `Passing` takes a point as reached from no more than so many cells away.
STATUSES = ("finished", "reached", "blocked", "left", "stopped")
FINISHED, REACHED, BLOCKED, LEFT, STOPPED, JUMPS = range(6)  # The last ends no run.
# A step's warning is 1 if the run may end in it. These say that a function was not finite, and that
# the control breaks the constraint.
UNDEFINED, FORBIDDEN = 2, 3


def moments(duration: float, dt: float) -> Iterator[float]:
    """When each step ends."""
    yield from (k * dt for k in range(1, math.ceil(duration / dt - 1e-9)))
    if duration:
        yield duration


class Region(NamedTuple):
    """One that ends a run which enters it."""

    function: UserFunction
    status: int
    price: UserFunction | None = None
    # A wall of no thickness only touches 0, to this share of the function at a step's ends.
    touching: float = 1e-8


def _regions(functions: Any, terminal_cost: UserFunction | None) -> list[Region]:
    if isinstance(functions, SetFunctions):
        sets = [] if functions.problem.at_end else [functions.avoid, functions.reach]
        return [Region(f, status) for f, status in zip(sets, (BLOCKED, REACHED), strict=False) if f]
    if functions.is_of_chances and functions.target is not None:
        won = functions.arrival_cost
        found = [Region(functions.avoid, BLOCKED), Region(functions.reach, REACHED, won)]
    else:
        found = [
            Region(functions.target, REACHED, terminal_cost),
            Region(functions.obstacle, BLOCKED),
            Region(functions.room, BLOCKED, touching=0.0),  # Bounds that merely meet are no wall.
        ]
    return [region for region in found if region.function is not None]


class Plant:
    """The user's system. Its inputs are the controls, and then any disturbances."""

    def __init__(
        self,
        law: Law,
        sigma: Array | None = None,
        *,
        start: float = 0.0,
        confined: bool = False,
        even_steps: bool = False,
        by_chance: bool = True,
        passes_through: bool = False,
    ) -> None:
        """Its runs begin at the time `start`, and `sigma` replaces the problem's own noise.

        confined: windows' edges hold the state in.
        even_steps: the steps are not cut where the system changes with time.
        by_chance: without this, nothing random happens.
        passes_through: no region ends a run.
        """
        if law.functions is None:
            raise needs_functions("A simulation")
        outline, functions, self.grid, self.start = law.outline, law.functions, law.grid, start
        self.functions, self.controls = functions, outline.controls
        self.horizon, self.discount = outline.horizon, outline.discount
        self.has_target = "target" in outline.features
        self.inputs = len(outline.controls) + len(outline.disturbance_names)
        self.terminal_cost = functions.terminal_cost if functions.pays_to_end else None
        self.regions = [] if passes_through else _regions(functions, self.terminal_cost)
        jumps = functions.jumps
        self.surfaces = [Region(jump.when, JUMPS, touching=0.0) for jump in jumps if jump.when]
        self.set_times, self.has_jumps = sorted({t for jump in jumps for t in jump.at}), bool(jumps)
        self.excess_discount = functions.discount
        self.points, self.stand_in = law.data.points[:, :-1], law.data.stand_in
        self.point_widths = self.grid.widths(self.points.T).T
        self.walls = self.grid.edges == WALLS
        self.ends_at_edge = ~self.grid.periodic & (self.walls | (not confined))
        self.period, self.is_staged = outline.period, "transition" in outline.features
        self.constraint = functions.constraint
        self._changes = np.zeros(0) if even_steps or self.period else law.times_of_change
        self._changes = np.union1d(self._changes, self.set_times)

        terms = [term for term in terms_of(functions) if by_chance or not term.draws]
        self._noise: Term | None = next((term for term in terms if isinstance(term, Noise)), None)
        others = [term for term in terms if term is not self._noise]
        if sigma is not None:
            self._noise = GivenNoise(sigma) if sigma.any() and by_chance else None
        # Each term has its own rows of a step's standard normal numbers, and the noise the first.
        self.sources = self.draws = self._noise.draws if self._noise else self.grid.dimension
        self.terms: list[tuple[Term, slice]] = (
            [(self._noise, slice(self.sources))] if self._noise else []
        )
        for term in others:
            self.terms.append((term, slice(self.draws, self.draws + term.draws)))
            self.draws += term.draws
        self._usual_shocks = outline.shocks.usual if outline.shocks else np.zeros(0)
        self.shock_count = len(self._usual_shocks)
        self.is_noisy = self._noise is not None
        self.is_random = any(term.draws for term, _ in self.terms)
        self.may_stop = any(term.price for term in others)
        regions = [region.function for region in self.regions + self.surfaces]
        in_a_step = [
            functions.dynamics,
            functions.cost,
            functions.sources,
            self.constraint,
            self.excess_discount,
            *regions,
        ]
        self.is_compiled = all(each is None or each.tape for each in in_a_step)

    @property
    def step_inputs(self) -> int:
        return self.grid.dimension + self.inputs + self.sources + self.shock_count + TIMING

    def reached_in(self, found: Array) -> Array:
        """The state before it is wrapped or held at an edge, from the rows of a step's result."""
        return found[self.grid.dimension + 2 : 2 * self.grid.dimension + 2]

    def excess_in(self, found: Array) -> Array:
        """The integral of the `excess_discount`, from the rows of a step's result."""
        return found[2 * self.grid.dimension + 2]

    def step_ends(self, duration: float, dt: float) -> Iterator[float]:
        """When each step ends. Steps are shorter than dt where the system changes quickly."""
        marks, now = self._changes - self.start, 0.0
        for end in heapq.merge(
            moments(duration, dt), marks[marks < duration - INSIDE_A_STEP * dt].tolist()
        ):
            if end > now + INSIDE_A_STEP * dt or end == duration:
                yield (now := end)

    def shocks(self, draws: Array | None) -> Array:
        """Those that a step's draws stand for, as columns; with no chance, the usual ones."""
        for term, rows in self.terms:
            if isinstance(term, ShockDraws) and draws is not None:
                return term.values(draws[rows])
        return self._usual_shocks[:, None]

    def noise_at(self, x: Array, t: float) -> Array:
        """For each source of noise, how it moves these states, under the strongest control."""
        functions = self.functions
        if isinstance(self._noise, GivenNoise):
            return np.diag(self._noise.levels)[..., None]
        sigma = functions.noise if functions.is_controlled else functions.sources
        assert sigma is not None
        rows = np.array(np.broadcast_arrays(*sigma.given(x, t=t), x[0])[:-1])
        if len(rows) == len(x):
            return np.eye(len(x))[..., None] * rows
        return rows.reshape(len(x), -1, x.shape[1]).swapaxes(0, 1)

    def inside(self, x: Sequence[Any]) -> list[Any]:
        """The functions need only be defined on the grid."""
        found = []
        for part, lo, hi, wraps in zip(
            x, self.grid.lower, self.grid.upper, self.grid.periodic, strict=True
        ):
            if wraps:
                part = part - (hi - lo) * np.floor((part - lo) / (hi - lo))
            found.append(np.minimum(np.maximum(part, lo), hi))
        return found

    def _step(self, call: Call, inputs: Sequence[Any]) -> list[Any]:
        """One step, from the state, the players' inputs, the draws, the shocks and `TIMING`."""
        d, m = self.grid.dimension, len(self.controls)
        ends = itertools.accumulate([0, d, self.inputs, self.sources, self.shock_count, TIMING])
        x, held, draws, w, (t, dt, *fadings) = (inputs[a:b] for a, b in itertools.pairwise(ends))

        def at(function: UserFunction | None, state: Sequence[Any], lead: float) -> Sequence[Any]:
            assert function is not None
            is_exact = self.is_staged or function is self.constraint
            time = t + (lead + (1 - 2 * lead) * INSIDE_A_STEP * (not is_exact)) * dt
            return call(function, *function.arguments(state, held[:m], held[m:], t=time, w=w))

        if self.is_staged:
            after = [*at(self.functions.transition, x, 0.0)]
            cost = fadings[0] * at(self.functions.cost, x, 0.0)[0]
            excess = dt * at(self.excess_discount, x, 0.0)[0] if self.excess_discount else 0.0
        else:
            after, cost, excess = self._flowed(at, x, dt, fadings)
        kicks = [0.0] * d
        if self._noise is not None:
            kicks = self._noise.kicks(lambda function: at(function, x, 0.0), draws) or kicks
            after = [p + kick for p, kick in zip(after, kicks, strict=True)]
            walled = zip(after, self.inside(after), self.walls, strict=True)
            after = [2 * within - p if wall else p for p, within, wall in walled]
        within = self.inside(after)
        warning = np.where(
            abs(sum(after, cost)) < np.inf, self._may_end(at, x, after, within), UNDEFINED
        )
        if self.constraint is not None:
            pairs = zip(at(self.constraint, x, 0.0), self.functions.constraint_scales, strict=True)
            breaks = functools.reduce(np.logical_or, (a > NEGLIGIBLE * b for a, b in pairs))
            if self.period is not None:  # It binds only when the control is chosen.
                breaks = breaks & (abs(t / self.period - np.rint(t / self.period)) < INSIDE_A_STEP)
            warning = np.where(breaks, FORBIDDEN, warning)
        return [*within, cost, warning, *after, *[excess] * bool(self.excess_discount), *kicks]

    def _flowed(
        self, at: Call, x: Sequence[Any], dt: Any, fadings: Sequence[Any]
    ) -> tuple[list[Any], Any, Any]:
        """The state at the step's end, its cost, and the integral of the `excess_discount`."""
        rate: Any = 0.0
        excess: Any = 0.0
        flow: Sequence[Any] = ()
        moved, cost, functions = [0.0] * len(x), 0.0, self.functions
        for lead, weight in _STAGES:
            stage = (
                self.inside([p + lead * dt * f for p, f in zip(x, flow, strict=True)])
                if lead
                else x
            )
            flow = at(functions.dynamics, stage, lead)
            moved = [total + weight * f for total, f in zip(moved, flow, strict=True)]
            fading = fadings[int(2 * lead)]
            if self.excess_discount is not None:
                fading = fading * np.exp(-lead * dt * rate)
                (rate,) = at(self.excess_discount, stage, lead)
                excess = excess + weight * rate
            if functions.cost is not None:
                cost = cost + weight * fading * at(functions.cost, stage, lead)[0]
        return [p + dt * f for p, f in zip(x, moved, strict=True)], dt * cost, dt * excess

    def _may_end(self, at: Call, x: Sequence[Any], after: list[Any], within: list[Any]) -> Any:
        """True wherever an event could end the run within the step."""
        grid, near = self.grid, np.bool_(len(self.points) > _MOST_POINTS)
        for i in np.flatnonzero(self.ends_at_edge).tolist():
            near = near | (abs(after[i] - within[i]) > OVERSHOOT * grid.spacing[i])
        halfway = self.inside([(a + b) / 2 for a, b in zip(x, after, strict=True)])
        for region, *_ in self.regions + self.surfaces:
            levels = [at(region, each, k / 2)[0] for k, each in enumerate((x, halfway, within))]
            near = near | may_enter(*(1 - 2 * v if region.returns_booleans else v for v in levels))
        radii = self.point_widths * (self.stand_in if len(self.stand_in) else _PASSED_WITHIN)
        for point, radius in zip(self.points[:_MOST_POINTS], radii, strict=False):
            length = np.sqrt(
                sum(((b - a) / r) ** 2 for a, b, r in zip(x, after, radius, strict=True))
            )
            square = 0.0
            for i, period in enumerate(grid.upper - grid.lower):
                offset = within[i] - point[i]
                offset = offset - period * np.rint(offset / period) if grid.periodic[i] else offset
                square = square + (offset / radius[i]) ** 2
            near = near | (square <= (1 + length) ** 2)
        return near

    def step_on_arrays(self, inputs: Array) -> Array:
        with np.errstate(all="ignore"):
            if inputs.shape[1] == 1:  # numbers are several times quicker than arrays of one
                return np.array(self._step(_at_one_point, list(inputs[:, 0])), float)[:, None]
            rows = self._step(lambda function, *at: function(*at), list(inputs))
        result = np.empty((len(rows), inputs.shape[1]))
        for k, row in enumerate(rows):
            result[k] = row
        return result

    @functools.cached_property
    def program(self) -> Program:
        recorder = Recorder(self.step_inputs)

        def call(function: UserFunction, *at: Sequence[Any]) -> list[Any]:
            assert function.tape is not None
            inputs = [step_of(recorder, part) for group in at for part in group]
            return symbols(recorder, recorder.replay(function.tape, inputs))

        rows = self._step(call, symbols(recorder, range(recorder.inputs)))
        return program_of(
            recorder.tape([step_of(recorder, np.asarray(row, object)[()]) for row in rows])
        )


def _at_one_point(function: UserFunction, *at: Sequence[Any]) -> Sequence[Any]:
    tape = function.tape
    found = tape.evaluate([*itertools.chain(*at)]) if tape else [*function.at(*at)]
    return found if math.isfinite(sum(found)) else function(*at)


def may_enter(before: Any, middle: Any, after: Any) -> Any:
    """Whether a step may enter a region, from its function at the start, middle and end.

    A thin region can lie between two points that are both outside it, but near it.
    """
    return (after <= 0) | (middle <= 2 * np.maximum(abs(before - middle), abs(after - middle)))
