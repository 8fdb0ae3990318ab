"""The method of lines for dV/ds = F(V, s), where s is the time that has been stepped through.

Order 1 takes Euler's steps. Order 2 takes the three stages of Shu and Osher's strong stability
preserving Runge-Kutta method, each of which is

    out = kept * start + (1 - kept) * (latest + h F(latest)).

Heun's method would take as many stages, since its steps must be shorter; and with WENO5 it lets
waves grow over a long time. An `Equation` supplies F, holds each stage within its floor and its
ceiling, and says how long a step the CFL condition allows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.methods.time_stepping.step_limit import StepLimit
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.scheme.stage import Arrays

# A function may jump at the end of a step, so it is called this share of the horizon inside it.
WITHIN_A_STEP = 1e-11


class Stage(NamedTuple):
    reads: float  # the share of the step at which F is taken
    lands: float  # the share that its result stands for
    kept: float  # the weight of the values at the step's start


STAGES = {1: [Stage(0.0, 1.0, 0.0)]}
STAGES[2] = [*STAGES[1], Stage(1.0, 0.5, 0.75), Stage(0.5, 1.0, 1 / 3)]


class Step(NamedTuple):
    now: float
    h: float
    stages: Sequence[Stage]


class Equation(Protocol):
    def next_step(self, values: Array, now: float, end: float) -> Step: ...

    def take_stage(self, step: Step, k: int, arrays: Arrays) -> bool:
        """False if the step turns out to break the CFL condition. Another is then asked for."""

    def accept(self, step: Step, values: Array) -> None:
        """Hear the values at the end of a step."""


def even_step(left: float, longest: float) -> float:
    """The longest that goes into the time left a whole number of times."""
    return left / max(math.ceil(left / longest - NEGLIGIBLE), 1)


class Stepper:
    """Steps equations on one grid. With no horizon, it has no limit on their steps."""

    def __init__(self, grid: Grid, horizon: float | None, like: Array) -> None:
        """Its arrays are of the type of `like`, and on the same device."""
        self._spare: list[Array] = [np.zeros_like(like) for _ in range(2)]
        self._limit = StepLimit(horizon, grid) if horizon else None

    def __call__(
        self, equation: Equation, values: Array, begin: float, end: float
    ) -> tuple[Array, int]:
        """The values at `end`, and the number of steps. It overwrites the given array."""
        now, steps = begin, 0
        while end - now > NEGLIGIBLE * (end - begin):
            step, latest = equation.next_step(values, now, end), values
            for k in range(len(step.stages)):
                if not equation.take_stage(step, k, Arrays(values, latest, self._spare[k % 2])):
                    break
                latest = self._spare[k % 2]
            else:
                values, self._spare[0] = self._spare[0], values
                now, steps = now + step.h, steps + 1
                equation.accept(step, values)
                if self._limit is not None:
                    self._limit.count(step.h, now)
        return values, steps
