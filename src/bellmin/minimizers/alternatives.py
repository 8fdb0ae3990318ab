"""The local problem over a product of a list and one continuous set.

For each listed point, the continuous controls have a local problem of their own, which the
minimiser that fits it solves. The least of those is the minimum.
"""

from collections.abc import Sequence

import numpy as np

from bellmin.minimizers.local import Batch, Minimizer, hamiltonian
from bellmin.model.arrays import Array


class Alternatives(Minimizer):
    reads_states, counts_iterations = True, False

    def __init__(self, each: Sequence[Minimizer], points: Array, is_listed: Array) -> None:
        """`points` has a column for each minimiser, and a row for each listed control."""
        super().__init__(np.zeros((0, 0), np.int64))
        self._each, self._points, self._is_listed = each, points, is_listed
        self.name = " or ".join(dict.fromkeys(own.name for own in each)) + ", for each listed point"
        self.batch_size = min(own.batch_size for own in each)
        for key in ("warm_starts", "calls_functions", "is_search"):
            setattr(self, key, any(getattr(own, key) for own in each))

    def equip(self, batch: Batch) -> Batch:
        (d, capacity), batch.inner = batch.flow.shape, []
        for own in self._each:
            inner = Batch(d, int((~self._is_listed).sum()), 0, capacity)
            inner.states = np.zeros((len(batch.states), capacity))
            batch.inner.append(own.equip(inner))
        return batch

    def minimize(self, batch: Batch) -> None:
        n, least = batch.count, np.full(batch.count, np.inf)
        last, control = batch.control[~self._is_listed, :n], np.empty((len(batch.control), n))
        for k, (own, inner) in enumerate(zip(self._each, batch.inner, strict=True)):
            inner.count, inner.control[:, :n] = n, last
            inner.states[:, :n], inner.slopes[:, :n] = batch.states[:, :n], batch.slopes[:, :n]
            own(inner)
            value = hamiltonian(batch.slopes[:, :n], list(inner.flow[:, :n]), inner.cost[:n])
            control[self._is_listed] = self._points[:, k, None]
            control[~self._is_listed] = inner.control[:, :n]
            is_better, least = (value < least) | (k == 0), np.fmin(least, value)
            np.copyto(batch.control[:, :n], control, where=is_better)
            np.copyto(batch.flow[:, :n], inner.flow[:, :n], where=is_better)
            np.copyto(batch.cost[:n], inner.cost[:n], where=is_better)

    __call__ = minimize
