"""A problem with time or an opponent, as plain problems of one player and more states.

A *place* is the state, and then the time if the dynamics or the cost take it. The added states
never move, so whatever solves a plain local problem solves these.

Where the players' parts add up, f = f1(u) + f2(d) and l = l1(u) + l2(d), each has a side of its
own. The opponent's minimises -l2. Their places end with a drift that is added to each axis that the
opponent moves.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bellmin.model.axes import Axis
from bellmin.model.controls import ControlSet
from bellmin.model.functions import Functions, UserFunction
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of, symbols
from bellmin.model.tapes.tape import TapedFunction, operands

_CONTROL, _DISTURBANCE = 1, 2  # bits: what a step depends on
_SUMS, _FACTORS = (
    ("add", "subtract", "negative"),
    {"multiply": (0, 1), "divide": (1,), "where": (0,)},
)


@dataclass(frozen=True)
class Sides:
    own: Functions
    rival: Functions
    pushed: list[int]  # the axes that the opponent moves


def _side(
    functions: Functions, controls: ControlSet, drifts: int, **given: Callable[..., Any]
) -> Functions:
    problem, states = functions.problem, dict(functions.problem.states)
    added = [("t", Axis(0.0, problem.horizon or 1.0))] * functions.has_timed_motion
    for name, axis in added + [("drift", Axis(-1.0, 1.0))] * drifts:
        states[next(name + "'" * k for k in itertools.count() if name + "'" * k not in states)] = (
            axis
        )
    parts: dict[str, Any] = dict.fromkeys([*Functions.LABELS, "disturbances"])
    parts |= {"states": states, "controls": controls, **given}
    return Functions(problem.with_functions(parts))


def _replayed(
    recorder: Recorder, function: UserFunction, place: Sequence[Any], *inputs: Sequence[Any]
) -> list[Symbol]:
    assert function.tape is not None
    d = len(function.states)
    groups = function.arguments(place[:d], *inputs, t=place[d] if place[d:] else 0.0)
    steps = [step_of(recorder, part) for group in groups for part in group]
    return symbols(recorder, recorder.replay(function.tape, steps))


def _taped(
    recorder: Recorder, outputs: Sequence[Any], places: int, inputs: Sequence[int], listed: bool
) -> TapedFunction:
    padded = [*outputs, *[0.0] * (places - len(outputs)) * listed]
    steps = [step_of(recorder, each) for each in padded]
    return TapedFunction(recorder.tape(steps, [*range(places), *inputs]), places, listed)


def _of_places(functions: Functions, function: UserFunction, places: int) -> Callable[..., Any]:
    d, timed = len(function.states), functions.has_timed_motion
    if function.tape is None:

        def called(z: Any, *u: Any) -> Any:
            found = function.given(z[:d], *u, t=z[d] if timed else 0.0)
            return [*found, *[0.0] * (places - d)] if function.listed else found[0]

        return called
    recorder = Recorder(places + len(functions.problem.controls) * function.takes_controls)
    inputs = symbols(recorder, range(recorder.inputs))
    found = _replayed(recorder, function, inputs[: d + timed], inputs[places:])
    if function.returns_booleans and function is functions.obstacle:
        found = [1 - 2 * found[0]]
    return _taped(recorder, found, places, range(places, recorder.inputs), function.listed)


def _excuse(functions: Functions, places: int) -> dict[str, Callable[..., Any]]:
    obstacle = functions.cost.excused or functions.dynamics.excused
    return {} if obstacle is None else {"obstacle": _of_places(functions, obstacle, places)}


def timed_side(functions: Functions) -> Functions:
    """Of a problem with no opponent."""
    places = len(functions.problem.states) + 1
    given = {k: _of_places(functions, getattr(functions, k), places) for k in ("dynamics", "cost")}
    return _side(functions, functions.problem.controls, 0, **given, **_excuse(functions, places))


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
    """None unless the tapes show that the players' parts add up."""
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
        for part in _replayed(recorder, function, inputs[:first], u, w)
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
            len(pushed),
            dynamics=_taped(recorder, flow, places, steps, True),
            cost=_taped(recorder, [-costs[k] if k else costs[k]], places, steps, False),
            **_excuse(functions, places),
        )

    return Sides(side(0, problem.controls, u), side(1, opposed, w), pushed)
