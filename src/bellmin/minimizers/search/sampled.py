"""The minimum for dynamics and costs that have no tape, by calling the user's functions.

Samples of the control set are compared, and the lowest few that are local minima among their
neighbours are refined, on all states at once. A refinement probes along each control, moves to
the best point and narrows. With several controls it also tries the exact minimiser of a quadratic
model, which follows valleys and the kinks where a state changes direction.

A dip narrower than the samples' spacing can be missed: this path is a search, not a proof.
"""

import functools
import itertools

import numpy as np

from bellmin.minimizers.coupled import Coupled
from bellmin.minimizers.local import Batch, Minimizer, hamiltonian
from bellmin.minimizers.points import spread_points
from bellmin.minimizers.search.compiled import NAME
from bellmin.minimizers.search.samples import lattice, listed
from bellmin.minimizers.zoom import admissible, best_of, moves_round, shrinking, zoom
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet
from bellmin.model.user_function import UserFunction

# By the number of controls, each gets so many values. With more, each gets 3.
_VALUES = {1: 33, 2: 11, 3: 7, 4: 5, 5: 5}
_BASINS = 3  # So many of the lowest dips are refined.
# These shares of the way to the model's minimum are tried.
_SHARES_OF_A_STEP = np.array([[1], [0.4], [0.1], [0.02]])
_RESOLUTION = 2e-8  # Within this share of a control's range, a smooth minimum is flat to rounding.


