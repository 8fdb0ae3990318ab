"""Run any tape in one compiled kernel, an operation at a time over a row of points.

Each value lives in a row of `registers`. Row 0 is zero, the inputs follow, and then the other
constants. The remaining rows are reused as soon as their values are no longer needed.
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, kernel, loop
from bellmin.model.arrays import Array
from bellmin.model.tapes.operations import DATA, DATA_OF, LEAVES, MARKS
from bellmin.model.tapes.tape import Tape, operands

FIRST_INPUT = 1
_VECTORISED = "add subtract multiply divide minimum maximum less less_equal equal where negative"
_VECTORISED += " absolute sign floor rint sqrt"
_CALLED = "sin cos exp log power remainder arctan2 hypot cbrt expm1 log1p log2 log10 tan arcsin"
_CALLED += " arccos arctan sinh cosh tanh arcsinh arccosh arctanh interp interp_slope take"
_CODES = {name: code for code, name in enumerate(f"{_VECTORISED} {_CALLED}".split())}
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _MINIMUM, _MAXIMUM, _LESS, _LESS_EQUAL, _EQUAL = range(9)
_WHERE, _NEGATIVE, _ABSOLUTE, _SIGN, _FLOOR, _RINT, _SQRT, _SIN, _COS, _EXP, _LOG = range(9, 20)
_POWER, _REMAINDER, _ARCTAN2, _HYPOT, _CBRT, _EXPM1, _LOG1P, _LOG2, _LOG10, _TAN = range(20, 30)
_ARCSIN, _ARCCOS, _ARCTAN, _SINH, _COSH, _TANH, _ARCSINH, _ARCCOSH, _ARCTANH = range(30, 39)
_INTERP, _INTERP_SLOPE, _TAKE = range(39, 42)
_CODES |= dict.fromkeys(MARKS, _ADD)  # of row 0
_HUGE, _WHOLE = 1e150, 2.0**40


class Program(NamedTuple):
    code: Array  # a row an operation: which, its result's row, and its operands' rows
    numbers: Array  # the constants, and then each curve's x and y, and each table
    outputs: Array  # their rows
    inputs: int
    constants: int
    rows: int


def program_of(tape: Tape) -> Program:
    row_of = {k: FIRST_INPUT + step[1] for k, step in enumerate(tape.steps) if step[0] == "input"}
    numbers: list[float] = []
    for k, step in enumerate(tape.steps):
        if step[0] == "constant":
            row_of[k] = FIRST_INPUT + tape.inputs + len(numbers) if step[1] else 0
            numbers += step[1:] if step[1] else ()
    constants, rows = len(numbers), FIRST_INPUT + tape.inputs + len(numbers)
    last_use = {j: k for k, step in enumerate(tape.steps) for j in operands(step)}
    last_use |= dict.fromkeys(tape.outputs, len(tape.steps))
    code, places, free, data = [], {}, list[int](), [np.array(numbers, float)]
    for k, step in enumerate(tape.steps):
        if step[0] in DATA:
            rows_of_data = np.array(step[1:]) if step[0] == "curve" else step[1].values[None]
            places[k] = sum(map(len, data)), rows_of_data.shape[1]
            data.append(rows_of_data.ravel())
        if step[0] in LEAVES:
            continue
        row_of[k], rows = (free.pop(), rows) if free else (rows, rows + 1)
        used = [row_of[j] for j in step[1 : 2 if step[0] in (*DATA_OF, *MARKS) else 4]]
        code.append([_CODES[step[0]], row_of[k], *[*used, 0, 0][:3], *places.get(step[-1], (0, 0))])
        # Only now: a loop whose result overlaps an operand would not vectorise.
        free += {row_of[j] for j in step[1:] if last_use[j] == k and tape.steps[j][0] not in LEAVES}
    outputs = np.array([row_of[k] for k in tape.outputs], np.int64)
    table = np.array(code, np.int64).reshape(-1, 7)
    return Program(table, np.concatenate(data), outputs, tape.inputs, constants, rows)


@kernel
def new_registers(program: Program, points: int) -> Array:
    registers = np.empty((program.rows, points))
    for row in range(FIRST_INPUT + program.inputs + program.constants):
        k = row - FIRST_INPUT - program.inputs
        value = program.numbers[k] if k >= 0 else 0.0
        for n in range(points):
            registers[row, n] = value
    return registers


@helper
def _on_curve(code: int, x: float, numbers: Array, start: int, knots: int) -> float:
    below, above = start - 1, start + knots
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if numbers[middle] <= x else (below, middle)
    slope, knot = 0.0, max(below, start)
    if below >= start and above < start + knots:
        slope = (numbers[above + knots] - numbers[below + knots]) / (
            numbers[above] - numbers[below]
        )
    if code != _INTERP:
        return slope
    return numbers[knot + knots] + (slope * (x - numbers[knot]) if slope != 0 or x != x else 0.0)


@helper
def _called(code: int, a: float, b: float) -> float:
    """The operations that are calls to the C library, and so gain nothing from their own loop."""
    if code == _SIN:
        return math.sin(a)
    if code == _COS:
        return math.cos(a)
    if code == _EXP:
        return math.exp(a)
    if code == _LOG:
        return math.log(a)
    if code == _POWER:
        return math.pow(a, b)
    if code == _ARCTAN2:
        return math.atan2(a, b)
    if code == _CBRT:
        return math.copysign(math.pow(abs(a), 1 / 3), a)
    if code == _EXPM1:
        return math.expm1(a)
    if code == _LOG1P:
        return math.log1p(a)
    if code == _LOG2:
        return np.log2(a)
    if code == _LOG10:
        return math.log10(a)
    if code == _TAN:
        return math.tan(a)
    if code == _ARCSIN:
        return math.asin(a)
    if code == _ARCCOS:
        return math.acos(a)
    if code == _ARCTAN:
        return math.atan(a)
    if code == _SINH:
        return math.sinh(a)
    if code == _COSH:
        return math.cosh(a)
    if code == _TANH:
        return math.tanh(a)
    if code == _ARCSINH:
        return math.asinh(a)
    return math.acosh(a) if code == _ARCCOSH else math.atanh(a)


@helper
def _hypot(a: Array, b: Array, y: Array, count: int) -> None:
    """The C library's is slower, and needed only where a square leaves the range."""
    is_plain = True
    for n in range(count):
        y[n] = math.sqrt(a[n] * a[n] + b[n] * b[n])
        is_plain &= (y[n] < _HUGE) & ((y[n] > 1 / _HUGE) | ((a[n] == 0) & (b[n] == 0)))
    for n in range(0 if is_plain else count):
        y[n] = y[n] if 1 / _HUGE < y[n] < _HUGE else math.hypot(a[n], b[n])


