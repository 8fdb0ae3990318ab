"""Step a problem with a horizon back from its end: dV/ds = F(V), with s the time left.

F is the residual of the stationary equation, with the same slopes and minimisers. Order 1 takes
Euler steps, and order 2 Heun's, as long as the closed loop's fastest flow allows. Noise would
shorten those steps with the square of the spacing. Where it dominates, the two stages are solved
through the chain A instead (the Rosenbrock method ROS2 of Verwer, Spee, Blom and Hundsdorfer):

    (I + gamma h A) k1 = F(V),    (I + gamma h A) k2 = F(V + h k1) - 2 k1,
    V <- V + h (3 k1 + k2) / 2.

That is second order for any A, and with A = 0 it is Heun's method.
"""

import math

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.chain import euler_rates
from bellmin.scheme.slopes import FIXED
from bellmin.solvers.checkpoint import Checkpoint
from bellmin.solvers.feasible import keep_feasible, may_be_doomed, refuse_if_nothing_is_feasible
from bellmin.solvers.iteration import State
from bellmin.solvers.level import Level
from bellmin.solvers.safeguard import Safeguard
from bellmin.solvers.stationary import Stage, estimate_from
from bellmin.solvers.trust import EDGE_SAFETY, chance_of_edge, edge_pressure

SLICE_BYTES = 2**28  # the most that a process spends on stored slices, beyond the first and last
_GAMMA = 1 + 1 / math.sqrt(2)
_COURANT = 0.6
_STIFF = 12  # how many explicit steps an implicit one must replace
_TRUST_STEPS = 24