class Sampled(Minimizer):
    name = NAME
    warm_starts = reads_states = calls_functions = is_search = True

    def __init__(
        self,
        controls: ControlSet,
        dynamics: UserFunction,
        cost: UserFunction | None,
        points: int | None,
    ) -> None:
        """With `points`, only compare that many controls."""
        super().__init__(np.zeros((0, 0), dtype=np.int64))
        m = len(controls)
        self._controls, self._dynamics, self._running = controls, dynamics, cost
        self._refines = points is None
        if points is None:
            samples = lattice(controls, [_VALUES.get(m, 3)] * m, [()] * m)
        else:
            self.name, samples = "comparison", listed(controls, spread_points(controls, points))
        self._samples, self._neighbours = samples.points, samples.neighbours.T
        self.batch_size = max(16, 2**19 // self._samples.shape[1])
        self._width = (controls.upper - controls.lower)[:, None]
        self._spacing = float((samples.reach / np.where(self._width > 0, self._width, 1)).max())

    def _cost(self, x: Array, u: Array) -> list[Array]:
        return [np.zeros(())] if self._running is None else self._running(x, u)

    def __call__(self, batch: Batch) -> None:
        self.minimize(batch)
        n = batch.count
        x, u = batch.states[:, :n], batch.control[:, :n]
        for i, component in enumerate(self._dynamics(x, u)):
            batch.flow[i, :n] = component
        batch.cost[:n] = self._cost(x, u)[0]

    def minimize(self, batch: Batch) -> None:
        n = batch.count
        x, slopes = batch.states[:, :n], batch.slopes[:, :n]
        score = functools.partial(self._values, x, slopes)
        if not self._refines:
            batch.control[:, :n] = best_of(self._samples[..., None], score)
            return
        starts, owners = self._basins(score(self._samples[..., None]))
        found = self._refine(x[:, owners], slopes[:, owners], self._samples[:, starts])
        # The last control never loses to a search's rounding, and a zero stays exactly zero.
        trials = np.repeat(self._controls.project(batch.control[:, :n])[:, None], _BASINS + 1, 1)
        rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
        trials[:, rank, owners] = found
        best = best_of(trials, score)
        for j in range(len(best)):
            trials = np.repeat(best[:, None], 2, axis=1)
            trials[j, 0] = 0.0
            best = best_of(admissible(self._controls, trials), score)
        batch.control[:, :n] = best

    def _values(self, x: Array, slopes: Array, u: Array) -> Array:
        """The objective at controls of shape (m, trials, states)."""
        flow, cost = self._dynamics(x[:, None], u), self._cost(x[:, None], u)[0]
        return np.broadcast_to(hamiltonian(slopes, flow, cost), (u.shape[1], x.shape[1]))

    def _basins(self, values: Array) -> tuple[Array, Array]:
        """The samples to refine, and the state that each belongs to, sorted by state."""
        dips = values.copy()
        for neighbour in self._neighbours:
            dips[values > values[neighbour]] = np.inf
        columns = np.arange(values.shape[1])
        starts = np.empty((len(columns), _BASINS), dtype=int)
        exists = np.empty(starts.shape, dtype=bool)
        for k in range(_BASINS):
            starts[:, k] = dips.argmin(axis=0)
            exists[:, k] = np.isfinite(dips[starts[:, k], columns])
            dips[starts[:, k], columns] = np.inf
        return starts[exists], np.nonzero(exists)[0]

    def _refine(self, x: Array, slopes: Array, u: Array) -> Array:
        m = len(u)
        parts = 4 if m == 1 else 2  # A state's control must not depend on the size of its batch.
        moves = (moves_round(m, parts, 1) * self._width)[..., None]

        def trials(best: Array, reach: float) -> Array:
            found = best[:, None] + reach * moves
            if m > 1:
                step = self._model_minimum(x, slopes, best, max(reach / 4, 1e-5)) - best
                found = np.hstack([found, best[:, None] + step[:, None] * _SHARES_OF_A_STEP])
            return admissible(self._controls, found)

        reaches = shrinking(self._spacing, parts, _RESOLUTION)
        return zoom(u, reaches, trials, functools.partial(self._values, x, slopes))

    def _model_minimum(self, x: Array, slopes: Array, u: Array, reach: float) -> Array:
        """Minimise a model with linear dynamics and the Lagrangian's curvature, made convex."""
        (m, n), d = u.shape, len(x)
        controls, h = self._controls, reach * self._width
        if isinstance(controls, Ball):
            centre = Ball(controls.names, controls.radius - 1.5 * h[0, 0]).project(u)
        else:
            centre = np.clip(u, controls.lower[:, None] + h, controls.upper[:, None] - h)
        pairs, eye = list(itertools.combinations(range(m), 2)), np.eye(m)
        stencil = np.array([np.zeros(m), *eye, *-eye, *(eye[j] + eye[k] for j, k in pairs)]).T
        probes = admissible(controls, centre[:, None] + (stencil * h)[:, :, None])
        parts = [*self._dynamics(x[:, None], probes), *self._cost(x[:, None], probes)]
        found = np.array([np.broadcast_to(part, probes.shape[1:]) for part in parts])
        found[:, :, np.isinf(found[d]).any(axis=0)] = 0.0  # no model where the cost has a pole
        h = np.where(h > 0, h, 1.0)
        first = (found[:, 1 : m + 1] - found[:, m + 1 : 2 * m + 1]) / (2 * h)
        a, b = slopes[0::2], -slopes[1::2]
        gentler = np.where(np.abs(a) < np.abs(b), a, b)  # the other may be a barrier
        total = found[d] + (gentler[:, None] * found[:d]).sum(axis=0)
        second = np.zeros((n, m, m))
        for j in range(m):
            second[:, j, j] = total[1 + j] + total[1 + m + j] - 2 * total[0]
        for row, (j, k) in enumerate(pairs, 1 + 2 * m):
            second[:, j, k] = second[:, k, j] = total[row] - total[1 + j] - total[1 + k] + total[0]
        values, vectors = np.linalg.eigh(second)
        square = np.einsum("nja,na,nka->jkn", vectors, np.maximum(values, 0), vectors)
        square /= (h * h.T)[:, :, None]
        model = np.zeros((d + m + 1, m + 1, n))
        model[:d, :m], model[:d, m] = first[:d], found[:d, 0] - (first[:d] * centre).sum(axis=1)
        model[d:-1, :m], model[d:-1, m] = square, first[d] - (square * centre).sum(axis=1)
        batch = Batch(d, m, 0, n)
        batch.slopes[:], batch.coefficients = slopes, model.reshape(-1, n)
        Coupled(np.arange(len(batch.coefficients)).reshape(-1, m + 1), controls).minimize(batch)
        return batch.control
