"""What chance may do in one period: a shock, and the next value of each Markov state.

Every combination of those is an outcome. Bellman's step takes the mean of the value over them, and
must keep clear of a crash in each one that can happen.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bellmin.compiler.node import Node
from bellmin.model.axes import markov_axes
from bellmin.model.controls import combinations
from bellmin.model.statement import Statement

State = TypeVar("State")


class Draw(NamedTuple):
    probability: Any
    shocks: list[Any]
    indices: Mapping[int, Any]  # of each Markov state's next value, by its axis


class Chance(NamedTuple):
    """The form of the outcomes. Their numbers are the arguments that `numbers_of_chance` gives."""

    shocks: int = 0
    markov: tuple[int, ...] = ()  # the axes

    @classmethod
    def of(cls, problem: Statement) -> "Chance":
        return cls(len(problem.shocks or ()), tuple(markov_axes(problem.states)))

    @property
    def plays_a_part(self) -> bool:
        return bool(self.shocks or self.markov)

    def folded(
        self, node: Node, x: Sequence[Any], first: State, add: Callable[[State, Draw], State]
    ) -> State:
        """`state = add(state, draw)` for each outcome that can happen at the state x."""
        if not self.plays_a_part:
            return add(first, Draw(1.0, [], {}))
        width = 1 + self.shocks + len(self.markov)

        def body(k: Any, state: State) -> State:
            probability, *row = (node.entry("outcomes", k * width + j) for j in range(width))
            indices = dict(zip(self.markov, row[self.shocks :], strict=True))
            for i, index in indices.items():
                place = np.rint(x[i]) * node.number(("values of", i)) + index
                probability = probability * node.fetch(("probabilities", i), place, float)
            draw = Draw(probability, row[: self.shocks], indices)
            return node.seldom(probability > 0, add(state, draw), state)

        return node.repeat(node.number("outcome_count"), first, body)


def count_of_outcomes(problem: Statement) -> int:
    return int(numbers_of_chance(problem)["outcome_count"])


def numbers_of_chance(problem: Statement) -> dict[Any, Any]:
    shocks, chains = problem.shocks, markov_axes(problem.states)
    first = np.ones((1, 1))
    if shocks is not None:
        first = np.vstack([shocks.probabilities[shocks.probabilities > 0], shocks.possible])
    table = combinations([first, *(np.arange(axis.hi + 1)[None] for axis in chains.values())])
    found: dict[Any, Any] = {"outcomes": table.T.ravel(), "outcome_count": table.shape[1]}
    for i, axis in chains.items():
        found["values of", i] = len(axis.values)
        found["probabilities", i] = np.ravel(axis.probabilities or ())
    return found
