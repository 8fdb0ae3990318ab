"""A game of any form: the least, over samples of u, of the greatest upwind sum over samples of d.

With fixed samples that is monotone, and is found exactly, so an iteration can settle. They are as
many as the grid is fine, and so a comparison of grids shows their error. One control alone is then
refined within its bracket. The law, which need not settle, refines both players' inputs.
"""

import numpy as np

from bellmin.grid.threads import spans
from bellmin.minimizers.games.split import Game
from bellmin.minimizers.local import Batch, hamiltonian
from bellmin.minimizers.zoom import best_of, least_input
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.model.functions import Functions

_AT_ONCE = 2**16  # The arrays of so many pairs of inputs, over all states, fit the cache.
# Inputs are refined to these shares of a range, in a solve and after it.
_RESOLUTION, _FOR_THE_LAW = 1e-8, 1e-4


class NestedGame(Game):
    name = "searched (sampled players)"
    warm_starts = calls_functions = is_search = True

    def __init__(self, functions: Functions, with_cost: bool, samples: list[Array]) -> None:
        super().__init__()
        self._functions, self._with_cost, self._samples = functions, with_cost, samples
        lists = functions.problem.controls, functions.problem.disturbances
        self.name = (
            "exact (finite sets)" if all(isinstance(s, Finite) for s in lists) else self.name
        )

    def equip(self, batch: Batch) -> Batch:
        batch.disturbance = np.zeros((len(self._samples[1]), len(batch.cost)))
        return batch

    def _motion(self, places: Array, u: Array, d: Array) -> tuple[list[Array], Array]:
        functions, states = self._functions, len(self._functions.problem.states)
        x, t = places[:states], places[-1]
        cost = functions.cost.given(x, u, d, t=t)[0] if self._with_cost else np.zeros(())
        return functions.dynamics.given(x, u, d, t=t), cost

    def _sums(self, batch: Batch, u: Array, d: Array, worst: bool) -> Array:
        """Upwind sums by trial and state: of each u against the worst d, or each d against u."""
        shape = d.shape[1], u.shape[1], batch.count
        found = np.empty((shape[worst], batch.count))
        for part in spans(0, batch.count, max(1, _AT_ONCE // (shape[0] * shape[1]))):
            own, other = (s[..., part] if s.shape[2] > 1 else s for s in (u, d))
            flow, cost = self._motion(batch.states[:, part], own[:, None], other[:, :, None])
            sums = hamiltonian(batch.slopes[:, part], flow, cost)
            sums = np.broadcast_to(sums, (*shape[:2], part.stop - part.start))
            found[:, part] = sums.max(axis=0) if worst else sums[:, 0]
        return found

    def _choose(self, batch: Batch, resolution: float, last: Array | None) -> None:
        """A `last` control is kept unless the search beats it, so that the iteration can settle."""

        def score(u: Array) -> Array:
            return self._sums(batch, u, self._samples[1][..., None], True)

        controls = self._functions.problem.controls
        best = least_input(controls, self._samples[0], score, resolution)
        if last is not None and resolution < np.inf and not isinstance(controls, Finite):
            best = best_of(np.stack([controls.project(last), best], axis=1), score)
        batch.control[:, : batch.count] = best

    def _oppose(self, batch: Batch, resolution: float) -> None:
        def score(d: Array) -> Array:
            return -self._sums(batch, batch.control[:, None, : batch.count], d, False)

        opposed = self._functions.problem.disturbances
        assert opposed is not None
        worst = least_input(opposed, self._samples[1], score, resolution)
        batch.disturbance[:, : batch.count] = worst

    def minimize(self, batch: Batch) -> None:
        self._choose(batch, _FOR_THE_LAW, None)

    def respond(self, batch: Batch) -> None:
        self._oppose(batch, _FOR_THE_LAW)

    def __call__(self, batch: Batch) -> None:
        n = batch.count
        u, d = batch.control[:, :n], batch.disturbance[:, :n]
        if not batch.leader_holds:
            self._choose(batch, _RESOLUTION if len(u) == 1 else np.inf, u)
        self._oppose(batch, np.inf)
        flow, batch.cost[:n] = self._motion(batch.states[:, :n], u, d)
        for i, part in enumerate(flow):
            batch.flow[i, :n] = part
