"""What tells one problem from another, for files that must belong to theirs.

Equal tapes are the same function. Where they differ, or one is missing, the values are compared all
over the grid: so any change that a node sees is noticed, and a new spelling is not one. A function
with no tape is remembered by weighted sums of those values, a few for each stretch of nodes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bellmin.feedback.outline import Outline
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import spans
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.model.functions import (
    Functions,
    FunctionSet,
    UserFunction,
    extra_count,
    extra_points,
)
from bellmin.model.sequences import recurrence_steps
from bellmin.model.signatures import EXTRAS, SHAPES, usual_arguments
from bellmin.model.statement import Statement
from bellmin.model.tapes.tape import TapedFunction, stored_tape
from bellmin.storage.signature import plain_data, same_signature, signature

Identity = dict[str, Any]
# Each node is visited with several controls, all different. The last two visits are off the node.
_VISITS, _MOST_VISITS, _FEWEST_POINTS = 8, 64, 20_000
_STRETCHES, _SHORTEST, _AT_ONCE = 64, 512, 2**15  # how many sums are kept; nodes in one; in a call
_REGIONS = ("target", "obstacle", "terminal_set", "reach", "avoid", "start")
_ROUNDING, _NOISE = 1e-11, 1e-13  # of a value, and of the largest nearby


def _values(
    function: UserFunction, problem: Statement, grid: Grid, nodes: slice
) -> Iterator[Array]:
    """Rows of a weight and then the components, at the points that belong to these nodes."""
    controls, d = problem.controls, grid.dimension
    visits = max(_VISITS, min(_FEWEST_POINTS // grid.total, _MOST_VISITS))
    if isinstance(controls, Finite):
        visits = max(visits, min(len(controls.points), _MOST_VISITS) + 2)
    steps = recurrence_steps(d + len(controls) + 1)[:, None]
    more = np.sqrt(2.5 + 3 * np.arange(extra_count(problem)))[:, None] * np.pi
    for part in spans(nodes.start, nodes.stop, _AT_ONCE):
        index = np.arange(part.start, part.stop)
        at_nodes = np.array(list(map(np.take, grid.axes, np.unravel_index(index, grid.nodes))))
        for visit in range(0 if function.takes_controls or function.extras else visits - 3, visits):
            unit, x = (0.5 + steps * (index * visits + visit + 1)) % 1, at_nodes
            if visit >= visits - 2:
                x = np.clip(x.T + (unit[:d].T - 0.5) * grid.spacing, grid.lower, grid.upper).T
            if isinstance(controls, Finite):
                unit[d] = ((index + visit) % len(controls.points) + 0.5) / len(controls.points)
            groups = [x, *[controls.from_cube(unit[d:-1])] * function.takes_controls]
            groups += extra_points(
                problem, function.extras, (more * (index * visits + visit + 1)) % 1
            )
            found = function(*groups)
            if function.label in _REGIONS and function.returns_booleans:
                found = [1 - 2 * found[0]]
            yield np.nan_to_num(np.broadcast_arrays(1 + unit[-1], *found), posinf=-math.pi)


def _stretches(grid: Grid) -> list[slice]:
    return spans(0, grid.total, max(_SHORTEST, -(-grid.total // _STRETCHES)))


def _sums(function: UserFunction, problem: Statement, grid: Grid, ranks: Ranks) -> Array:
    """For each stretch and component: the weighted sum, and that of the absolute values."""
    stretches = _stretches(grid)
    sums = np.zeros((len(stretches), 2, function.size))
    for k in range(ranks.rank, len(stretches), ranks.size):
        for rows in _values(function, problem, grid, stretches[k]):
            sums[k] += (rows[1:] * rows[0]).sum(axis=1), (np.abs(rows[1:]) * rows[0]).sum(axis=1)
    return np.sum(ranks.gather(sums), axis=0)


def _each(functions: FunctionSet) -> dict[str, UserFunction]:
    """The obstacle comes first, since it excuses the others."""
    labels = sorted(functions.LABELS, key=lambda label: label != "obstacle")
    return {key: getattr(functions, key) for key in labels if getattr(functions, key) is not None}


def identity(functions: FunctionSet, nodes: Sequence[int], ranks: Ranks) -> Identity:
    problem, each = functions.problem, _each(functions)
    grid = Grid(problem.states, nodes)
    arrays = {key: vars(problem).get(key) for key in ("target", "noise")}
    return {
        "plain": plain_data(problem),
        "nodes": list(nodes),
        "given": list(functions.given()),
        "arrays": {k: v.tolist() for k, v in arrays.items() if isinstance(v, np.ndarray)},
        "tapes": {key: f.tape.entry() for key, f in each.items() if f.tape},
        "extras": {key: list(f.extras) for key, f in each.items() if f.extras},
        "grid_sums": {
            k: _sums(f, problem, grid, ranks).tolist() for k, f in each.items() if not f.tape
        },
    }


def stored_functions(stored: Identity, problem: Statement | Outline) -> dict[str, TapedFunction]:
    """The tapes of a file, each checked before anything runs it."""
    found, states = {}, len(problem.states)
    sizes = {"x": states, "u": len(problem.controls), "d": len(problem.disturbances or ()), "t": 1}
    for label, entry in dict(stored.get("tapes", {})).items():
        extras = tuple(name for name in EXTRAS if name in stored.get("extras", {}).get(label, ()))
        inputs, listed = sum(sizes[k] for k in (*usual_arguments(label), *extras)), SHAPES[label][1]
        found[label] = TapedFunction(
            stored_tape(entry, inputs, states if listed else 1), states, listed, extras
        )
    return found


def is_of(stored: Identity, functions: FunctionSet, ranks: Ranks) -> bool:
    """Whether a stored identity, or a signature of format 1, is this problem's."""
    problem = functions.problem
    if "tapes" not in stored:
        if not isinstance(functions, Functions) or functions.is_timed:
            return False
        return same_signature(stored, signature(functions))
    if stored["plain"] != plain_data(problem):
        return False
    tapes = stored_functions(stored, problem)
    differing = [
        f for key, f in _each(functions).items() if key not in tapes or f.portable != tapes[key]
    ]
    grid = Grid(problem.states, stored["nodes"])
    for function in differing:
        if function.label in tapes:
            other = UserFunction(tapes[function.label], function.label, problem, function.excused)
            same = all(
                _agree(*pair)
                for nodes in _stretches(grid)[ranks.rank :: ranks.size]
                for pair in zip(
                    *(_values(f, problem, grid, nodes) for f in (function, other)), strict=True
                )
            )
        else:
            old, new = (
                np.array(stored["grid_sums"][function.label]),
                _sums(function, problem, grid, ranks),
            )
            same = old.shape == new.shape and (np.abs(old - new) <= _ROUNDING * old[:, 1:]).all()
        if not ranks.all(bool(same)):
            return False
    return True


def _agree(one: Array, other: Array) -> bool:
    size = np.abs(one)
    return bool(
        (np.abs(one - other) <= _ROUNDING * size + _NOISE * size.max(1, keepdims=True)).all()
    )
