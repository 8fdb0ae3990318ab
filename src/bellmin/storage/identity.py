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
from bellmin.model.functions import Functions, FunctionSet
from bellmin.model.nested import choices_for, seen_by
from bellmin.model.sequences import recurrence_steps
from bellmin.model.signatures import EXTRAS, RATES_OF, role_of, shape_of
from bellmin.model.statement import Statement
from bellmin.model.tapes.table import MissingTable, Table
from bellmin.model.tapes.tape import TapedFunction, stored_tape
from bellmin.model.tolerances import CANCELLATION
from bellmin.model.user_function import UserFunction, extra_count, extra_points
from bellmin.storage.signature import plain_data, same_signature, signature

Identity = dict[str, Any]
# Each node is visited with several controls, all different. The last two visits are off the node.
_VISITS, _MOST_VISITS, _FEWEST_POINTS = 8, 64, 20_000
# The nodes are summed in so many stretches, each of at least so many.
_STRETCHES, _SHORTEST = 64, 512
_AT_ONCE = 2**15  # A call takes up to so many nodes.
_REGIONS = ("target", "obstacle", "terminal_set", "reach", "avoid", "start")
_MISFIT = 1e-11  # Two sums agree if they differ by less than this share.


def _values(
    function: UserFunction, problem: Statement, grid: Grid, nodes: slice
) -> Iterator[Array]:
    """Rows of a weight and then the components, at the points that belong to these nodes."""
    controls, d = function.controls, grid.dimension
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


def _tapes_entry(functions: dict[str, UserFunction]) -> Identity:
    return {
        "tapes": {key: f.tape.entry() for key, f in functions.items() if f.tape},
        "extras": {key: list(f.extras) for key, f in functions.items() if f.extras},
    }


def tables_of(functions: FunctionSet) -> list[Table]:
    """The data of its maps, each once."""
    tapes = (f.tape for f in (*functions.each().values(), *functions.given().values()) if f.tape)
    return list(dict.fromkeys(table for tape in tapes for table in tape.tables))


def identity(functions: FunctionSet, nodes: Sequence[int], ranks: Ranks) -> Identity:
    problem, each, given = functions.problem, functions.each(), functions.given()
    grid = Grid(problem.states, nodes)
    is_as_stated = all(each.get(key) is function for key, function in given.items())
    arrays = {key: vars(problem).get(key) for key in ("target", "noise")}
    return {
        "plain": plain_data(functions.original),
        "nodes": list(nodes),
        "given": list(given),
        "arrays": {k: v.tolist() for k, v in arrays.items() if isinstance(v, np.ndarray)},
        **_tapes_entry(each),
        **({} if is_as_stated else {"stated": _tapes_entry(given)}),
        "grid_sums": {
            k: _sums(f, problem, grid, ranks).tolist() for k, f in each.items() if not f.tape
        },
    }


def stored_functions(
    stored: Identity, problem: Statement | Outline, controls: int, tables: Sequence[Table]
) -> dict[str, TapedFunction]:
    """The tapes of a file, each checked before anything runs it."""
    found, states = {}, len(problem.states)
    sizes = {"x": states, "u": controls, "d": len(problem.disturbances or ()), "t": 1}
    sizes["w"] = len(problem.shocks or ())
    for key, entry in dict(stored.get("tapes", {})).items():
        extras = tuple(name for name in EXTRAS if name in stored.get("extras", {}).get(key, ()))
        usual, listed = shape_of("controls" if key == "user_controls" else key)
        columns = max(len(entry["outputs"]) // states, 1) if key == "noise" else 1
        outputs = controls if key == "user_controls" else states * columns if listed else 1
        outputs = max(len(entry["outputs"]), 1) if key == "constraint" else outputs
        if role_of(key) == "rates":
            outputs = len(problem.states[key.removeprefix(RATES_OF)].values) ** 2  # type: ignore
        own = sizes | {"u": len(choices)} if (choices := choices_for(problem, key)) else sizes
        tape = stored_tape(entry, sum(own[k] for k in (*usual, *extras)), outputs, tables)
        found[key] = TapedFunction(tape, states, listed, extras, columns)
    return found


def is_of(stored: Identity, functions: FunctionSet, ranks: Ranks) -> bool:
    """Whether a stored identity, or a signature of format 1, is this problem's."""
    problem = functions.problem
    if "tapes" not in stored:
        if (
            not isinstance(functions, Functions)
            or functions.is_timed
            or functions.noise is not functions.sources
        ):
            return False
        return same_signature(stored, signature(functions))
    if stored["plain"] != plain_data(functions.original):
        return False
    try:
        tapes = stored_functions(stored, problem, len(problem.controls), tables_of(functions))
    except MissingTable:  # a change in a map counts, also where no node sees it
        return False
    grid = Grid(problem.states, stored["nodes"])
    for key, function in functions.each().items():
        if key in tapes and function.portable == tapes[key]:
            continue
        if key in tapes:
            if len(tapes[key].tape.outputs) != function.size or tapes[key].extras.count(
                "u"
            ) != function.extras.count("u"):
                return False
            other = UserFunction(
                tapes[key],
                function.label,
                seen_by(problem, key),
                function.excused,
                size=function.size,
                constraint=function.constraint,
            )
            same = all(
                _agree(*pair)
                for nodes in _stretches(grid)[ranks.rank :: ranks.size]
                for pair in zip(
                    *(_values(f, problem, grid, nodes) for f in (function, other)), strict=True
                )
            )
        else:
            old = np.array(stored["grid_sums"][key])
            new = _sums(function, problem, grid, ranks)
            same = old.shape == new.shape and (np.abs(old - new) <= _MISFIT * old[:, 1:]).all()
        if not ranks.all(bool(same)):
            return False
    return True


def _agree(one: Array, other: Array) -> bool:
    size = np.abs(one)
    return bool(
        (np.abs(one - other) <= _MISFIT * size + CANCELLATION * size.max(1, keepdims=True)).all()
    )
