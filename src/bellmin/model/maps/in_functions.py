"""Where a problem's functions read maps, from the marks on their tapes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.functions import FunctionSet
from bellmin.model.tapes.derivatives import derivatives
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import symbols
from bellmin.model.tapes.tape import Tape
from bellmin.model.user_function import CHECKS, general_points


def finest_details(functions: FunctionSet) -> Array:
    """For each state, its least change that moves a map's argument by the map's finest detail."""
    d = len(functions.problem.states)
    found = np.full(d, np.inf)
    for tape in (each.tape for each in functions.each().values() if each.tape):
        marks = [step for step in tape.steps if step[0] == "map_axis"]
        if not marks:
            continue
        recorder, x = Recorder(tape.inputs), general_points(functions.problem, CHECKS)[0]
        steps = recorder.replay(
            replace(tape, outputs=tuple(m[1] for m in marks)), range(tape.inputs)
        )
        for i, state in enumerate(symbols(recorder, range(d))):
            slopes = [each.step for each in derivatives(recorder, symbols(recorder, steps), state)]
            sampled = recorder.tape(slopes).evaluate([*x, *np.ones(tape.inputs - d)])
            for mark, slope in zip(marks, sampled, strict=True):
                if usual := np.quantile(np.nan_to_num(np.abs(slope)), 0.75):
                    found[i] = min(found[i], tape.steps[mark[2]][1] / usual)
    return found


def maps_of_states(tape: Tape | None, states: int) -> Iterator[Tape]:
    """Each map in a tape that the state alone decides, as a function of that."""
    if tape is None:
        return
    for k in (k for k, step in enumerate(tape.steps) if step[0] == "map_value"):
        recorder = Recorder(tape.inputs)
        (step,) = recorder.replay(replace(tape, outputs=(k,)), range(tape.inputs))
        if not recorder.dependence(lambda i: i >= states)[step]:
            yield recorder.tape([step], range(states))
