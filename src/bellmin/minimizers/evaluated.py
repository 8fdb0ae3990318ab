"""Local problems whose coefficients are worked out in each batch, from its places.

A place has more rows than the problem has states (see `model.sides`), and no table could hold it.
"""

import copy
import functools
from collections.abc import Callable

import numpy as np

from bellmin.compiler.program import FIRST_INPUT, new_registers, program_of, runner
from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.settings import Settings
from bellmin.model.functions import Functions
from bellmin.model.tapes.tape import Tape


class Evaluated(Minimizer):
    """The tape gives the slot matrix, row by row; its registers then serve as the coefficients."""

    reads_states, batch_size = True, 4096

    def __init__(self, side: Functions, tape: Tape, settings: Settings) -> None:
        self._side, self._program, controls = side, program_of(tape), side.problem.controls
        super().__init__(self._program.outputs.reshape(-1, len(controls) + 1))
        self._for = functools.cache(
            lambda c: structured_minimizer(settings, self.slots, controls, c)
        )
        constants = FIRST_INPUT + tape.inputs + len(self._program.constants)
        self._computed = np.unique(self.slots[self.slots >= constants])
        curving = self.slots[-len(controls) - 1 :, :-1]
        is_fixed = (curving == 0) | ((curving >= FIRST_INPUT + tape.inputs) & (curving < constants))
        registers = new_registers(self._program, 1)
        self._convexity = Convexity.of(self.slots, list(registers)) if is_fixed.all() else None
        self.tape, self.usual = tape, (usual := self._for(self._convexity or Convexity()))
        self.name, self.warm_starts = usual.name, usual.warm_starts

    @property
    def unproven(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The `usual` minimiser holds where these slots are finite, and those are not negative."""
        curving = self.slots[-self.slots.shape[1] :, :-1]
        signed = np.zeros(0, int) if self._convexity else np.unique(curving[curving > 0])
        return tuple(self._computed.tolist()), tuple(signed.tolist())

    def equip(self, batch: Batch) -> Batch:
        inner = copy.copy(batch)  # it shares the slopes and the results
        inner.coefficients = new_registers(self._program, len(batch.cost))
        batch.inner = inner, runner(self._program, inner.coefficients)
        return batch

    def _posed(self, batch: Batch) -> tuple[Minimizer, Batch]:
        (inner, run_program), n = batch.inner, batch.count
        registers, inner.count, places = inner.coefficients, n, batch.states[:, :n]
        registers[FIRST_INPUT : FIRST_INPUT + len(places), :n] = places
        run_program(n)
        if not np.isfinite(registers[self._computed, :n].sum()):
            controls = self._side.problem.controls
            for function in (self._side.dynamics, self._side.cost):  # raises, or is excused
                function(places, (controls.lower + controls.upper) / 2)
            np.nan_to_num(registers, copy=False, posinf=0.0, neginf=0.0)
        return self._for(self._convexity or Convexity.of(self.slots, list(registers[:, :n]))), inner

    def minimize(self, batch: Batch) -> None:
        minimizer, inner = self._posed(batch)
        minimizer.minimize(inner)

    def __call__(self, batch: Batch) -> None:
        minimizer, inner = self._posed(batch)
        minimizer(inner)


class Padded(Minimizer):
    """Solves as if each row of a place were a state; the added ones have no slopes."""

    reads_states = True

    def __init__(self, solve: Callable[[Batch], None], like: Minimizer) -> None:
        super().__init__(np.zeros((0, 0), np.int64))
        self._solve, self._counts = solve, like.counts_iterations
        for key in ("name", "batch_size", "warm_starts", "calls_functions", "is_search"):
            setattr(self, key, getattr(like, key))

    @property
    def counts_iterations(self) -> bool:
        return self._counts

    def equip(self, batch: Batch) -> Batch:
        batch.inner = inner = Batch(len(batch.states), len(batch.control), 0, len(batch.cost))
        inner.states, inner.control, inner.cost = batch.states, batch.control, batch.cost
        inner.iterations = batch.iterations
        return batch

    def minimize(self, batch: Batch) -> None:
        inner, n = batch.inner, batch.count
        inner.count, inner.slopes[: len(batch.slopes), :n] = n, batch.slopes[:, :n]
        self._solve(inner)
        batch.flow[:, :n] = inner.flow[: len(batch.flow), :n]

    __call__ = minimize
