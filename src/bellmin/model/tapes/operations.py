"""The operations that a tape may hold, each defined by what NumPy does.

Every value is a float; a comparison gives 1 or 0. The names are stored in files, and never change.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

ONE_ARGUMENT = (
    *("negative", "absolute", "sign", "floor", "rint", "sqrt", "cbrt"),
    *("exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)
TWO_ARGUMENTS = (
    *("add", "subtract", "multiply", "divide", "minimum", "maximum"),
    *("power", "remainder", "arctan2", "hypot"),
)
COMPARISONS = ("less", "less_equal", "equal")
ON_CURVES = ("interp", "interp_slope")  # their second operand is a curve: rows of x and of y
DATA = ("curve", "table")
LEAVES = ("input", "constant", *DATA)  # steps that hold data, not operands
# These give their first operand back, and show where a map is read: a coordinate that goes in, with
# the length of the map's finest detail along it; and the value that comes out.
MARKS = ("map_axis", "map_value")


def _as_number(compare: Any) -> Callable[..., Any]:
    return lambda a, b: compare(a, b) * 1.0


def _interp_slope(x: Any, curve: Any) -> Any:
    with np.errstate(all="ignore"):  # a repeated knot's own piece is never looked up
        slopes = np.concatenate([[0.0], np.diff(curve[1]) / np.diff(curve[0]), [0.0]])
    return slopes[np.searchsorted(curve[0], x, side="right")]


MEANINGS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ONE_ARGUMENT + TWO_ARGUMENTS},
    **{name: _as_number(getattr(np, name)) for name in COMPARISONS},
    "where": lambda test, a, b: np.asarray(np.where(test, a, b))[()],
    "interp": lambda x, curve: np.interp(x, curve[0], curve[1]),
    "interp_slope": _interp_slope,
    "take": lambda at, table: table.take(np.asarray(at).astype(np.intp), mode="clip"),
    **dict.fromkeys(MARKS, lambda x, *_: x),
}
ARITY = dict.fromkeys(MEANINGS, 2) | dict.fromkeys((*ONE_ARGUMENT, "map_value"), 1) | {"where": 3}
DATA_OF = dict.fromkeys(ON_CURVES, "curve") | {"take": "table"}  # the second operand's kind
