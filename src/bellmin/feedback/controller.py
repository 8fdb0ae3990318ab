"""The feedback law: the local problem at the state itself, solved by the solver's own minimiser."""

import threading

import numpy as np

from bellmin.feedback.data import SolutionData
from bellmin.feedback.jumper import Jumper
from bellmin.feedback.reading import read_tables
from bellmin.grid.cells import nearest_states
from bellmin.grid.threads import spans
from bellmin.minimizers.curved import Curved
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array, read_only
from bellmin.scheme.local_model import LocalModel
from bellmin.terms.rates import offer


class Controller:
    def __init__(self, data: SolutionData, model: LocalModel, jumper: Jumper | None = None) -> None:
        """It needs a `jumper` if some rate depends on the control."""
        self.data, self.model, self._jumper = data, model, jumper
        tables, grid = model.tables, data.grid
        self._tables = grid.geometry, data.frame, read_only(tables.flat), tables.layout
        self._ranges = grid.geometry, np.array([grid.lower, grid.upper])
        self._threads = threading.local()

    def batch(self, capacity: int) -> Batch:
        return self.model.empty_batch(capacity)

    def _posed(self, x: Array, t: float, batch: Batch) -> Batch:
        batch.count = len(x)
        self.data.slopes_at(x, t, batch.slopes)
        if self.model.minimizer.reads_states:
            nearest_states(x, *self._ranges, batch.states)
            if isinstance(self.model.minimizer, Curved):
                self._add_terms(x, t, self.model.minimizer.entries, batch)
            if self.model.time is not None:
                batch.states[-1] = t
        else:
            read_tables(x, *self._tables, batch.coefficients)
        if self.model.minimizer.warm_starts:
            batch.control.fill(0.0)  # the law must not depend on what was asked before
            batch.memory.fill(0.0)
        return batch

    def _add_terms(self, x: Array, t: float, entries: Array, batch: Batch) -> None:
        if len(entries):
            self.data.curvatures_at(x, t, entries, batch.curvatures[: 2 * len(entries)])
        gains = self._jumper.gains(batch.states[: x.shape[1], : len(x)], t) if self._jumper else []
        for row, gain in enumerate(gains, len(entries)):
            offer(batch, row, gain)

    def controls(self, x: Array, t: float, batch: Batch) -> Array:
        """A view of the batch's controls, for the rows of x."""
        self.model.minimizer.minimize(self._posed(x, t, batch))
        return batch.control[:, : len(x)]

    def disturbances(self, x: Array, t: float, u: Array, batch: Batch) -> Array:
        """A view of the worst ones against the columns of u."""
        game = self.model.minimizer
        self._posed(x, t, batch).control[:, : len(x)] = u
        game.respond(batch)
        return batch.disturbance[:, : len(x)]

    def at_one(self, x: Array, t: float) -> Array:
        """The control at the one row of x, with nothing allocated but the answer."""
        try:
            batch = self._threads.batch
        except AttributeError:
            batch = self._threads.batch = self.batch(1)
        return self.controls(x, t, batch)[:, 0].copy()

    def motion(self, x: Array, t: float) -> Array:
        """Rows of the controls, then of the closed loop's flow, for the rows of x."""
        result = np.empty((len(self.model.controls) + self.model.dimension, len(x)))
        for span in spans(0, len(x), self.model.minimizer.batch_size):
            batch = self._posed(x[span], t, self.batch(span.stop - span.start))
            self.model.minimizer(batch)
            result[:, span] = np.vstack([batch.control, batch.flow])
        return result
