"""Time, an opponent, controlled noise and products, as plain problems of one player.

A *place* is the state, and then the time if the dynamics or the cost take it. The added states
never move, so whatever solves a plain local problem solves these.

Where the players' parts add up, f = f1(u) + f2(d) and l = l1(u) + l2(d), each has a side of its
own. The opponent's minimises -l2. Their places end with a drift that is added to each axis that the
opponent moves.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bellmin.model.axes import Axis
from bellmin.model.composition import Call, composed
from bellmin.model.controls import ControlSet, Product, listed_inputs
from bellmin.model.functions import Functions
from bellmin.model.stated import STATED
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of, symbols
from bellmin.model.tapes.tape import TapedFunction, operands
from bellmin.model.user_function import UserFunction

_CONTROL, _DISTURBANCE = 1, 2  # bits: what a step depends on
_SUMS = ("add", "subtract", "negative")
_FACTORS = {"multiply": (0, 1), "divide": (1,), "where": (0,)}


@dataclass(frozen=True)
class Sides:
    own: Functions
    rival: Functions
    pushed: list[int]  # the axes that the opponent moves


def _side(
    functions: Functions, controls: ControlSet, added: Sequence[str], **given: Any
) -> Functions:
    problem, states = functions.problem, dict(functions.problem.states)
    for name in added:
        unused = next(name + "'" * k for k in itertools.count() if name + "'" * k not in states)
        states[unused] = Axis(0.0, problem.horizon or 1.0) if name == "t" else Axis(-1.0, 1.0)
    parts: dict[str, Any] = dict.fromkeys([*STATED, "disturbances"]) | {"jumps": ()}
    found = Functions(
        problem.with_functions(parts | {"states": states, "controls": controls, **given}),
        is_final=True,
    )
    for own, whole in ((found.dynamics, functions.dynamics), (found.cost, functions.cost)):
        own.shown = (
            functools.partial(_shown, whole)
            if whole.shown and controls is problem.controls
            else None
        )
    return found


def _shown(function: UserFunction, place: Any, u: Any, *rest: Any) -> Sequence[Any]:
    assert function.shown is not None
    d = len(function.states)
    x, u = function.shown(place[:d], u)[:2]
    return [[*x, *place[d:]], u, *rest]


def _taped(
    recorder: Recorder, outputs: Sequence[Any], places: int, inputs: Sequence[int], listed: bool
) -> TapedFunction:
    padded = [*outputs, *[0.0] * (places - len(outputs)) * listed]
    steps = [step_of(recorder, each) for each in padded]
    return TapedFunction(recorder.tape(steps, [*range(places), *inputs]), places, listed)


def _of_places(
    functions: Functions, function: UserFunction, places: int, timed: bool
) -> Callable[..., Any]:
    """`timed`: the time is a row of the place, and no longer an extra."""
    d = len(function.states)

    def body(call: Call, z: Any, u: Any, w: Any, t: Any) -> list[Any]:
        found = call(function, z[:d], u, w, z[d] if timed else t)
        found = (
            [1 - 2 * found[0]]
            if function is functions.excuse and function.returns_booleans
            else found
        )
        return found + [0.0] * (places - d) * function.listed

    extras = tuple(name for name in function.extras if not (timed and name == "t"))
    return composed(functions.problem, function.label, [function], body, extras, places)


def _excuse(functions: Functions, places: int, timed: bool) -> dict[str, Callable[..., Any]]:
    excuse = functions.cost.excused or functions.dynamics.excused
    return {} if excuse is None else {"obstacle": _of_places(functions, excuse, places, timed)}


def timed_side(functions: Functions) -> Functions:
    """The functions of a problem with no opponent, with the time as one more state."""
    places = len(functions.problem.states) + 1
    given = {
        k: _of_places(functions, getattr(functions, k), places, True) for k in ("dynamics", "cost")
    }
    return _side(
        functions, functions.problem.controls, ["t"], **given, **_excuse(functions, places, True)
    )


def curved_side(functions: Functions) -> Functions:
    """Each entry of a covariance, and each rate, that depends on the control is one more flow."""
    problem, noise = functions.problem, [functions.covariance] if functions.is_controlled else []
    parts = [functions.dynamics, *noise, *functions.controlled_rates]
    d, places = len(problem.states), sum(part.size for part in parts)

    def body(call: Call, z: Any, u: Any, w: Any, t: Any) -> list[Any]:
        return [flow for part in parts for flow in call(part, z[:d], u, w, t)]

    extras = tuple(name for name in "dt" if any(name in each.extras for each in parts))
    return _side(
        functions,
        problem.controls,
        ["covariance"] * (places - d),
        dynamics=composed(problem, "dynamics", parts, body, extras, places),
        cost=_of_places(functions, functions.cost, places, False),
        disturbances=problem.disturbances,
        **_excuse(functions, places, False),
    )


def listed_side(functions: Functions, point: Sequence[float]) -> Functions:
    """The functions of a product's continuous controls, with its listed ones at this point."""
    problem = functions.problem
    assert isinstance(problem.controls, Product)
    rest, is_listed = problem.controls.continuous, listed_inputs(problem.controls)
    smaller = problem.with_functions({"controls": rest})

    def fixed(function: UserFunction) -> Callable[..., Any]:
        def body(call: Call, z: Any, u: Any, w: Any, t: Any) -> list[Any]:
            rows = iter(u), iter(point)
            return call(function, z, [next(rows[each]) for each in is_listed.tolist()], w, t)

        return composed(smaller, function.label, [function], body, function.extras)

    given = {label: fixed(getattr(functions, label)) for label in ("dynamics", "cost")}
    return _side(functions, rest, [], **given, **_excuse(functions, len(problem.states), False))


