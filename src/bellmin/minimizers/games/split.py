"""A game whose players' parts add up. Each solves a plain local problem of its own:

    H = min over u of { P(f1 + w) + l1 } + max over d of { P(f2 - w) + l2 },

where P is the upwind sum of `minimizers.local`. For any w that is monotone, and is the game's
Hamiltonian wherever the value is smooth. The two flows are returned as their sum, and a numerical
viscosity s = (|f1| + |f2| - |f1 + f2|) / 2, a speed at which the chain also goes both ways.

w is 0, except along an axis with a side that is barred. There it is the most that the opponent can
push that way, so that the control must hold the state against any disturbance.
"""

from typing import Any

import numpy as np

from bellmin._jit import formula, loop
from bellmin.compiler.choices import lesser, where
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.model.arrays import Array
from bellmin.model.sides import Sides

# A side is barred if its slope is above this share of a barrier. That is less than the least that
# the border's rule adds, and a thousand times a usual slope.
_BARRED = 1e-3


class Game(Minimizer):
    """`__call__` also fills `batch.disturbance`; `minimize` need not."""

    reads_states = is_game = True

    def __init__(self) -> None:
        super().__init__(np.zeros((0, 0), np.int64))

    @property
    def counts_iterations(self) -> bool:
        return False


@formula
def viscosity_of(one: Any, other: Any) -> Any:
    return where(one * other < 0, lesser(abs(one), abs(other)), 0.0)


@loop
def _join(own: Array, rival: Array, count: int, flow: Array, viscosity: Array) -> None:
    for i in range(len(flow)):
        one, other = own[i], rival[i]
        for n in range(count):
            flow[i, n] = one[n] + other[n]
        for n in range(count):
            viscosity[i, n] = viscosity_of(one[n], other[n])


class SplitGame(Game):
    """`pushing` is the opponent's minimiser with no cost."""

    warm_starts = True

    def __init__(
        self, sides: Sides, barriers: Array, own: Minimizer, rival: Minimizer, pushing: Minimizer
    ) -> None:
        super().__init__()
        self._sides, self._own, self._rival, self._pushing = sides, own, rival, pushing
        self.pushed, self._opposed = np.array(sides.pushed, int), len(sides.rival.problem.controls)
        self._rows = (2 * self.pushed[:, None] + [0, 1]).ravel()  # of the slopes
        self.steep, self.sides = _BARRED * barriers, (own, rival, pushing)
        self._steep = self.steep[self._rows // 2, None]
        self.name = f"{own.name}, against {rival.name}"
        self.controls = sides.own.problem.controls
        self.batch_size = min(own.batch_size, rival.batch_size)
        self.is_search = own.is_search or rival.is_search
        self.calls_functions = own.calls_functions or rival.calls_functions
        self.remembers = self._opposed + len(barriers) + 1  # the opponent's input, flow and cost

    def _side_batch(self, like: Batch, inputs: int, capacity: int) -> Batch:
        found = Batch(len(like.flow), inputs, 0, capacity)
        found.states = np.zeros((len(like.states) + len(self.pushed), capacity))
        return found

    def equip(self, batch: Batch) -> Batch:
        capacity, k = len(batch.cost), self._opposed
        own, rival = (self._side_batch(batch, m, capacity) for m in (len(batch.control), k))
        own.slopes, own.control = batch.slopes, batch.control
        batch.viscosity = np.zeros_like(batch.flow)
        batch.memory = np.zeros((self.remembers, capacity))
        rival.control = batch.memory[:k]
        rival.flow = batch.memory[k:-1]
        rival.cost = batch.memory[-1]
        batch.disturbance = rival.control
        batch.inner = self._own.equip(own), self._rival.equip(rival)
        return batch

    def _threats(self, batch: Batch, rows: Array, states: Array) -> Array:
        """The opponent's fastest flow towards each of these sides, at each of these states."""
        trial, each = self._side_batch(batch, self._opposed, len(rows)), np.arange(len(rows))
        trial.states[: len(batch.states)] = batch.states[:, states]
        trial.slopes[rows, each], trial.slopes[rows ^ 1, each] = -1.0, 1.0
        self._pushing(self._pushing.equip(trial))
        return trial.flow[rows // 2, each]

    def _posed(self, batch: Batch) -> tuple[Batch, Batch, Array, Array]:
        """Both sides' batches; and the axes and states at which both ways are barred."""
        (own, rival), n, places = batch.inner, batch.count, len(batch.states)
        own.count = rival.count = n
        own.states[:places, :n], own.states[places:, :n] = batch.states[:, :n], 0.0
        barred = batch.slopes[self._rows, :n] > self._steep
        sides, states = barred.nonzero()
        both = barred[sides ^ 1, states]
        if len(sides):
            drifts = self._threats(batch, self._rows[sides], states) / (1 + both)
            np.add.at(own.states, (places + sides // 2, states), drifts)
        return own, rival, self._rows[sides[both]], states[both]

    def minimize(self, batch: Batch) -> None:
        self._own.minimize(self._posed(batch)[0])

    def _oppose(self, batch: Batch, rival: Batch, drifts: Array) -> None:
        n, places = batch.count, len(batch.states)
        rival.count, rival.states[:places, :n] = n, batch.states[:, :n]
        rival.states[places:, :n] = drifts
        np.negative(batch.slopes[:, :n], out=rival.slopes[:, :n])

    def __call__(self, batch: Batch) -> None:
        (own, rival, *shut), n = self._posed(batch), batch.count
        self._own(own)
        if not batch.leader_holds:
            self._oppose(batch, rival, -own.states[len(batch.states) :, :n])
            rival.slopes[tuple(shut)] = 0.0  # pushing against a wall changes nothing
            self._rival(rival)
        _join(own.flow, rival.flow, n, batch.flow, batch.viscosity)
        np.subtract(own.cost[:n], rival.cost[:n], out=batch.cost[:n])

    def answered_flow(self, batch: Batch) -> Array:
        """The whole flow under `batch.control` and the worst disturbance against it."""
        n, rival = batch.count, batch.inner[1]
        place = [*batch.states[:, :n], *np.zeros(len(self.pushed))]
        flow = np.empty((len(batch.flow), n))
        for row, part in zip(
            flow, self._sides.own.dynamics(place, batch.control[:, :n]), strict=False
        ):
            row[:] = part
        self._oppose(batch, rival, flow[self.pushed])
        self._rival(rival)
        flow[self.pushed] = rival.flow[self.pushed, :n]
        return flow

    def respond(self, batch: Batch) -> None:
        self.answered_flow(batch)