@helper
def _remainder(a: Array, b: Array, y: Array, count: int) -> None:
    """Likewise: for whole numbers the plain formula is exact."""
    is_plain = True
    for n in range(count):
        p, q = a[n], b[n]
        y[n] = p - np.floor(p / q) * q
        is_plain &= (p == np.floor(p)) & (q == np.floor(q)) & (q > 0) & (abs(p) + q < _WHOLE)
    for n in range(0 if is_plain else count):
        y[n] = np.remainder(a[n], b[n])


@loop
def run(program: Program, registers: Array, count: int) -> None:
    """Compute the outputs' rows from the inputs', at the first `count` points."""
    table, r = program.code, registers
    for k in range(len(table)):
        code, y = table[k, 0], r[table[k, 1]]
        a, b, c = r[table[k, 2]], r[table[k, 3]], r[table[k, 4]]
        if code == _ADD:
            for n in range(count):
                y[n] = a[n] + b[n]
        elif code == _SUBTRACT:
            for n in range(count):
                y[n] = a[n] - b[n]
        elif code == _NEGATIVE:
            for n in range(count):
                y[n] = -a[n]
        elif code == _MULTIPLY:
            for n in range(count):
                y[n] = a[n] * b[n]
        elif code == _DIVIDE:
            for n in range(count):
                y[n] = a[n] / b[n]
        elif code <= _MAXIMUM:
            side = 1.0 if code == _MINIMUM else -1.0
            for n in range(count):
                p, q = a[n], b[n]
                y[n] = p if (side * p < side * q) | (p != p) else q
        elif code <= _EQUAL:
            below, level = 1.0 * (code != _EQUAL), 1.0 * (code != _LESS)
            for n in range(count):
                y[n] = below if a[n] < b[n] else level if a[n] == b[n] else 0.0
        elif code == _WHERE:
            for n in range(count):
                p, q = b[n], c[n]
                y[n] = p if a[n] != 0 else q
        elif code <= _RINT:
            for n in range(count):
                p = a[n]
                whole = np.floor(p) if code == _FLOOR else np.rint(p)
                sign = 1.0 if p > 0 else -1.0 if p < 0 else p
                y[n] = abs(p) if code == _ABSOLUTE else sign if code == _SIGN else whole
        elif code == _SQRT:
            for n in range(count):
                y[n] = math.sqrt(a[n])
        elif code == _HYPOT:
            _hypot(a, b, y, count)
        elif code == _REMAINDER:
            _remainder(a, b, y, count)
        elif code < _INTERP:
            for n in range(count):
                y[n] = _called(code, a[n], b[n])
        elif code == _TAKE:
            first, last = table[k, 5], table[k, 6] - 1.0
            for n in range(count):
                y[n] = program.numbers[first + int(min(a[n], last) if a[n] > 0 else 0.0)]
        else:
            for n in range(count):
                y[n] = _on_curve(code, a[n], program.numbers, table[k, 5], table[k, 6])