def _factor(name: str, used: Sequence[int], bits: list[int]) -> int | None:
    """Which operand scales or selects the others, if no player affects it."""
    return next((i for i in _FACTORS.get(name, ()) if not bits[used[i]]), None)


def _parted(
    recorder: Recorder, values: Sequence[Symbol], bits: list[int], centres: dict[int, float]
) -> list[list[Symbol]] | None:
    """Each value as the sum of a part without the disturbance and one without the control."""
    parts: dict[int, list[int]] = {}
    zero = recorder.constant(0)
    for k in recorder.needed_for(value.step for value in values):
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        factor = _factor(name, used, bits)
        if not bits[k] & _DISTURBANCE:
            parts[k] = [k, zero]
        elif k in centres:
            centre = recorder.constant(centres[k])
            parts[k] = [centre, recorder.apply("subtract", k, centre)]
        elif name in _SUMS or factor is not None:
            pairs = [[j, j] if i == factor else parts[j] for i, j in enumerate(used)]
            parts[k] = [recorder.apply(name, *side) for side in zip(*pairs, strict=True)]
        elif bits[k] & _CONTROL:
            return None
        else:
            parts[k] = [zero, k]
    return [symbols(recorder, parts[value.step]) for value in values]


def split_sides(functions: Functions) -> Sides | None:
    """Each player's own problem; None unless the tapes show that their parts add up."""
    problem, opposed = functions.problem, functions.problem.disturbances
    assert opposed is not None
    if functions.dynamics.tape is None or functions.cost.tape is None:
        return None
    d, m = len(problem.states), len(problem.controls)
    first = d + functions.has_timed_motion  # of the drifts; there is room for one on every axis
    recorder = Recorder(first + d + m + len(opposed))
    inputs = symbols(recorder, range(recorder.inputs))
    u, w = inputs[first + d : first + d + m], inputs[first + d + m :]
    values = [
        part
        for function in (functions.dynamics, functions.cost)
        for part in function.recorded(recorder, inputs[:d], u, w, t=inputs[d])
    ]
    bits = recorder.dependence(lambda i: (i >= u[0].step) + (i >= w[0].step))
    centres = {
        each.step: float(c) for each, c in zip(w, (opposed.lower + opposed.upper) / 2, strict=True)
    }
    if (parts := _parted(recorder, values, bits, centres)) is None:
        return None
    *flows, costs = parts
    pushed = [i for i in range(d) if bits[values[i].step] & _DISTURBANCE]
    drifts, places = dict(zip(pushed, inputs[first:], strict=False)), first + len(pushed)

    def side(k: int, controls: ControlSet, own_inputs: list[Symbol]) -> Functions:
        steps = [each.step for each in own_inputs]
        flow = [pair[k] + drifts.get(i, 0.0) for i, pair in enumerate(flows)]
        return _side(
            functions,
            controls,
            ["t"] * functions.has_timed_motion + ["drift"] * len(pushed),
            dynamics=_taped(recorder, flow, places, steps, True),
            cost=_taped(recorder, [-costs[k] if k else costs[k]], places, steps, False),
            **_excuse(functions, places, functions.has_timed_motion),
        )

    return Sides(side(0, problem.controls, u), side(1, opposed, w), pushed)
