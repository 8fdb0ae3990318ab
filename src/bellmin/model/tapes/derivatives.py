"""Derivatives of recorded values, as more recorded values. At a kink they are one side's."""

from collections.abc import Sequence
from typing import Any

from bellmin.model.tapes.operations import OPERATIONS
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, select, step_of, symbols
from bellmin.model.tapes.tape import operands


def derivatives(recorder: Recorder, values: Sequence[Any], by: Symbol) -> list[Symbol]:
    """The derivative of each value by one input."""
    outputs, zero = [step_of(recorder, v) for v in values], Symbol(recorder, recorder.constant(0))
    found = {by.step: zero + 1}
    for k in recorder.needed_for(outputs):
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        if not any(j in found for j in used):
            continue
        parts, operation = symbols(recorder, used), OPERATIONS[name]
        if operation.chooses:  # A product with 0 would let the other operand's NaN through.
            found[k] = select(operation.chooses(*parts), *(found.get(j, zero) for j in used[-2:]))
        elif operation.partials:
            partials = zip(used, operation.partials(Symbol(recorder, k), *parts), strict=True)
            found[k] = sum((partial * found[j] for j, partial in partials if j in found), zero)
    return [found.get(k, zero) for k in outputs]
