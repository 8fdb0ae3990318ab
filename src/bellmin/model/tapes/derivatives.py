"""Derivatives of recorded values, as more recorded values. At a kink they are one side's."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, apply, select, step_of, symbols
from bellmin.model.tapes.tape import operands

# The derivative by each operand, from the result y and the operands. Those not listed are 0.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "power": lambda y, a, b: (b * select(a == 0, 0.0 ** (b - 1), y / a), y * np.log(a)),
    "remainder": lambda y, a, b: (1, (y - a) / b),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda y, a, b: (a / y, b / y),
    "negative": lambda y, a: (-1,),
    "absolute": lambda y, a: (np.sign(a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "cbrt": lambda y, a: (1 / (3 * y * y),),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "log2": lambda y, a: (1 / math.log(2) / a,),
    "log10": lambda y, a: (1 / math.log(10) / a,),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "arcsin": lambda y, a: (1 / np.sqrt(1 - a * a),),
    "arccos": lambda y, a: (-1 / np.sqrt(1 - a * a),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "arcsinh": lambda y, a: (1 / np.sqrt(a * a + 1),),
    "arccosh": lambda y, a: (1 / np.sqrt(a * a - 1),),
    "arctanh": lambda y, a: (1 / (1 - a * a),),
    "interp": lambda y, a, curve: (apply("interp_slope", a, curve), 0),
    "map_axis": lambda y, a, detail: (1, 0),
    "map_value": lambda y, a: (1,),
}
# These choose between two derivatives. A product with 0 would let the other one's NaN through.
_CHOICES: dict[str, Callable[..., Any]] = {
    "where": lambda test, a, b: test,
    "minimum": lambda a, b: a < b,
    "maximum": lambda a, b: b < a,
}


def derivatives(recorder: Recorder, values: Sequence[Any], by: Symbol) -> list[Symbol]:
    """The derivative of each value by one input."""
    outputs, zero = [step_of(recorder, v) for v in values], Symbol(recorder, recorder.constant(0))
    found = {by.step: zero + 1}
    for k in recorder.needed_for(outputs):
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        if not any(j in found for j in used):
            continue
        parts = symbols(recorder, used)
        if name in _CHOICES:
            found[k] = select(_CHOICES[name](*parts), *(found.get(j, zero) for j in used[-2:]))
        elif name in _PARTIALS:
            partials = zip(used, _PARTIALS[name](Symbol(recorder, k), *parts), strict=True)
            found[k] = sum((partial * found[j] for j, partial in partials if j in found), zero)
    return [found.get(k, zero) for k in outputs]
