"""Markov states, which jump from value i to value j at the rate q_ij.

That adds the sum over j of q_ij (V_j - V_i) to the Hamiltonian: a link of the chain for each jump.
In a run they are held over a step, and end it as the matrix exp(q dt) says. With a period,
they jump at its end, by their probabilities.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import COUNT, STRIDE, Grid, index_along
from bellmin.model.arrays import Array
from bellmin.model.axes import Markov, markov_axes
from bellmin.model.functions import Functions
from bellmin.scheme.evaluation import Scratch
from bellmin.scheme.operator import Operator
from bellmin.terms.term import RunStep, Setting, Term

# A run's step has at most so many on average, since each comes half a step late.
JUMPS_PER_STEP = 0.05


class Links(NamedTuple):
    """A row for each link: its axis; and from each index there, how far it goes and how often."""

    axes: Array
    steps: Array
    rates: Array


def links_of(states: Mapping[int, Markov]) -> Links:
    matrices = {i: np.array(axis.rates) for i, axis in states.items()}
    rows = [(i, k) for i, each in matrices.items() for k in range((each > 0).sum(axis=1).max())]
    shape = len(rows), max(map(len, matrices.values()), default=0)
    steps, rates = np.zeros(shape, np.int64), np.zeros(shape)
    for row, (i, k) in enumerate(rows):
        ends, starts = np.argsort(-matrices[i], axis=1)[:, k], np.arange(len(matrices[i]))
        steps[row, starts], rates[row, starts] = ends - starts, matrices[i][starts, ends]
    return Links(np.array([i for i, _ in rows]), steps, rates)


@dataclass
class MarkovJumps(Term):
    states: Mapping[int, Markov]
    draws: int = 0
    links: int = 0
    jumps: int = 0
    table: Links | None = None

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        states = markov_axes(functions.problem.states)
        return cls(states, len(states)) if states else None

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        count = len((table := links_of(self.states)).axes)
        placed = replace(self, links=count, jumps=count, table=table)
        return operator.with_term(placed) if count else operator

    def add(self, operator: Operator, values: Array, scratch: Scratch, span: slice) -> None:
        assert self.table is not None
        at, links = (span.start, scratch.batch.count), (scratch.link_steps, scratch.link_rates)
        _write_links(operator.grid.geometry, *self.table, *at, *links)

    @property
    def description(self) -> str:
        return "a Markov state"

    def fastest(self, grid: Grid) -> float:
        return sum(float(axis.leaving.max()) for axis in self.states.values())

    def after(self, step: RunStep) -> None:
        if step.draws is not None:
            for (i, axis), draws in zip(self.states.items(), step.draws, strict=True):
                step.x[i] = _landing(axis, step.x[i], draws, step.dt)

    def luck(self, value: Callable[[Array], Array], step: RunStep, kicks: Array) -> Array:
        """The value where each Markov state lands, less its mean."""
        assert step.draws is not None
        found = np.zeros(step.x.shape[1])
        for (i, axis), draws in zip(self.states.items(), step.draws, strict=True):
            others = np.repeat(step.x[:, None], len(axis.values), 1)
            others[i] = np.arange(len(axis.values))[:, None]
            values = np.nan_to_num(value(others), posinf=0.0)
            landed = values[_landing(axis, step.x[i], draws, step.dt), np.arange(len(draws))]
            found += landed - (_chances(axis, step.x[i], step.dt) * values).sum(axis=0)
        return found

    def steps_per_time(self, grid: Grid, x: Array, may_stop: bool) -> float:
        rates = (axis.leaving.max() for axis in self.states.values() if axis.rates)
        return float(max(rates, default=0.0)) / JUMPS_PER_STEP


@loop
def _write_links(
    geometry: Array,
    axes: Array,
    moves: Array,
    often: Array,
    start: int,
    count: int,
    steps: Array,
    rates: Array,
) -> None:
    """Write a batch's first links. `steps` are changes of the node's number."""
    for row, axis in enumerate(axes):
        stride = geometry[STRIDE, axis]
        index, left = index_along(geometry, axis, start), stride - start % stride
        for n in range(count):
            steps[row, n], rates[row, n] = moves[row, index] * stride, often[row, index]
            left -= 1
            if left == 0:
                index, left = index + 1 if index + 1 < geometry[COUNT, axis] else 0, stride


@functools.lru_cache(64)
def _transitions(axis: Markov, dt: float) -> Array:
    from scipy.linalg import expm

    if axis.probabilities is not None:
        return np.array(axis.probabilities)
    rates = axis.moves
    return expm((rates - np.diag(rates.sum(axis=1))) * dt).clip(0)


def _chances(axis: Markov, index: Array, dt: float) -> Array:
    """The chance of each value after the step, as columns."""
    return _transitions(axis, float(f"{dt:.9g}"))[np.rint(index).astype(int)].T


def _landing(axis: Markov, index: Array, draws: Array, dt: float) -> Array:
    """The index after the step, from standard normal draws."""
    from scipy.special import ndtr

    return (_chances(axis, index, dt).cumsum(axis=0)[:-1] < ndtr(draws)).sum(axis=0)


def over_reachable(grid: Grid, nodal: Array) -> Array:
    """At each node, the largest entry among the nodes that its Markov states can come to."""
    for i, axis in markov_axes(grid.states).items():
        reaches = (np.array(axis.rates) > 0) | np.eye(grid.nodes[i], dtype=bool)
        for _ in range(grid.nodes[i].bit_length()):
            reaches = reaches @ reaches
        along = np.moveaxis(nodal.reshape(grid.shape), i, 0)
        nodal = np.stack([along[row].max(axis=0) for row in reaches], i).ravel()
    return nodal
