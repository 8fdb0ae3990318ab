"""The local problem, which every minimiser solves for a batch of states at once:

    minimise over u in U    sum_i (a_i f_i^+ + b_i f_i^-) + l,

where a_i and b_i are the slopes of the value ahead of and behind the state, f^+ = max(f, 0) and
f^- = max(-f, 0). In the structured case

    f = g + B u,    l = c + q.u + u'Ru / 2 + gamma.|u|.

Each coefficient is one row of `Batch.coefficients`. A matrix of `slots` says which:

    [ B      g ]    d rows
    [ R      q ]    m rows
    [ gamma  c ]    1 row

Slot 0 is the coefficient that is zero everywhere, and equal coefficients share a slot.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bellmin.compiler.kernel import Domain
from bellmin.minimizers.closed import (
    ClosedForm,
    Slots,
    evaluating_kernel,
    solving_kernel,
)
from bellmin.model.arrays import Array

_ANY_COUNT = Domain((2**62,))  # A batch's arrays alone limit its problems.


class Batch:
    """Space for `capacity` local problems, of which the first `count` are in use."""

    def __init__(self, states: int, controls: int, slots: int, capacity: int) -> None:
        self.count = capacity
        self.slopes = np.zeros((2 * states, capacity))  # a_0, b_0, a_1, b_1, ...
        self.coefficients = np.zeros((slots, capacity))
        self.control = np.zeros((controls, capacity))  # on entry, the warm start
        self.flow = np.zeros((states, capacity))
        self.cost = np.zeros(capacity)
        self.iterations = np.zeros(capacity, dtype=np.int64)  # negative: did not settle
        self.states = self.flow  # set by the caller for a minimiser that reads them
        self.inner: Any = None  # the batches of a minimiser that is made of others
        self.curvatures = self.covariance = self.flow[:0]  # see `curved`
        # The rest is for games (see `games.split`), and otherwise has no rows.
        self.viscosity = self.disturbance = self.memory = self.flow[:0]
        self.limits = self.cost[:0]  # those of the last `InClosedForm`, among its arguments
        self.leader_holds = False  # one player keeps the choice that `control` or `memory` has

    def speeds(self) -> Array:
        """The speed along each axis, in both directions together."""
        found = np.abs(self.flow[:, : self.count])
        return found + 2 * self.viscosity[:, : self.count] if len(self.viscosity) else found

    def towards(self, side: int) -> Array:
        """The speed to one side."""
        found = np.maximum((1 - side % 2 * 2) * self.flow[side // 2, : self.count], 0)
        return found + self.viscosity[side // 2, : self.count] if len(self.viscosity) else found


class Minimizer:
    """An algorithm for the local problem."""

    name = ""
    batch_size = 2048  # small enough that Ctrl-C is soon heard
    is_quick = False  # a closed form, at about ten nanoseconds a state
    warm_starts = False
    reads_states = False  # it evaluates the functions at `batch.states`, and has no tables
    calls_functions = False  # it does so in Python, and so from one thread
    is_search = False
    is_game = False
    remembers = 0  # rows of `batch.memory` that a method keeps from one evaluation to the next

    closed_form: ClosedForm | None = None
    limits: Array  # the numbers that describe the control set to that

    def __init__(self, slots: Array) -> None:
        self.slots = slots

    @functools.cached_property
    def pattern(self) -> Slots:
        return tuple(map(tuple, self.slots.tolist()))

    @property
    def counts_iterations(self) -> bool:
        """Whether it fills `batch.iterations`."""
        return self.warm_starts

    def equip(self, batch: Batch) -> Batch:
        """Give a new batch whatever else this minimiser needs in it."""
        return batch

    def minimize(self, batch: Batch) -> None:
        """Fill `batch.control`."""
        raise NotImplementedError

    def respond(self, batch: Batch) -> None:
        """In a game, fill `batch.disturbance` with the worst one against `batch.control`."""
        raise NotImplementedError

    def __call__(self, batch: Batch) -> None:
        """Fill `batch.control`, and `batch.flow` and `batch.cost` at that control."""
        self.minimize(batch)
        evaluating_kernel(self.pattern)(_ANY_COUNT, vars(batch), slice(0, batch.count))


class InClosedForm(Minimizer):
    batch_size = 16384
    is_quick = True

    def __init__(self, slots: Array, formula: Any, limits: Sequence[float]) -> None:
        super().__init__(slots)
        self.limits = np.array(limits, float)
        self.closed_form = ClosedForm(formula, self.pattern, len(limits))

    def minimize(self, batch: Batch) -> None:
        batch.limits, kernel = self.limits, solving_kernel(self.closed_form, len(batch.flow))
        kernel(_ANY_COUNT, vars(batch), slice(0, batch.count))

    __call__ = minimize


def hamiltonian(slopes: Array, flow: Sequence[Array], cost: Array) -> Array:
    """The objective of the local problem, for arrays that broadcast."""
    for i, f in enumerate(flow):
        cost = cost + np.where(f > 0, slopes[2 * i], -slopes[2 * i + 1]) * f
    return cost
