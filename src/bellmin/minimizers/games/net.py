"""A split game on its net flow, for the chance of arriving or of crashing.

A chain with numerical viscosity gets anywhere in the end, even against a stronger opponent. Here
the opponent answers the control on the upwind sum of the whole flow, so nothing moves against that.
The control is the split game's, or the last one if that does better: the policy only ever improves,
and so settles.
"""

import numpy as np

from bellmin.minimizers.games.split import Game, SplitGame
from bellmin.minimizers.local import Batch, hamiltonian
from bellmin.model.tolerances import NEGLIGIBLE


class NetGame(Game):
    warm_starts = True

    def __init__(self, split: SplitGame) -> None:
        super().__init__()
        self._split, self.name, self.batch_size = split, split.name, split.batch_size
        self.is_search, self.calls_functions = split.is_search, split.calls_functions
        self.remembers = split.remembers

    def equip(self, batch: Batch) -> Batch:
        self._split.equip(batch).viscosity = batch.flow[:0]
        return batch

    def minimize(self, batch: Batch) -> None:
        n, split = batch.count, self._split
        u, slopes = batch.control[:, :n], batch.slopes[:, :n]
        u[:] = last = split.controls.project(u)
        batch.flow[:, :n] = flow = split.answered_flow(batch)
        batch.cost[:n] = 0.0
        if batch.leader_holds:
            return
        split.minimize(batch)
        other = split.answered_flow(batch)
        old, new = (hamiltonian(slopes, list(each), np.zeros(n)) for each in (flow, other))
        better = new < old - NEGLIGIBLE * np.abs(old)
        u[:], batch.flow[:, :n] = np.where(better, u, last), np.where(better, other, flow)

    __call__ = minimize
