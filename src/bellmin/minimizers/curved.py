"""The local problem where the noise, or a rate, depends on the control.

Each entry of the covariance is then one more flow, whose slope is a second difference of the value
(see `scheme.curvature`). So is each rate (see `terms.rates`). That is a local problem of the usual
kind, with more states (see `model.sides`).
"""

import numpy as np

from bellmin.minimizers.local import Batch, Minimizer
from bellmin.model.arrays import Array

_TRAITS = "name batch_size warm_starts calls_functions is_search is_game remembers"


class Curved(Minimizer):
    """A batch's rows are views of the larger problem's."""

    reads_states = True

    def __init__(self, larger: Minimizer, entries: Array, rates: int = 0) -> None:
        super().__init__(np.zeros((0, 0), np.int64))
        self._larger, self.entries, self._added = larger, entries, len(entries) + rates
        for key in _TRAITS.split():
            setattr(self, key, getattr(larger, key))

    @property
    def counts_iterations(self) -> bool:
        return self._larger.counts_iterations

    def equip(self, batch: Batch) -> Batch:
        d, capacity = batch.flow.shape
        inner = Batch(d + self._added, len(batch.control), 0, capacity)
        inner.states = np.zeros((len(batch.states) + self._added, capacity))
        batch.inner = inner = self._larger.equip(inner)
        batch.slopes, batch.curvatures = inner.slopes[: 2 * d], inner.slopes[2 * d :]
        batch.flow, batch.covariance = inner.flow[:d], inner.flow[d:]
        batch.control, batch.cost, batch.iterations = inner.control, inner.cost, inner.iterations
        batch.viscosity, batch.memory = inner.viscosity[:d], inner.memory
        batch.disturbance = inner.disturbance
        return batch

    def _posed(self, batch: Batch) -> Batch:
        inner, d, n = batch.inner, len(batch.flow), batch.count
        inner.count, inner.leader_holds = n, batch.leader_holds
        inner.states[:d, :n] = batch.states[:d, :n]
        inner.states[d + self._added :, :n] = batch.states[d:, :n]
        return inner

    def minimize(self, batch: Batch) -> None:
        self._larger.minimize(self._posed(batch))

    def respond(self, batch: Batch) -> None:
        self._larger.respond(self._posed(batch))

    def __call__(self, batch: Batch) -> None:
        self._larger(self._posed(batch))
