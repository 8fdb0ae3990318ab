"""Local problems whose coefficients are worked out in each batch, from its places.

A place has more rows than the problem has states (see `model.sides`), and no table could hold it.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.compiler.program import FIRST_INPUT, new_registers, program_of, runner
from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet, Finite
from bellmin.model.tapes.tape import Tape


class Evaluated(Minimizer):
    """The tape gives the slot matrix, row by row; its registers then serve as the coefficients."""

    reads_states, batch_size = True, 4096

    def __init__(
        self, controls: ControlSet, tape: Tape, settings: Settings, check: Callable[[Array], Any]
    ) -> None:
        """`check` is given places at which a coefficient is not finite. It raises, or excuses."""
        self._check, self._program = check, program_of(tape)
        is_finite, outputs = isinstance(controls, Finite), self._program.outputs
        rows = len(controls.points) if isinstance(controls, Finite) else -1
        super().__init__(outputs.reshape(rows, -1 if is_finite else len(controls) + 1))
        self._for = functools.cache(
            lambda c: structured_minimizer(settings, self.slots, controls, c)
        )
        constants = FIRST_INPUT + tape.inputs + len(self._program.constants)
        self._computed = np.unique(self.slots[self.slots >= constants])
        curving = self.slots[-len(controls) - 1 :, :-1]
        is_fixed = (curving == 0) | ((curving >= FIRST_INPUT + tape.inputs) & (curving < constants))
        self._convexity = Convexity() if is_finite else None
        if is_fixed.all() and not is_finite:
            self._convexity = Convexity.of(self.slots, list(new_registers(self._program, 1)))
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
            self._check(places)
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