def slice_count(nodes: tuple[int, ...], ranks: int = 1) -> int:
    return max(2, min(max(32, max(nodes) // 2) + 1, SLICE_BYTES * ranks // (8 * math.prod(nodes))))


class _Stepper:
    def __init__(self, level: Level) -> None:
        self.level, self.given = level, level.setup.options.step
        self.first, self.second, self.trial = np.zeros((3, level.grid.size))
        self.diffusion = level.diffusion_rate()
        level.bellman.tracks_speed = True

    def advance(self, values: Array, duration: float, state: State) -> None:
        """`state.cap` carries the length that the next step may have."""
        bellman, left = self.level.bellman, duration
        while left > 1e-12 * duration:
            stiff = not self.given and state.cap * self.diffusion > _STIFF * _COURANT
            h = self.given or (state.cap if stiff else 1 / (1 / state.cap + self.diffusion))
            h = left / math.ceil(left / h - 1e-9)
            (self._implicit if stiff else self._explicit)(values, h)
            allowed = _COURANT / max(bellman.fastest + 4 * bellman.discount, 1e-300)
            state.cap = min(1.5 * state.cap, allowed, 2 * duration)
            state.iterations += 1
            state.inner_iterations.append(bellman.inner_iterations)
            left -= h

    def _explicit(self, values: Array, h: float) -> None:
        level, chain = self.level, self.level.chain
        level.bellman.linearize(values, chain, shift=1 / h)
        euler_rates(chain.step, chain.inverse, h, self.first)
        if level.bellman.order == 2:
            level.bellman.linearize(
                np.add(values, h * self.first, out=self.trial), chain, shift=1 / h
            )
            euler_rates(chain.step, chain.inverse, h, self.second)
            self.first += self.second
        values += h / level.bellman.order * self.first

    def _implicit(self, values: Array, h: float) -> None:
        level, chain, second = self.level, self.level.chain, self.level.bellman.order == 2
        shift = 1 / (h * (_GAMMA if second else 1))
        level.bellman.linearize(values, chain, shift=shift)
        level.linear.refresh()
        self.first[:] = level.linear.solve(shift * chain.step, 1e-5)
        if second:
            level.bellman.linearize(
                np.add(values, h * self.first, out=self.trial), chain, shift=shift
            )
            level.linear.refresh()
            right = shift * (chain.step - 2 * self.first * chain.inverse)
            self.first[:] = 1.5 * self.first + 0.5 * level.linear.solve(right, 1e-5)
        values += h * self.first


def _carry_risk(level: Level, risk: Array, duration: float) -> None:
    """Move the chance of a crash back in time, by implicit steps of about a cell."""
    given = np.where(level.arrived | (risk >= 1), FIXED, 0).astype(np.uint8)
    motion, survey = level.motion(given), level.setup.survey
    steps = math.ceil(2 * duration * (survey.speeds / level.grid.spacing).max())
    steps = min(steps, 4 * max(level.grid.nodes))
    for _ in range(steps):
        motion.linearize(risk, level.chain, shift=steps / duration)
        level.linear.refresh()
        np.clip(risk + level.linear.solve(level.chain.step, 1e-3), 0, 1, out=risk)
    level.grid.exchange(risk)


def _carry_trust(level: Level, values: Array, duration: float, edges: dict[str, Array]) -> None:
    """One implicit step of the chance of meeting an edge, and of the error that it makes."""
    chain, order = level.chain, level.bellman.order
    level.bellman.order = 2
    level.bellman.linearize(values, chain, shift=1 / duration)
    level.bellman.order = order
    pressure = edge_pressure(level, values)
    if pressure.worst_axis is not None:
        edges["worst_axis"][0] = pressure.worst_axis
    if edges["worst_axis"][0] < 0:
        return
    defect = np.abs(pressure.residual * chain.inverse - chain.step) + pressure.noise * chain.inverse
    level.linear.refresh()
    right = edges["edge_error"] * chain.inverse / duration + EDGE_SAFETY * defect * pressure.pushing
    edges["edge_error"][:] = level.linear.solve(right, 1e-3)
    later = edges["edge_chance"] / duration
    edges["edge_chance"][:] = chance_of_edge(level, values, pressure, edges["edge_error"], later)


def solve_horizon(
    level: Level, previous: Stage | None, final: bool, checkpoint: Checkpoint
) -> Stage:
    setup, grid, horizon = level.setup, level.grid, level.setup.problem.horizon
    assert horizon is not None
    intervals = max(32, max(grid.nodes) // 2)
    count = slice_count(grid.nodes, grid.ranks.size) if final else 2
    every = -(-intervals // (count - 1))
    # A long horizon settles down; the quick changes are near its end.
    share, even = (
        np.linspace(0, 1, every * (count - 1) + 1),
        min(1, setup.survey.crossing_time / horizon),
    )
    left = horizon * share * (even + (1 - even) * share)
    doomed = may_be_doomed(level)
    risk = level.blocked * 1.0 if setup.can_crash else np.zeros(0)
    values = grid.evaluate(lambda x: setup.functions.terminal_cost(x)[0])
    slices = np.zeros((count, grid.size))
    risks = np.zeros((count if doomed else 1, len(risk)), dtype=np.float32)
    edges = {"edge_chance": np.zeros(grid.size), "edge_error": np.zeros(grid.size)}
    edges["worst_axis"] = np.full(1, -1.0)
    state = State(_COURANT / (setup.survey.speeds / grid.spacing).sum(), Safeguard(1))
    state.cap = min(state.cap, left[1])
    stepper, trust_every = _Stepper(level), -(-len(left) // _TRUST_STEPS)
    arrays = {"values": values, "slices": slices, "risk": risk, "risks": risks, **edges}
    with checkpoint.stage("horizon", level, state, arrays) as offer:
        for k in range(state.position, len(left)):
            if len(risk) and (doomed or k == state.position):
                if doomed and k:
                    _carry_risk(level, risk, left[k] - left[k - 1])
                keep_feasible(level, np.where(level.blocked, np.maximum(risk, 0.51), risk))
            level.impose(values)
            if k:
                stepper.advance(values, left[k] - left[k - 1], state)
                grid.exchange(values)
            if final and k and (k % trust_every == 0 or k == len(left) - 1):
                since = left[(k - 1) // trust_every * trust_every]
                _carry_trust(level, values, left[k] - since, edges)
            if k % every == 0:
                slices[-1 - k // every] = values
                risks[-1 - k // every if doomed else 0] = level.risk if len(level.risk) else 0
            setup.progress.update(level.label, k / len(left))
            state.position = k + 1
            offer()
    refuse_if_nothing_is_feasible(level)
    state.settled = all(map(math.isfinite, level.finite_range(values)))
    state.change, estimate = 0.0, estimate_from(previous, level, values)
    if final and count < 9:
        level.doubts.append(
            f"Only {count} time slices of this grid fit the memory set aside for them, so value "
            "and control are rough at times after 0. Use fewer nodes, or a shorter horizon."
        )
    times, axis = np.append(0.0, horizon - left[:-1:every][::-1]), int(edges["worst_axis"][0])
    stage = Stage(grid, slices, risks, state, estimate, times=times)
    stage.edge_chance, stage.edge_error = edges["edge_chance"], edges["edge_error"]
    stage.worst_axis = None if axis < 0 else axis
    return stage
