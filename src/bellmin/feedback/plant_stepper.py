"""Steps of many states of a plant at once, compiled if its functions have tapes."""

import math
from typing import Any

import numpy as np

from bellmin.compiler.program import FIRST_INPUT, new_registers, runner
from bellmin.feedback.plant import TIMING, Plant
from bellmin.model.arrays import Array


class Stepper:
    """Steps up to `capacity` states of a plant at once. For one thread."""

    def __init__(self, plant: Plant, capacity: int) -> None:
        self._plant, self._d = plant, plant.grid.dimension
        inputs = plant.step_inputs
        if plant.is_compiled:
            self._registers = new_registers(plant.program, capacity)
            self._run_program = runner(plant.program, self._registers)
        else:
            self._registers = np.zeros((FIRST_INPUT + inputs, capacity))
        self._inputs = self._registers[FIRST_INPUT : FIRST_INPUT + inputs]

    def __call__(
        self,
        x: Array,
        u: Array,
        draws: Array | None,
        t: Array | float,
        dt: Array | float,
        shock: Array | None = None,
    ) -> Array:
        """Rows: the next state, the cost, a warning, the state before wrapping, and the noise.

        Before the noise comes the integral of any `excess_discount`, which the cost has from t on.
        `draws` are standard normal. t counts from the start, and each run may have its own.
        A `shock` is that of every run, whatever the draws.
        """
        d, plant, inputs = self._d, self._plant, self._inputs[:, : x.shape[1]]
        inputs[:d], inputs[d : d + len(u)], inputs[-5], inputs[-4] = x, u, plant.start + t, dt
        if plant.discount:
            exp: Any = np.exp if isinstance(dt, np.ndarray) else math.exp
            start, half = exp(-plant.discount * t), exp(-plant.discount / 2 * dt)
            inputs[-3], inputs[-2], inputs[-1] = start, start * half, start * half * half
        else:
            inputs[-3:] = 1.0
        first_shock = d + len(u) + plant.sources
        if draws is not None:
            inputs[d + len(u) : first_shock] = draws[: plant.sources] * dt**0.5
        if plant.shock_count:
            inputs[first_shock:-TIMING] = plant.shocks(draws) if shock is None else shock[:, None]
        return self._run(x.shape[1])

    def _run(self, count: int) -> Array:
        if not self._plant.is_compiled:
            return self._plant.step_on_arrays(self._inputs[:, :count])
        self._run_program(count)
        return self._registers[self._plant.program.outputs, :count]

    def checked(self, which: Array) -> Array:
        """The last step of these states again, with the functions' own errors and excuses."""
        return self._plant.step_on_arrays(self._inputs[:, which])
