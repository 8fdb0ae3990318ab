"""What the terms of all jumps share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.grid.grid import WINDOW
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.jump_functions import JumpFunctions
from bellmin.model.user_function import named_point
from bellmin.scheme.evaluation import Scratch
from bellmin.scheme.operator import Operator
from bellmin.terms.jumps.landings import Landings, NodalJumps, past_edges
from bellmin.terms.term import Term


@dataclass
class JumpTerm(Term):
    functions: Functions
    own: tuple[JumpFunctions, ...]

    @property
    def description(self) -> str:
        return f"a {self.own[0].kind} jump"

    def bounds(self, floor: float, ceiling: float) -> tuple[float, float]:
        """Only a cost that is a number can vouch for either."""
        costs = list(map(_number, self.own))
        return (
            floor if all(cost >= 0 for cost in costs) else -math.inf,
            ceiling if all(cost <= 0 for cost in costs) else math.inf,
        )

    def check_landed(self, nodal: NodalJumps, name: str, found: Landings, happens: Array) -> None:
        """Refuse a jump that cannot be helped, where it has no finite worth."""
        for node in np.flatnonzero(happens & np.isinf(found.cost))[:1]:
            x = self.functions.stated.values(nodal.states[:, node])
            raise ProblemError(
                f"From ({named_point(nodal.grid.names, x)}), {name} lands beyond a wall or on an "
                "infeasible state, or is not defined. The controller cannot refuse it, so keep it "
                "clear in its own formula, as with np.clip."
            )

    def write_links(
        self, operator: Operator, found: Sequence[tuple[Array, Array, Array]], scratch: Scratch
    ) -> None:
        """Add a batch's `Landings.links`, in this term's own rows. With none, those are cleared."""
        parts, count = operator.terms.parts, scratch.batch.count
        row = sum(part.jumps for part in parts[: [each is self for each in parts].index(True)])
        scratch.link_rates[row : row + self.jumps, :count] = 0.0
        scratch.link_steps[row : row + self.jumps, :count] = 0
        for steps, rates, paid in found:
            own, row = slice(row, row + len(steps)), row + len(steps)
            scratch.link_steps[own, :count], scratch.link_rates[own, :count] = steps, rates
            scratch.batch.cost[:count] += paid


def _number(jump: JumpFunctions) -> float:
    """Its cost; NaN unless that is the same everywhere."""
    tape = jump.cost.tape
    step = tape.steps[tape.outputs[0]] if tape else ("",)
    return step[1] if step[0] == "constant" else math.nan


def axis_left(nodal: NodalJumps, found: Landings, unknown: Array) -> int:
    """The axis along which most of these jumps meet a window's edge."""
    past = past_edges(nodal.grid, found.cells[:, unknown > 0], WINDOW)
    return int(np.bincount(past.argmax(axis=0), minlength=1).argmax())
