"""A game of any form: the least, over samples of u, of the greatest upwind sum over samples of d.

With fixed samples that is monotone, and is found exactly, so an iteration can settle. They are as
many as the grid is fine, and so a comparison of grids shows their error. One control alone is then
refined within its bracket. The law, which need not settle, refines both players' inputs.
"""

import itertools
from collections.abc import Callable

import numpy as np

from bellmin.grid.threads import spans
from bellmin.minimizers.games.split import Game
from bellmin.minimizers.local import Batch, hamiltonian
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet, Finite
from bellmin.model.functions import Functions

_AT_ONCE = 2**16  # pairs of inputs, over all states: their arrays fit the cache
_RESOLUTION, _FOR_THE_LAW = 1e-8, 1e-4  # of a range
_FEW_STATES = 32  # with fewer, a call costs more than its points, and a line is cut finer
Score = Callable[[Array], Array]  # of inputs (components, states or 1, trials), by state and trial


def least_input(
    inputs: ControlSet, samples: Array, score: Score, resolution: float, last: Array | None = None
) -> Array:
    """The best sample at each state; in a box or a ball, then ever closer points round it."""
    best, m = samples[:, score(samples[:, None]).argmin(axis=1)], len(samples)
    each, reach = np.arange(best.shape[1]), 2 / max(samples.shape[1] ** (1 / m) - 1, 1)
    if isinstance(inputs, Finite) or resolution >= reach:
        return best
    parts = 8 if m == 1 and len(each) < _FEW_STATES else 2
    ticks = np.array(sorted(range(1 - parts, parts), key=abs)) / parts
    moves = np.array([p for p in itertools.product(ticks, repeat=m) if np.count_nonzero(p) < 3]).T
    moves = (moves * (inputs.upper - inputs.lower)[:, None] / 2)[:, None]
    while reach > resolution:
        near = inputs.project((best[..., None] + reach * moves).reshape(m, -1))
        near = near.reshape(m, len(each), -1)
        best, reach = near[:, each, score(near).argmin(axis=1)], reach / parts
    if last is None:
        return best
    near = np.stack([inputs.project(last), best], axis=2)
    return near[:, each, score(near).argmin(axis=1)]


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
        """By state and trial: of u against the worst of all d, or of each d against one u."""
        shape = d.shape[2], u.shape[2], batch.count
        found = np.empty((batch.count, shape[worst]))
        for part in spans(0, batch.count, max(1, _AT_ONCE // (shape[0] * shape[1]))):
            own, other = ((s[:, part] if s.shape[1] > 1 else s).swapaxes(1, 2) for s in (u, d))
            flow, cost = self._motion(batch.states[:, part], own[:, None], other[:, :, None])
            sums = hamiltonian(batch.slopes[:, part], flow, cost)
            sums = np.broadcast_to(sums, (*shape[:2], part.stop - part.start))
            found[part] = sums.max(axis=0).T if worst else sums[:, 0].T
        return found

    def _choose(self, batch: Batch, resolution: float, last: Array | None) -> None:
        def score(u: Array) -> Array:
            return self._sums(batch, u, self._samples[1][:, None], True)

        controls = self._functions.problem.controls
        batch.control[:, : batch.count] = least_input(
            controls, self._samples[0], score, resolution, last
        )

    def _oppose(self, batch: Batch, resolution: float) -> None:
        def score(d: Array) -> Array:
            return -self._sums(batch, batch.control[:, : batch.count, None], d, False)

        opposed = self._functions.problem.disturbances
        assert opposed is not None
        batch.disturbance[:, : batch.count] = least_input(
            opposed, self._samples[1], score, resolution
        )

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
