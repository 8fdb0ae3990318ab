"""Direct multiple shooting: the least cost near a given path, by IPOPT.

The path is cut into intervals, on each of which the control is held. The unknowns are each one's
first state and time, its control and its length. A few Runge-Kutta steps must take each to the
next. The lengths keep their ratios, unless some controls are picked from a list. Those then stay as
they are, and the times of their switches change. With a period, the intervals are the periods.

A jump is an interval of no length. The path keeps its jumps and their order, while their times and
choices change: the lengths keep their ratios only from one jump to the next.

An absolute value of a control becomes one more unknown, which is at least it and its negative. That
leaves the cost smooth, and its zeros exact.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bellmin.feedback.plans.symbolic import (
    casadi_for,
    conditions_of,
    cornered_controls,
    has_data,
    outputs_of,
)
from bellmin.feedback.plant import INSIDE_A_STEP
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, listed_inputs
from bellmin.model.functions import Functions
from bellmin.model.user_function import UserFunction

_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 400, "tol": 1e-11, "acceptable_tol": 1e-7}
# The barrier keeps a control off its bound, so it is lowered further than the rest needs.
_IPOPT |= {"bound_relax_factor": 0.0, "compl_inf_tol": 1e-12}
# A weak first barrier keeps it in the path's own basin.
_TIMID = {"mu_init": 1e-6, "bound_push": 1e-4, "bound_frac": 1e-4}
_AT_A_BOUND = 1e-6  # A control within this share of its range of a bound, or of 0, is on it.
_STRETCH = 4.0  # An interval may grow to so many times its length.


class Path(NamedTuple):
    """The states are not wrapped, and the times count from its start."""

    times: Array
    states: Array
    controls: Array  # one column fewer, as have the next two
    jumps: Array  # each interval's, or `NONE`
    choices: Array


class Ending(NamedTuple):
    """How a path ends."""

    price: UserFunction | None = None
    region: UserFunction | None = None
    is_free: bool = False  # whether its time may change
    at_point: bool = False  # whether its last state may not


class Data(NamedTuple):
    """What may differ between the solves of one programme."""

    start: float
    size: float  # of the cost
    slope: Array  # of a further price, which is linear in the last state
    margins: tuple[float, float]  # by which to keep off the obstacle, and within the last region


def _in_balls(ca: Any, inputs: ControlSet | None, u: Any) -> list[Any]:
    balls = [each for each in (inputs.factors if inputs else ()) if isinstance(each[0], Ball)]
    return [ca.sumsqr(u[rows]) / ball.upper[0] ** 2 - 1 for ball, rows in balls if len(ball) > 1]


@dataclass(frozen=True)
class Programme:
    functions: Functions
    grid: Grid
    ending: Ending
    intervals: int
    substeps: int
    jumps: tuple[tuple[int, int], ...]  # the intervals that are jumps, each with its number
    is_bold: bool = False  # whether it may go far from its first guess

    @property
    def _cornered(self) -> list[int]:
        controls = self.functions.problem.controls
        found = cornered_controls(self.functions.cost, self.grid.dimension, len(controls))
        return [j for j in found if not listed_inputs(controls)[j]]

    @property
    def _moves_switches(self) -> bool:
        problem = self.functions.problem
        return problem.period is None and bool(listed_inputs(problem.controls).any())

    @property
    def _choices(self) -> int:
        return max((len(jump.choices or ()) for jump in self.functions.jumps), default=0)

    def _jump(
        self, ca: Any, k: int, x: Any, t: Any, u: Any
    ) -> tuple[Any, Any, list[Any], list[Any]]:
        """The k-th interval's landing and cost, its equations, and its limits."""
        jump, x = self.functions.jumps[dict(self.jumps)[k]], self._within(ca, x)
        choice = ca.vertsplit(u)[: len(jump.choices or ())]
        *after, cost = (
            a for f in (jump.to, jump.cost) for a in outputs_of(ca, f, x, choice, t, {})
        )
        is_met = jump.when is not None and k > 0 and k - 1 not in dict(self.jumps)
        equations = outputs_of(ca, jump.when, x, [], t, {}) if jump.when and is_met else []
        return ca.vertcat(*after), cost, equations, _in_balls(ca, jump.choices, u)

    def _within(self, ca: Any, x: Any) -> list[Any]:
        """The functions need only be defined for one turn of a periodic state."""
        ends = zip(ca.vertsplit(x), self.grid.lower.tolist(), self.grid.upper.tolist(), strict=True)
        return [
            part - (hi - lo) * ca.floor((part - lo) / (hi - lo)) if wraps else part
            for (part, lo, hi), wraps in zip(ends, self.grid.periodic, strict=True)
        ]

    def _interval(self, ca: Any) -> Any:
        """From its unknowns, the start and a margin to its end, its cost, and its limits (<= 0).

        Last comes the integral of a discount's excess, which the cost has from this interval on.
        """
        functions = self.functions
        d = self.grid.dimension
        controls = self.functions.problem.controls
        counts = d, 1, len(controls), len(self._cornered), 1, 1, 1
        x, t, u, sizes, length, start, margin = given = [ca.MX.sym("z", n) for n in counts]
        held, h = ca.vertsplit(u), length / self.substeps
        absolutes = dict(zip(self._cornered, ca.vertsplit(sizes), strict=False))
        limits = [sign * held[j] - size for j, size in absolutes.items() for sign in (1, -1)]
        limits += _in_balls(ca, controls, u)

        def constrained(y: Any, at: Any) -> list[Any]:
            if functions.constraint is None:
                return []
            found = outputs_of(ca, functions.constraint, self._within(ca, y), held, start + at, {})
            scales = functions.constraint_scales.tolist()
            return [each / size for each, size in zip(found, scales, strict=True)]

        def rates(y: Any, at: Any) -> Any:
            within = self._within(ca, y[:d])
            flow = outputs_of(
                ca, functions.transition or functions.dynamics, within, held, start + at, {}
            )
            (cost,) = outputs_of(ca, functions.cost, within, held, start + at, absolutes)
            varying = functions.discount
            (excess,) = outputs_of(ca, varying, within, held, start + at, {}) if varying else (0,)
            return ca.vertcat(
                *flow, cost * ca.exp(-functions.problem.discount * at - y[-1]), excess
            )

        y, has_period = ca.vertcat(x, 0, 0), functions.problem.period is not None
        limits += constrained(x, t + INSIDE_A_STEP * h * (not has_period))
        for k in range(self.substeps):
            stages = [rates(y, t + (k + INSIDE_A_STEP) * h)]
            for lead in () if functions.transition else (0.5, 0.5, 1.0):
                stages.append(rates(y + lead * h * stages[-1], t + (k + lead - INSIDE_A_STEP) * h))
            if functions.transition:
                y = ca.vertcat(stages[0][:-1], h * stages[0][-1])
            else:
                y = y + h / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
            limits += [] if has_period else constrained(y[:d], t + (k + 1 - INSIDE_A_STEP) * h)
            if functions.excuse is not None:
                at = self._within(ca, y[:d]), start + t + (k + 1) * h
                limits += [each + margin for each in conditions_of(ca, functions.excuse, *at, -1)]
        return ca.Function(
            "interval", given, [y[:d], y[d], ca.vertcat(ca.MX(0, 1), *limits), y[-1]]
        )

    @functools.cached_property
    def _solver(self) -> tuple[Any, int]:
        """The unknowns are of size 1. Also returns how many equations come before the limits."""
        ca, n, d = casadi_for("plan"), self.intervals, self.grid.dimension
        controls = self.functions.problem.controls
        is_plain = not any(map(has_data, self.functions.each().values()))
        counts = [(d, n + 1), (1, n + 1), (len(controls), n), (len(self._cornered), n), (1, n)]
        counts += [(self._choices, len(self.jumps)), (int(bool(self.functions.discount)), n + 1)]
        states, times, held, sizes, stretches, choices, faded = unknowns = [
            ca.MX.sym("z", *each) for each in counts
        ]
        known = [ca.MX.sym("p", *each) for each in [(1, n), (1,), (1,), (d,), (2,)]]
        lengths, start, size, slope, margins = known
        ranges, spans = ca.DM(self.grid.upper - self.grid.lower), self._spans
        x, whole = ca.diag(ranges) @ states, ca.sum2(lengths)
        interval = self._interval(ca).expand() if is_plain else self._interval(ca)
        inputs = ca.diag(ca.DM(spans)) @ held, ca.diag(ca.DM(spans[self._cornered])) @ sizes
        ends, costs, limits, excesses = interval.map(n)(
            x[:, :-1], whole * times[:-1], *inputs, lengths * stretches, start, margins[0]
        )
        flowing = [k for k in range(n) if k not in dict(self.jumps)]
        met, limits = list[Any](), [ca.vec(limits[:, flowing])]
        for j, (k, _) in enumerate(self.jumps):
            *found, equal, below = self._jump(
                ca, k, x[:, k], start + whole * times[k], choices[:, j]
            )
            ends[:, k] = found[0]
            costs[k] = found[1] * ca.exp(-self.functions.problem.discount * whole * times[k])
            met, limits = met + equal, limits + below
        misses = ca.diag(1 / ranges) @ ends - states[:, 1:]
        # A transition gives one turn of a periodic state, and the discrete ones stay as they were.
        rows = [
            misses[i, :] - ca.floor(misses[i, :] + 0.5) * wraps
            for i, wraps in enumerate(
                (self.grid.periodic & bool(self.functions.transition or self.jumps)).tolist()
            )
        ]
        equations = [ca.vec(ca.vertcat(*itertools.compress(rows, ~self.grid.discrete)))]
        equations += [(times[:-1] + lengths * stretches / whole - times[1:]).T]
        if (self.ending.is_free or self.jumps) and not (
            self._moves_switches or self.functions.problem.period
        ):
            alike = [k for k in flowing if k + 1 in flowing]
            equations += [(stretches[0, [k + 1 for k in alike]] - stretches[0, alike]).T]
        last, end, weights = self._within(ca, x[:, -1]), whole * times[-1], ca.DM.ones(1, n + 1)
        if self.functions.discount:
            met, weights = [*met, (faded[:-1] + excesses - faded[1:]).T], ca.exp(-faded)
        equations += met
        price = ca.dot(slope, x[:, -1])
        if self.ending.price is not None:
            price += outputs_of(ca, self.ending.price, last, [], start + end, {})[0]
        if self.ending.region is not None:
            limits += [
                each + margins[1]
                for each in conditions_of(ca, self.ending.region, last, start + end, 1)
            ]
        price *= weights[-1] * ca.exp(-self.functions.problem.discount * end)
        paid = ca.sum2(costs * weights[:-1]) + price
        programme = {"x": ca.veccat(*unknowns), "p": ca.veccat(*known), "f": paid / size}
        programme["g"] = ca.vertcat(*equations, *limits)
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        solver = ca.nlpsol(
            "plan",
            "ipopt",
            programme,
            options | {"ipopt": _IPOPT if self.is_bold else _IPOPT | _TIMID},
        )
        return solver, sum(each.numel() for each in equations)

    @property
    def _spans(self) -> Array:
        controls = self.functions.problem.controls
        return np.where(controls.upper > controls.lower, controls.upper - controls.lower, 1.0)

    def _limits(self, guess: Path, start: float) -> list[Array]:
        """The least and the greatest of each kind of unknown, unscaled, as the last axis."""
        grid, controls, n = self.grid, self.functions.problem.controls, self.intervals
        stretches_all = self.ending.is_free or self._moves_switches or self.jumps
        whole = guess.times[-1]

        def table(lower: Any, upper: Any, columns: int) -> Array:
            return (
                np.stack([lower, upper], axis=-1).astype(float).reshape(-1, 1, 2).repeat(columns, 1)
            )

        lower, upper = np.where(grid.periodic, [[-np.inf], [np.inf]], [grid.lower, grid.upper])
        states = table(lower, upper, n + 1)
        for k in (0, -1)[: 1 + self.ending.at_point]:
            states[:, k] = guess.states[:, [k]]
        states[grid.discrete] = guess.states[grid.discrete, :, None]
        times = table(-np.inf, np.inf, n + 1)
        left = (self.functions.problem.horizon or np.inf) - start
        times[0, 0] = 0.0
        held, is_listed = table(controls.lower, controls.upper, n), listed_inputs(controls)
        held[is_listed] = guess.controls[is_listed, :, None]
        stretches, period = table(1, 1, n), self.functions.problem.period
        if period is None and stretches_all:
            times[0, -1] = (0.0, left / whole) if self.ending.is_free else 1.0
            stretches = table(0.0, _STRETCH, n)
        elif (
            period and self.ending.is_free and self.ending.region and not self.functions.transition
        ):
            stretches[0, -1] = 0.0, period / (whole - guess.times[-2])  # It may arrive at any time.
        sizes = np.full((len(self._cornered), n, 2), [-np.inf, np.inf])
        choices = np.zeros((self._choices, len(self.jumps), 2))
        faded = table(-np.inf, np.inf, n + 1)
        for j, (k, number) in enumerate(self.jumps):
            jump = self.functions.jumps[number]
            stretches[0, k] = 1.0
            held[:, k] = guess.controls[:, [k]]
            times[0, k] = guess.times[k] / whole if jump.at else times[0, k]
            if (own := jump.choices) is not None:
                ends = np.where(
                    listed_inputs(own), guess.choices[: len(own), k], [own.lower, own.upper]
                )
                choices[: len(own), j] = ends.T
        faded[0, 0] = 0.0
        return [
            states,
            times,
            held,
            sizes,
            stretches,
            choices,
            faded[: int(self.functions.discount is not None)],
        ]

    def best_near(self, guess: Path, data: Data) -> Path | None:
        """None if the optimiser fails."""
        (solver, equations), n, d = self._solver, self.intervals, self.grid.dimension
        controls = self.functions.problem.controls
        spans = self._spans
        lengths = np.diff(guess.times)
        units = [
            self.grid.upper - self.grid.lower,
            np.ones(1),
            spans,
            spans[self._cornered],
            np.ones(1),
            np.ones(self._choices),
            np.ones(int(self.functions.discount is not None)),
        ]
        first = [guess.states, guess.times[None] / guess.times[-1], guess.controls]
        first += [np.abs(guess.controls[self._cornered]), np.ones((1, n))]
        leaps = [k for k, _ in self.jumps]
        first += [guess.choices[:, leaps], np.zeros((len(units[-1]), n + 1))]

        def flat(parts: Any) -> Array:
            return np.concatenate(
                [(a.T / unit).ravel() for a, unit in zip(parts, units, strict=True)]
            )

        lower, upper = (
            flat([a[..., k] for a in self._limits(guess, data.start)]) for k in range(2)
        )
        least = np.where(np.arange(solver.size1_out("g")) < equations, 0.0, -np.inf)
        known = np.hstack([lengths, *data])
        found = (
            solver(x0=flat(first), p=known, lbx=lower, ubx=upper, lbg=least, ubg=0)["x"]
            .full()
            .ravel()
        )
        if not solver.stats()["success"]:
            return None
        parts = np.split(found, np.cumsum([a.size for a in first]))
        states, u = (parts[0].reshape(-1, d) * units[0]).T, (parts[2].reshape(n, -1) * spans).T
        for ends in (
            controls.lower,
            controls.upper,
            np.where(np.isin(np.arange(len(u)), self._cornered), 0, np.nan),
        ):
            u = np.where(np.abs(u.T - ends) < _AT_A_BOUND * spans, ends, u.T).T
        states[:, 0], times = guess.states[:, 0], np.append(0.0, np.cumsum(lengths * parts[4]))
        times *= 1.0 if self.ending.is_free else guess.times[-1] / times[-1]
        choices = guess.choices.copy()
        choices[:, leaps] = parts[5].reshape(len(leaps), self._choices).T
        return Path(times, states, controls.project(u), guess.jumps, choices)
