"""The operations that a tape may hold. One table says all that there is to know of each.

Every value is a float; a comparison gives 1 or 0. The names are stored in files, and never change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

DATA = ("curve", "table")
LEAVES = ("input", "constant", *DATA)  # steps that hold data, not operands
_HUGE = 1e150  # The square of a number below this, and above its reciprocal, is still a number.
_WHOLE = 2.0**40  # Whole numbers below this are divided with a remainder exactly.


@dataclass(frozen=True)
class Operation:
    """`meaning` defines it, on NumPy's arrays. Compiled code takes the first of these that it has:

    formula: the same from simpler operations, given a `compiler.node.Node` and the operands.
    llvm, c: an instruction or an intrinsic, and an expression.
    library: a function of <math.h>.

    The exported law has no library, so where there is no expression it calls `output/maths.c`.
    `partials` gives the derivative by each operand, from the result and the operands; with none,
    those are 0. `chooses` says where the result is the last operand but one, and not the last.
    """

    arity: int
    meaning: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] | None = None
    chooses: Callable[..., Any] | None = None
    formula: Callable[..., Any] | None = None
    llvm: str = ""
    c: str = ""
    library: str = ""
    data: str = ""  # the kind of its second operand, if that is no number


def _called(ufunc: Any, library: str, partials: Callable[..., Any], **more: Any) -> Operation:
    return Operation(ufunc.nin, ufunc, partials, library=library, **more)


def _comparison(compare: Any, llvm: str, c: str) -> Operation:
    return Operation(2, lambda a, b: compare(a, b) * 1.0, llvm=llvm, c=c)


def _extreme(ufunc: Any, is_first: Callable[..., Any]) -> Operation:
    """As in NumPy, either operand's NaN comes through."""

    def formula(node: Any, a: Any, b: Any) -> Any:
        return np.where(is_first(a, b) | (a != a), a, b)

    return Operation(2, ufunc, chooses=is_first, formula=formula)


def _sign(node: Any, a: Any) -> Any:
    return np.where(a > 0, 1.0, np.where(a < 0, -1.0, abs(a)))


def _hypot(node: Any, a: Any, b: Any) -> Any:
    """The library's is slow, and needed only where a square leaves the range."""
    root = np.sqrt(a * a + b * b)
    is_plain = (root < _HUGE) & ((root > 1 / _HUGE) | ((a == 0) & (b == 0)))
    return node.seldom(~is_plain, [node.call("hypot", a, b)], [root])[0]


def _remainder(node: Any, a: Any, b: Any) -> Any:
    """It has the sign of b. Whole numbers, as in a periodic map's index, need no library."""
    rest = node.call("remainder", a, b)
    zero = np.where(b < 0, -abs(rest), 0.0)
    rest = np.where(rest == 0, zero, np.where((rest < 0) != (b < 0), rest + b, rest))
    is_plain = (a == np.floor(a)) & (b == np.floor(b)) & (b > 0) & (abs(a) + b < _WHOLE)
    return node.seldom(~is_plain, [rest], [a - np.floor(a / b) * b])[0]


def _interp(node: Any, x: Any, curve: Any) -> Any:
    knot, height, slope = curve.piece_at(x)
    return height + np.where((slope != 0) | (x != x), slope * (x - knot), 0.0)


def piece_slopes(curve: Any) -> Any:
    """Before a curve's first knot, between each two, and after its last."""
    with np.errstate(all="ignore"):  # a repeated knot's own piece is never looked up
        return np.concatenate([[0.0], np.diff(curve[1]) / np.diff(curve[0]), [0.0]])


def _take(at: Any, table: Any) -> Any:
    return table.take(np.minimum(np.fmax(at, 0), len(table) - 1).astype(np.intp))


