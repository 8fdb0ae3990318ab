"""A problem as the scheme's kernels see it: a form, which is compiled, and its numbers.

The functions become tapes of the state, the players' inputs, the shocks and the time. A region's
function is at most 0 inside it, also if the user's gives True there.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import greater, where
from bellmin.compiler.node import Node
from bellmin.compiler.structure import Structure, arguments_for, split
from bellmin.grid.formulas import Axes, numbers_of_grid
from bellmin.grid.grid import Grid
from bellmin.methods.semi_lagrangian.chance import Chance, numbers_of_chance
from bellmin.minimizers.lattice.search import Inputs
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet
from bellmin.model.functions import Functions
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.user_function import UserFunction, general_points

_PROBES = 64  # The cost is tried for corners at so many points.
_UNDEFINED = 1e6  # A constraint is held within so many times its usual size.
_NO_CHANCE = Chance()


class System(NamedTuple):
    """`motion` gives the flow, or if it `is_staged` the next state, and then the cost.

    `constraint` and `discount` take the same arguments. The others take the state and the time.
    """

    axes: Axes
    controls: Inputs
    opponent: Inputs | None
    motion: Structure
    terminal_cost: Structure
    target: Structure | None = None
    obstacle: Structure | None = None
    terminal_set: Structure | None = None
    stopping_cost: Structure | None = None
    has_point: bool = False  # whether the whole target is one point
    pays_to_arrive: bool = False
    constraint: Structure | None = None  # each component in units of its usual size
    chance: Chance = _NO_CHANCE
    has_period: bool = False
    is_staged: bool = False
    discount: Structure | None = None  # the excess of one that varies

    @property
    def is_strict(self) -> bool:
        """Whether its steps are the problem's own, or its controls must meet a constraint.

        Its searches are then thorough, and in double precision.
        """
        return self.has_period or self.constraint is not None

    @property
    def replies(self) -> int:
        """How many inputs the opponent has."""
        return len(self.opponent.corners) if self.opponent else 0

    @property
    def no_limits(self) -> list[Any]:
        return [-_UNDEFINED] * len(self.constraint.outputs) if self.constraint else []

    def limits_at(self, node: Node, at: Sequence[Any]) -> list[Any]:
        """The constraint's components. One that is undefined is broken."""
        found = self.constraint.traced(node, at, "constraint") if self.constraint else []
        return [where(each < _UNDEFINED, greater(each, -_UNDEFINED), _UNDEFINED) for each in found]

    def at(self, node: Node, label: str, x: Sequence[Any], t: Any) -> Any:
        """One of the functions of the state and the time, at the nearest state on the grid."""
        found = getattr(self, label).traced(node, [*self.axes.on_grid(node, x), t], label)[0]
        return node.narrowed(found)


def _level(function: UserFunction, recorder: Recorder, x: Sequence[Any], t: Any) -> Any:
    (found,) = function.recorded(recorder, x, t=t)
    return 1 - 2 * found if function.returns_booleans else found


def _balls(grid: Grid, points: Array, radius: float, x: Sequence[Any]) -> Any:
    """The function of the balls that stand in for points. The radius is in cells."""
    found = []
    for point in points:
        square, widths = 0.0, grid.widths(point)
        for i, period in enumerate(grid.upper - grid.lower):
            offset = x[i] - point[i]
            offset = offset - period * np.rint(offset / period) if grid.periodic[i] else offset
            square = square + (offset * (1 / widths[i])) ** 2
        found.append(np.sqrt(square) - radius)
    return functools.reduce(np.minimum, found)


