"""The best choice of a jump: the u at which cost(x, u) + V(to(x, u)) is least.

It is found by the search of long steps, among the choices that land on the grid. The values are
read in single precision, which is enough to pick u. What that choice is worth is found elsewhere.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import greater, where
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.machine_code import VECTOR_BYTES
from bellmin.compiler.node import Node
from bellmin.compiler.structure import Structure, arguments_for, split
from bellmin.grid.formulas import Axes, numbers_of_grid
from bellmin.grid.grid import PERIODIC, Grid
from bellmin.grid.threads import Team, spans
from bellmin.minimizers.lattice.search import Inputs, Trial, best_of, numbers_for
from bellmin.model.arrays import Array
from bellmin.model.jump_functions import JumpFunctions
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.scheme.records import Layout, read, sides_of, table_kernel

SLACK = 1e-9  # Rounding may carry a landing so many cells past an edge.
_LANES, _BATCH = VECTOR_BYTES // 8, 2048
_LATTICES = (13, 7, 3)  # The points an axis, for two choices and more.


class _Form(NamedTuple):
    axes: Axes
    choices: Inputs
    motion: Structure  # from the state, the choice and the time, to the landing and the cost


@functools.lru_cache(64)
def _kernel(form: _Form) -> Kernel:
    axes, d = form.axes, len(form.axes.edges)

    def formula(node: Node) -> None:
        x = [node.read("states", row=i) for i in range(d)]

        def objective(u: list[Any]) -> Trial:
            *y, cost = form.motion.traced(node, [*x, *u, node.number("time")], "motion")
            cells, beyond = [axes.cells(node, i, part) for i, part in enumerate(y)], -1.0
            for i, count in enumerate(axes.counts(node)):
                if i in axes.ranged and axes.edges[i] != PERIODIC:
                    beyond = greater(beyond, greater(-cells[i], cells[i] - (count - 1)) - SLACK)
            value = node.number("price") * cost + read(node, axes, Layout(d), cells).value
            is_defined = abs(sum(cells, cost)) < np.inf
            return Trial(where(is_defined, beyond, np.inf), -1.0, where(is_defined, value, np.inf))

        best = best_of(node, form.choices, objective, Trial(0.0, 0.0, 0.0))
        node.write_rows("out", best.inputs)

    return Kernel(formula, 1, quick=True)


def table_of(grid: Grid, values: Array, team: Team) -> Array:
    """The records that a search reads. An infinite value becomes one that is far too high."""
    layout, (lowest, highest) = Layout(grid.dimension), grid.finite_range(values)
    table = np.empty(grid.size * layout.width, np.float32)
    given = {"values": values - lowest, "unknown": 1e6 * (highest - lowest or 1.0), "table": table}
    given |= sides_of(Axes.of(grid), grid.nodes)
    grid.run(table_kernel(grid.dimension, layout, False), given, team)
    return table


class Chooser:
    """For one jump that has choices, on one grid."""

    def __init__(self, jump: JumpFunctions, grid: Grid) -> None:
        assert jump.choices is not None
        self._count, d = len(jump.choices), grid.dimension
        recorder = Recorder(d + self._count + 1)
        *z, t = symbols(recorder, range(recorder.inputs))
        rows = [
            row for f in (jump.to, jump.cost) for row in f.recorded(recorder, z[:d], z[d:], t=t)
        ]
        motion, numbers = split(recorder.tape([step_of(recorder, row) for row in rows]))
        choices = Inputs.of("choices", jump.choices, (False,) * self._count, True)
        self._kernel = _kernel(_Form(Axes.of(grid), choices, motion))
        # The search's own error must fall with the spacing, or no comparison of grids would see it.
        most = grid.fineness
        effort = (max(2 * math.isqrt(most) + 1, 17), *_LATTICES), most.bit_length() + 4
        self._given = numbers_of_grid(grid) | arguments_for(np.append(numbers, 0.0), "motion")
        self._given |= numbers_for("choices", jump.choices, *effort, 1 + choices.looks_twice)

    def __call__(self, x: Array, t: float, table: Array, team: Team, price: float = 1.0) -> Array:
        """For columns of states. The jump's own cost counts `price` times."""
        states = np.pad(x, [(0, 0), (0, max(_LANES - x.shape[1], 0))], "edge")
        out, count = np.empty((self._count, states.shape[1])), states.shape[1]
        given = self._given | {"states": np.ascontiguousarray(states), "table": table, "out": out}
        given |= {"time": t, "price": price}
        team.map(
            lambda span, _: self._kernel(Domain((count,)), given, span), spans(0, count, _BATCH)
        )
        return out[:, : x.shape[1]]
