"""Tapes as CasADi's expressions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bellmin.model.errors import MissingExtra
from bellmin.model.tapes.operations import DATA, MARKS, OPERATIONS, piece_slopes
from bellmin.model.tapes.tape import Tape
from bellmin.model.user_function import UserFunction


def casadi_for(what: str) -> Any:
    try:
        import casadi
    except ImportError:
        raise MissingExtra(
            f'{what} needs CasADi. Install it with pip install "bellmin[plan]".'
        ) from None
    return casadi


def _operations(ca: Any) -> dict[str, Callable[..., Any]]:
    """Those that CasADi does not have under their names in the C library."""

    def on_piece(x: Any, curve: Any, entries: Any) -> Any:
        return ca.MX(ca.DM(entries))[ca.sum1(x >= ca.DM(curve[0]))]

    def interp(x: Any, curve: Any) -> Any:
        knot, height = (on_piece(x, curve, [row[0], *row]) for row in curve)
        return height + on_piece(x, curve, piece_slopes(curve)) * (x - knot)

    def take(at: Any, table: Any) -> Any:
        return ca.MX(ca.DM(table.values))[ca.floor(ca.fmin(ca.fmax(at, 0), len(table.values) - 1))]

    return {
        **dict.fromkeys(MARKS, lambda x, *_: x),
        **{"add": ca.plus, "subtract": ca.minus, "multiply": ca.times, "divide": ca.rdivide},
        **{"less": ca.lt, "less_equal": ca.le, "equal": ca.eq, "where": ca.if_else},
        **{"minimum": ca.fmin, "maximum": ca.fmax, "sign": ca.sign, "power": ca.power},
        "negative": lambda x: -x,
        "rint": lambda x: ca.floor(x + 0.5),
        "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
        "hypot": lambda a, b: ca.sqrt(a * a + b * b + 1e-100),  # Its slope at 0 is then a number.
        "remainder": lambda a, b: a - b * ca.floor(a / b),
        "log2": lambda x: ca.log(x) / math.log(2),
        "interp": interp,
        "interp_slope": lambda x, curve: on_piece(x, curve, piece_slopes(curve)),
        "take": take,
    }


def has_data(function: UserFunction) -> bool:
    """Whether it reads a curve or a table, which CasADi's quicker kind of expression cannot."""
    return function.tape is not None and any(step[0] in DATA for step in function.tape.steps)


def _steps(ca: Any, tape: Tape, inputs: Sequence[Any], sizes: Mapping[int, Any]) -> list[Any]:
    """Each step's value. `sizes` stands in for the absolute values of some inputs."""
    values, operations = list[Any](), _operations(ca)
    for name, *rest in tape.steps:
        if name == "input":
            values.append(inputs[rest[0]])
        elif name == "constant":
            values.append(ca.MX(float(np.clip(rest[0], -1e100, 1e100))))
        elif name in DATA:
            values.append(rest if name == "curve" else rest[0])
        elif name == "absolute" and tape.steps[rest[0]] in [("input", i) for i in sizes]:
            values.append(sizes[tape.steps[rest[0]][1]])
        else:
            function = operations.get(name) or getattr(ca, OPERATIONS[name].library)
            values.append(function(*(values[j] for j in rest)))
    return values


def _inputs(function: UserFunction, *groups: Sequence[Any], t: Any) -> list[Any]:
    return [part for group in function.arguments(*groups, t=t) for part in group]


def outputs_of(
    ca: Any,
    function: UserFunction,
    x: Sequence[Any],
    u: Sequence[Any],
    t: Any,
    sizes: Mapping[int, Any],
) -> list[Any]:
    """`sizes` has a stand-in for the absolute values of some controls, by their numbers."""
    assert function.tape is not None
    by_input = {len(x) + j: each for j, each in sizes.items()}
    values = _steps(ca, function.tape, _inputs(function, x, u, t=t), by_input)
    return [values[k] for k in function.tape.outputs]


def cornered_controls(cost: UserFunction, states: int, controls: int) -> list[int]:
    """Those whose absolute values the cost takes."""
    assert cost.tape is not None
    steps = cost.tape.steps
    taken = {steps[step[1]] for step in steps if step[0] == "absolute"}
    return [j for j in range(controls) if ("input", states + j) in taken]


def conditions_of(ca: Any, region: UserFunction, x: Sequence[Any], t: Any, sign: int) -> list[Any]:
    """Expressions that are all at most 0 in a region; or with a `sign` of -1, outside it.

    An optimiser needs smooth ones. So the greatest of several becomes one for each.
    """
    assert region.tape is not None
    steps, values = region.tape.steps, _steps(ca, region.tape, _inputs(region, x, t=t), {})

    def level(k: int) -> Any:
        """From a step that is true or false."""
        name, *used = steps[k]
        if name in ("less", "less_equal"):
            return values[used[0]] - values[used[1]]
        if name in ("minimum", "multiply", "maximum"):
            return (ca.fmin if name == "maximum" else ca.fmax)(*map(level, used))
        return 1 - 2 * values[k]

    def parts(k: int, sign: int, offset: Any) -> list[Any]:
        name, *used = steps[k]
        if name == ("maximum" if sign > 0 else "minimum"):
            return [each for j in used for each in parts(j, sign, offset)]
        if name == "absolute" and sign > 0:
            return [offset + values[used[0]], offset - values[used[0]]]
        if name in ("add", "subtract") and steps[used[1]][0] == "constant":
            return parts(
                used[0], sign, offset + sign * values[used[1]] * (1 if name == "add" else -1)
            )
        return [offset + sign * values[k]]

    (last,) = region.tape.outputs
    return [sign * level(last)] if region.returns_booleans else parts(last, sign, 0.0)