def _corners(functions: Functions, inputs: ControlSet, player: int) -> tuple[bool, ...]:
    """At a corner, the second difference about 0 shrinks as its step does, not as the square."""
    x, u = general_points(functions.problem, _PROBES)
    opposed = functions.problem.disturbances
    both = [u] + ([] if opposed is None else [opposed.idle[:, None].repeat(_PROBES, 1)])
    found = []
    for j, (lo, hi) in enumerate(zip(inputs.lower, inputs.upper, strict=True)):
        moved = [[*each[:, None]] for each in both]
        moved[player][j] = min(-lo, hi) * np.array([[0], [-1e-3], [1e-3], [-1e-4], [1e-4]])
        groups = functions.cost.groups(x[:, None], *moved, t=functions.cost.time)
        cost = np.broadcast_to(functions.cost.unchecked(groups)[0], (5, _PROBES))
        with np.errstate(invalid="ignore"):
            wide, narrow = (cost[k] + cost[k + 1] - 2 * cost[0] for k in (1, 3))
            found.append(
                bool(lo < 0 < hi and (narrow > 0.03 * abs(wide) + 1e-12 * abs(cost[0])).any())
            )
    return tuple(found)


def system_of(
    functions: Functions, grid: Grid, points: Array, radius: float
) -> tuple[System, dict[Any, Any]]:
    """The form, and its numbers. A ball of so many cells stands in for each row of `points`."""
    d = grid.dimension
    controls = functions.problem.controls
    opposed = functions.problem.disturbances
    problem, chance = functions.problem, Chance.of(functions.problem)
    m, given = len(controls), numbers_of_grid(grid) | numbers_of_chance(problem)
    played, has_period = m + len(opposed or ()), problem.period is not None

    def taped(label: str, inputs: int, body: Callable[..., Sequence[Any]]) -> Structure:
        recorder = Recorder(d + inputs + 1)
        *z, t = symbols(recorder, range(recorder.inputs))
        found = [step_of(recorder, part) for part in body(recorder, z[:d], z[d:], t)]
        structure, numbers = split(recorder.tape(found))
        given.update(arguments_for(np.append(numbers, 0.0), label))
        return structure

    def of_inputs(label: str, parts: Sequence[UserFunction], scales: Any = 1.0) -> Structure:
        def body(recorder: Recorder, x: Any, z: Any, t: Any) -> list[Any]:
            found = [f.recorded(recorder, x, z[:m], z[m:played], t=t, w=z[played:]) for f in parts]
            rows = [row for each in found for row in each]
            return [a / b for a, b in zip(rows, np.broadcast_to(scales, len(rows)), strict=True)]

        return taped(label, played + chance.shocks, body)

    def of_state(label: str, function: UserFunction, read: Any = _level) -> Structure:
        return taped(label, 0, lambda recorder, x, _, t: [read(function, recorder, x, t)])

    def price(function: UserFunction, recorder: Recorder, x: Any, t: Any) -> Any:
        return function.recorded(recorder, x, t=t)[0]

    def with_balls(recorder: Recorder, x: Any, _: Any, t: Any) -> list[Any]:
        found = _balls(grid, points, radius, x)
        return [
            np.minimum(found, _level(functions.target, recorder, x, t))
            if functions.target
            else found
        ]

    regions: Mapping[str, UserFunction | None] = {
        "target": functions.target,
        "obstacle": functions.excuse,
        "terminal_set": functions.terminal_set,
    }
    others: dict[str, Any] = {
        label: of_state(label, each) for label, each in regions.items() if each
    }
    if len(points):
        others["target"] = taped("target", 0, with_balls)
    if functions.stopping_cost is not None:
        others["stopping_cost"] = of_state("stopping_cost", functions.stopping_cost, price)
    if has_point := bool(len(points)) and functions.target is None:
        given |= {"point": points[0].copy(), "per_radius": 1 / (radius * grid.widths(points[0]))}
    if functions.constraint is not None:
        scales = functions.constraint_scales
        others["constraint"] = of_inputs("constraint", [functions.constraint], scales)
    if functions.discount is not None:
        others["discount"] = of_inputs("discount", [functions.discount])
    system = System(
        Axes.of(grid),
        Inputs.of("controls", controls, _corners(functions, controls, 0), has_period),
        Inputs.of("opponent", opposed, (False,) * len(opposed), False) if opposed else None,
        of_inputs("motion", [functions.transition or functions.dynamics, functions.cost]),
        of_state("terminal_cost", functions.terminal_cost, price),
        **others,
        has_point=has_point,
        pays_to_arrive=functions.pays_to_end and functions.target is not None,
        chance=chance,
        has_period=has_period,
        is_staged=functions.transition is not None,
    )
    return system, given