OPERATIONS = {
    "add": Operation(2, np.add, lambda y, a, b: (1, 1), llvm="fadd", c="{} + {}"),
    "subtract": Operation(2, np.subtract, lambda y, a, b: (1, -1), llvm="fsub", c="{} - {}"),
    "multiply": Operation(2, np.multiply, lambda y, a, b: (b, a), llvm="fmul", c="{} * {}"),
    "divide": Operation(2, np.divide, lambda y, a, b: (1 / b, -y / b), llvm="fdiv", c="{} / {}"),
    "negative": Operation(1, np.negative, lambda y, a: (-1,), llvm="fneg", c="-{}"),
    "less": _comparison(np.less, "<", "{} < {}"),
    "less_equal": _comparison(np.less_equal, "<=", "{} <= {}"),
    "equal": _comparison(np.equal, "==", "{} == {}"),
    "where": Operation(
        3,
        lambda test, a, b: np.asarray(np.where(test, a, b))[()],
        chooses=lambda test, a, b: test,
        llvm="select",
        c="{} != 0 ? {} : {}",
    ),
    "minimum": _extreme(np.minimum, lambda a, b: a < b),
    "maximum": _extreme(np.maximum, lambda a, b: b < a),
    "sign": Operation(1, np.sign, formula=_sign),
    "absolute": _called(np.absolute, "fabs", lambda y, a: (np.sign(a),), llvm="llvm.fabs"),
    "floor": Operation(1, np.floor, llvm="llvm.floor", library="floor"),
    "rint": Operation(1, np.rint, llvm="llvm.rint", library="rint"),
    "sqrt": _called(np.sqrt, "sqrt", lambda y, a: (0.5 / y,), llvm="llvm.sqrt"),
    "cbrt": _called(np.cbrt, "cbrt", lambda y, a: (1 / (3 * y * y),)),
    "hypot": _called(np.hypot, "hypot", lambda y, a, b: (a / y, b / y), formula=_hypot),
    "remainder": _called(
        np.remainder, "fmod", lambda y, a, b: (1, (y - a) / b), formula=_remainder
    ),
    "power": _called(
        np.power,
        "pow",
        lambda y, a, b: (b * np.where(a == 0, 0.0 ** (b - 1), y / a), y * np.log(a)),
    ),
    "exp": _called(np.exp, "exp", lambda y, a: (y,)),
    "expm1": _called(np.expm1, "expm1", lambda y, a: (y + 1,)),
    "log": _called(np.log, "log", lambda y, a: (1 / a,)),
    "log1p": _called(np.log1p, "log1p", lambda y, a: (1 / (1 + a),)),
    "log2": _called(np.log2, "log2", lambda y, a: (1 / math.log(2) / a,)),
    "log10": _called(np.log10, "log10", lambda y, a: (1 / math.log(10) / a,)),
    "sin": _called(np.sin, "sin", lambda y, a: (np.cos(a),)),
    "cos": _called(np.cos, "cos", lambda y, a: (-np.sin(a),)),
    "tan": _called(np.tan, "tan", lambda y, a: (1 + y * y,)),
    "arcsin": _called(np.arcsin, "asin", lambda y, a: (1 / np.sqrt(1 - a * a),)),
    "arccos": _called(np.arccos, "acos", lambda y, a: (-1 / np.sqrt(1 - a * a),)),
    "arctan": _called(np.arctan, "atan", lambda y, a: (1 / (1 + a * a),)),
    "arctan2": _called(
        np.arctan2, "atan2", lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))
    ),
    "sinh": _called(np.sinh, "sinh", lambda y, a: (np.cosh(a),)),
    "cosh": _called(np.cosh, "cosh", lambda y, a: (np.sinh(a),)),
    "tanh": _called(np.tanh, "tanh", lambda y, a: (1 - y * y,)),
    "arcsinh": _called(np.arcsinh, "asinh", lambda y, a: (1 / np.sqrt(a * a + 1),)),
    "arccosh": _called(np.arccosh, "acosh", lambda y, a: (1 / np.sqrt(a * a - 1),)),
    "arctanh": _called(np.arctanh, "atanh", lambda y, a: (1 / (1 - a * a),)),
    # A curve is a row of x and a row of y.
    "interp": Operation(
        2,
        lambda x, curve: np.interp(x, curve[0], curve[1]),
        lambda y, x, curve: (x.applied("interp_slope", curve), 0),
        formula=_interp,
        data="curve",
    ),
    "interp_slope": Operation(
        2,
        lambda x, curve: piece_slopes(curve)[np.searchsorted(curve[0], x, side="right")],
        formula=lambda node, x, curve: curve.piece_at(x)[2],
        data="curve",
    ),
    "take": Operation(2, _take, formula=lambda node, at, table: table.entry(at), data="table"),
    # These give their first operand back, and show where a map is read: a coordinate that goes in,
    # with the length of the map's finest detail along it; and the value that comes out.
    "map_axis": Operation(2, lambda x, detail: x, lambda y, x, detail: (1, 0), c="{}"),
    "map_value": Operation(1, lambda x: x, lambda y, x: (1,), c="{}"),
}
MARKS = ("map_axis", "map_value")
COMPARISONS = ("less", "less_equal", "equal")
UFUNCS = tuple(name for name, each in OPERATIONS.items() if isinstance(each.meaning, np.ufunc))
