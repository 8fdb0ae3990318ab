"""An objective, cut into the programs that the search runs.

What no control affects is computed once a state, by the first program. The others take those
values as inputs. What depends on the samples alone is computed here, once for all states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import helper
from bellmin.compiler.program import FIRST_INPUT, Program, program_of, run
from bellmin.minimizers.box import least_in_box
from bellmin.minimizers.search.objective import Objective
from bellmin.minimizers.search.samples import Samples
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball
from bellmin.model.tapes.symbols import step_of
from bellmin.model.tapes.tape import operands

_ON_KINK = 1e-9  # A flow that is below this share of its drift is at its kink.


class Stage(NamedTuple):
    program: Program
    held: Array  # for its last inputs, the rows of the state's registers


class Stages(NamedTuple):
    state: Program  # from x, the slopes and the last control
    given: Array  # rows of its registers: for each start that it gives, the control and its value
    axes: Array  # likewise: each driven state's two slopes
    offsets: Array  # likewise: each driven state's, and then those of the functions' own kinks
    sampled: Array  # (values, samples): the first inputs of the next
    sample: Stage  # gives the cost's rest, and then the rest that goes with each offset
    value: Stage  # from u: H, and the size of its terms
    slope: Stage  # those, and H's gradient
    # From u and the reach it gives the model's slopes, and a number that is finite if the model is.
    # For one control, the first two are its best in the model and whether that is at a kink.
    model: Stage
    slots: Array  # the model's matrix, as rows of its registers
    outcome: Stage  # from u: the flow and the cost


def _next_control(objective: Objective, slopes: list[Any], matrix: list[list[Any]]) -> list[Any]:
    """A single control's best in its model, and whether that makes one of the kinks vanish."""
    limits = [*objective.controls.lower, *objective.controls.upper]
    (u,), on_kink = least_in_box(matrix, slopes, limits).control, False
    for gain, drift in matrix[:-2]:
        on_kink |= abs(drift + gain * u) <= _ON_KINK * abs(drift)
    return [u, on_kink]


def stages_of(objective: Objective, samples: Samples, marks: Sequence[Any]) -> Stages:
    recorder, controls, m = objective.recorder, objective.controls, len(objective.u)

    def steps(values: Sequence[Any]) -> list[int]:
        return [step_of(recorder, value) for value in values]

    last: list[Any] = objective.u
    if not isinstance(controls, Ball):  # before the first search it is 0
        last = list(map(np.clip, objective.u, controls.lower, controls.upper))
    given = steps([v for u in [last, *([mark] for mark in marks)] for v in (*u, objective.at(u))])
    axes = steps([v for axis in objective.driven for v in (axis.a, axis.b)])
    kinks = [*(axis.f for axis in objective.driven), *objective.switches()]
    offsets = steps([kink.offset for kink in kinks])
    slopes, matrix = objective.model()
    numbers = [entry for row in matrix for entry in row]
    total = sum(row[-1] for row in matrix)
    if m == 1:
        slopes, numbers = _next_control(objective, slopes, matrix), []
    outputs = [
        steps([objective.running.rest, *(kink.rest for kink in kinks)]),
        steps([objective.value, objective.size]),
        steps([objective.value, objective.size, *objective.gradient()]),
        steps([*slopes, total, *numbers]),
        steps([*(axis.flow for axis in objective.axes), objective.cost]),
    ]
    uses = recorder.dependence(lambda i: 1 if i < objective.u[0].step else 2)

    def border(ends: list[int], kind: int) -> list[int]:
        """The steps that depend on the state alone (1) or on u alone (2), and that others use."""
        inner = [k for k in recorder.needed_for(ends) if uses[k] == 3 or (uses[k] == 2 != kind)]
        used = {*ends, *(j for k in inner for j in operands(recorder.steps[k]))}
        return sorted(k for k in used if uses[k] == kind)

    held, by_sample = [border(ends, 1) for ends in outputs], border(outputs[0], 2)
    kept = [*given, *axes, *offsets, *(k for own in held for k in own)]
    state = program_of(recorder.tape(kept, range(objective.reach[0].step)))
    row_of = dict(zip(kept, state.outputs, strict=True))
    point = steps([*objective.u, *objective.reach])

    def rows(own: list[int]) -> Array:
        return np.array([row_of[k] for k in own], np.int64)

    firsts = by_sample, point[:m], point[:m], point, point[:m]
    sample, value, slope, model, outcome = (
        Stage(program_of(recorder.tape(ends, [*first, *own])), rows(own))
        for ends, first, own in zip(outputs, firsts, held, strict=True)
    )
    sampled = np.array(recorder.tape(by_sample, point[:m]).evaluate(samples.points), float)
    return Stages(
        state,
        rows(given).reshape(-1, m + 1),
        rows(axes).reshape(-1, 2),
        rows(offsets),
        sampled.reshape(-1, samples.points.shape[1]),
        sample,
        value,
        slope,
        model,
        model.program.outputs[len(slopes) + 1 :].reshape(-1, m + 1),
        outcome,
    )


@helper
def run_at(
    stage: Stage, state: Array, owners: Array, points: Array, which: Array, registers: Array
) -> None:
    """Run a stage at these columns of `points`, whose states are `owners`."""
    first = stage.program.inputs - len(stage.held)
    for j in range(first):
        out, source = registers[FIRST_INPUT + j], points[j]
        for n in range(len(which)):
            out[n] = source[np.uint64(which[n])]
    for k in range(len(stage.held)):
        out, source = registers[FIRST_INPUT + first + k], state[stage.held[k]]
        for n in range(len(which)):
            out[n] = source[np.uint64(owners[np.uint64(which[n])])]
    run(stage.program, registers, len(which))
