"""Where to sample, read from the tapes: as densely as the functions wave, and at their landmarks.

A narrow well in a control is written around a zero: of u - c in exp(-((u - c) / w)^2), or in
|u - c| < w. A *landmark* is the zero of such an argument, where that is affine in one control.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bellmin.minimizers.search.samples import MOST_SAMPLES, Samples, lattice
from bellmin.model.controls import ControlSet
from bellmin.model.functions import Functions
from bellmin.model.tapes.derivatives import derivatives
from bellmin.model.tapes.operations import COMPARISONS
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, symbols
from bellmin.model.tapes.tape import operands
from bellmin.model.user_function import general_points

# With 1, 2 and 3 controls, each of them gets so many values.
_USUAL, _MOST = (33, 17, 9), (1025, 65, 21)
_PER_HALF_WAVE = 4
_FINE, _LINES = 2049, 3  # Waves are counted at so many values of a control, and at so many states.
_BESIDE = 1e-9  # A jump is also sampled this share of the control's range to each side.
_JUMPS = (*COMPARISONS, "sign")
_SHARP = (
    *_JUMPS,
    "minimum",
    "maximum",
    "absolute",
    "multiply",
    "power",
    "hypot",
    "exp",
    "tanh",
    "arctan",
)


def substituted(
    recorder: Recorder, values: Sequence[Symbol], changes: dict[int, int]
) -> list[Symbol]:
    """The values, with other steps in the place of some inputs."""
    inputs = [changes.get(i, i) for i in range(recorder.inputs)]
    return symbols(recorder, recorder.replay(recorder.tape([v.step for v in values]), inputs))


def landmarks(values: Sequence[Symbol], u: Sequence[Symbol], j: int, width: float) -> list[Symbol]:
    """Control j's landmarks in these values. They may depend on the state, but on no control."""
    recorder, controls = u[j].recorder, {each.step for each in u}
    uses = recorder.dependence(lambda i: 1 if i == u[j].step else 2 * (i in controls))
    arguments: list[tuple[Any, Sequence[float]]] = []  # each with the levels that matter
    for k in recorder.needed_for(value.step for value in values):
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        parts = symbols(recorder, used)
        if name == "interp" and uses[k] == 1:
            arguments.append((parts[0], recorder.steps[used[1]][1]))
        elif name in (*COMPARISONS, "minimum", "maximum") and uses[k] == 1:
            arguments.append((parts[0] - parts[1], [math.nan if name in _JUMPS else 0.0]))
        elif name in _SHARP and (name != "multiply" or all(uses[i] for i in used)):
            level = math.nan if name in _JUMPS else 0.0
            arguments += [(part, [level]) for part in parts if uses[part.step] == 1]
    slopes = derivatives(recorder, [argument for argument, _ in arguments], u[j])
    at_zero = substituted(
        recorder, [each for each, _ in arguments], {u[j].step: recorder.constant(0)}
    )
    uses, found = recorder.dependence(controls.__contains__), {}
    for (_, levels), slope, start in zip(arguments, slopes, at_zero, strict=True):
        for level in levels if not uses[slope.step] and slope.constant != 0 else ():
            root = (np.nan_to_num(level) - start) / slope
            for shift in (0, -_BESIDE, _BESIDE) if math.isnan(level) else (0,):
                mark = root + shift * width
                found[mark.step] = mark
    return list(found.values())


def _half_waves(functions: Functions, j: int) -> int:
    """The most changes of curvature that any component shows along control j."""
    controls = functions.problem.controls
    x, u = (list(part[:, :, None]) for part in general_points(functions.problem, _LINES))
    u[j] = np.linspace(controls.lower[j], controls.upper[j], _FINE)[None]
    most = 0
    for tape in filter(None, (functions.dynamics.tape, functions.cost.tape)):
        for part in (part for part in tape.evaluate([*x, *u]) if part.shape[-1:] == (_FINE,)):
            with np.errstate(all="ignore"):
                curvatures = np.diff(part, 2)
                telling = np.abs(curvatures) > 1e-12 * (
                    np.abs(part[:, 1:-1]) + np.abs(np.diff(part)[:, 1:]) * _FINE
                )
            for row, kept in zip(curvatures, telling, strict=True):
                most = max(most, int(np.count_nonzero(np.diff(row[kept] > 0))))
    return most


def _limits(controls: ControlSet) -> tuple[int, int]:
    """The usual and the greatest number of values of one control."""
    free = max(int(np.count_nonzero(controls.upper > controls.lower)), 1)
    if free <= len(_USUAL):
        return _USUAL[free - 1], _MOST[free - 1]
    most = max(3, int(MOST_SAMPLES ** (1 / free)))
    return max(3, (most - 2) | 1), most


def samples_for(functions: Functions, marks: Sequence[Sequence[float]]) -> Samples:
    """`marks` are each control's landmarks that are the same at every state."""
    controls = functions.problem.controls
    usual, most = _limits(controls)
    waves = [_half_waves(functions, j) for j in range(len(controls))]
    counts = [min(max(usual, _PER_HALF_WAVE * count + 1), (most - 1) | 1) for count in waves]
    room = [max(most - count, usual // 2) for count in counts]
    kept = [sorted(own)[:: len(own) // (n + 1) + 1] for own, n in zip(marks, room, strict=True)]
    return lattice(controls, counts, kept)
