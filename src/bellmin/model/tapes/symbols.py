"""Numbers and arrays that record what is done to them, through NumPy's dispatch protocols.

A NumPy function is let through only if it is known to treat symbols as it treats floats. A
function that merely runs on them could give a tape that is wrong where it is not checked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from bellmin.model.tapes import linear_algebra
from bellmin.model.tapes.operations import COMPARISONS, MEANINGS, ONE_ARGUMENT, TWO_ARGUMENTS
from bellmin.model.tapes.recorder import Recorder, Untraceable
from bellmin.model.tapes.tape import is_curve

_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


def _operator(name: str, swapped: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        pair = (other, self) if swapped else (self, other)
        if isinstance(other, (Symbol, *_NUMBERS)):
            return RULES[name](*pair)
        return getattr(np, name)(*pair) if isinstance(other, np.ndarray) else NotImplemented

    return method


class Symbol:
    """The value of one step. A `boolean` one stands for NumPy's True or False."""

    __slots__ = ("boolean", "recorder", "step")
    shape, ndim, size = (), 0, 1

    def __init__(self, recorder: Recorder, step: int, boolean: bool = False) -> None:
        self.recorder, self.step, self.boolean = recorder, step, boolean

    @property
    def constant(self) -> float | None:
        return self.recorder.constants.get(self.step)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __lt__, __gt__ = _operator("less"), _operator("greater")
    __le__, __ge__ = _operator("less_equal"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")

    def __neg__(self) -> Any:
        return apply("negative", self)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> Any:
        return apply("absolute", self)

    def __invert__(self) -> Any:
        return RULES["invert"](self)

    def __round__(self, decimals: int = 0) -> Any:
        return REWRITTEN[np.round](self, decimals)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __bool__(self) -> bool:
        if (value := self.constant) is not None:
            return bool(value)
        if (decide := getattr(self.recorder, "decide", None)) is None:
            raise Untraceable("it branches")
        return bool(decide(_truth(self).step))

    def _as_number(self, *_: Any) -> NoReturn:
        refuse(self, "it needs a plain number")

    __float__ = __int__ = __index__ = __complex__ = __hash__ = _as_number

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, `np.sin` calls each one's `sin`."""
        if name in RULES:
            return functools.partial(RULES[name], self)
        if name in ("astype", "clip", "copy", "item", "sum"):
            return getattr(symbol_array(self), name)
        raise AttributeError(f"a traced number has no {name!r}")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        return _function(function, given, named)


class SymbolArray(np.ndarray):
    """An array of objects: symbols and numbers."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        return _function(function, given, named)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) not in (float, object) and not all(map(is_boolean, self.flat)):
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return self.copy() if np.dtype(dtype) in (bool, object) else self * 1.0

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return _clip(self, min, max)


def refuse(symbol: Symbol, reason: str) -> NoReturn:
    """The recorder is told too, in case the function catches the exception and goes on."""
    error = vars(symbol.recorder)["refusal"] = Untraceable(reason)
    raise error


def symbols(recorder: Recorder, steps: Any) -> list[Symbol]:
    return [Symbol(recorder, k) for k in steps]


def step_of(recorder: Recorder, value: Any) -> int:
    if isinstance(value, Symbol) and value.recorder is recorder:
        return value.step
    if not isinstance(value, _NUMBERS):
        raise Untraceable(f"it computes with a {type(value).__name__}")
    return recorder.constant(value)


def holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, Symbol) or getattr(value, "dtype", None) == "O"


def is_boolean(value: Any) -> bool:
    return value.boolean if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def apply(name: str, *values: Any, boolean: bool = False) -> Any:
    """One operation of a tape, on symbols and numbers."""
    for value in values:
        if isinstance(value, Symbol):
            recorder = value.recorder
            step = recorder.apply(name, *[step_of(recorder, each) for each in values])
            return Symbol(recorder, step, boolean)
    found = MEANINGS[name](*map(np.float64, values))
    return found != 0 if boolean else found


def _not(a: Any) -> Any:
    return apply("equal", a, 0, boolean=True)


def _truth(a: Any) -> Any:
    return a if is_boolean(a) else _not(_not(a))


def _add(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):  # "or" for a + b, and a count for np.sum([a, b])
        raise Untraceable("a sum of two conditions is ambiguous; write a | b, or 1 * a + b")
    return apply("add", a, b)


def _keeping_truth(name: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: apply(name, a, b, boolean=is_boolean(a) and is_boolean(b))


def _on_booleans(name: str) -> Callable[..., Any]:
    def rule(*values: Any) -> Any:
        if not all(map(is_boolean, values)):
            raise Untraceable("it works on the bits of a number")
        return RULES[name](*values)

    return rule


def select(test: Any, a: Any, b: Any) -> Any:
    return apply("where", test, a, b, boolean=is_boolean(a) and is_boolean(b))


def _floor_divide(a: Any, b: Any) -> Any:
    return apply("rint", (a - apply("remainder", a, b)) / b)


def _log_of_sum(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


# What each of NumPy's ufuncs does to one entry.
RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(apply, name) for name in ONE_ARGUMENT + TWO_ARGUMENTS},
    **{name: functools.partial(apply, name, boolean=True) for name in COMPARISONS},
    **{name: _keeping_truth(name) for name in ("multiply", "minimum", "maximum")},
    "add": _add,
    "greater": lambda a, b: RULES["less"](b, a),
    "greater_equal": lambda a, b: RULES["less_equal"](b, a),
    "not_equal": lambda a, b: _not(RULES["equal"](a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: RULES["multiply"](_truth(a), _truth(b)),
    "logical_or": lambda a, b: RULES["maximum"](_truth(a), _truth(b)),
    "logical_xor": lambda a, b: RULES["not_equal"](_truth(a), _truth(b)),
    "invert": _on_booleans("logical_not"),
    **{f"bitwise_{name}": _on_booleans(f"logical_{name}") for name in ("and", "or", "xor")},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "fabs": abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("divide", 1, a),
    "float_power": functools.partial(apply, "power"),
    "exp2": functools.partial(apply, "power", 2),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.sign(a) * np.floor(abs(a)),
    "floor_divide": _floor_divide,
    "fmod": lambda a, b: np.sign(a) * np.remainder(abs(a), abs(b)),
    "copysign": lambda a, b: select(b < 0, -abs(a), abs(a)),
    "signbit": lambda a: a < 0,
    "heaviside": lambda a, at_zero: select(a == 0, at_zero, 1.0 * (a > 0)),
    "fmin": lambda a, b: select((a < b) | (b != b), a, b),
    "fmax": lambda a, b: select((a > b) | (b != b), a, b),
    "logaddexp": _log_of_sum,
    "logaddexp2": lambda a, b: _log_of_sum(a * math.log(2), b * math.log(2)) / math.log(2),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
}


def symbol_array(value: Any) -> Any:
    return np.asarray(value, dtype=object).view(SymbolArray)


def _plain(value: Any) -> Any:
    """As an array that NumPy computes with itself."""
    return np.asarray(value, dtype=object) if isinstance(value, Symbol | SymbolArray) else value


def _wrapped(found: Any) -> Any:
    if isinstance(found, list | tuple):
        return type(found)(map(_wrapped, found))
    if isinstance(found, np.ndarray) and found.dtype == object:
        return found.view(SymbolArray) if found.ndim else found[()]
    return found


def entrywise(rule: Callable[..., Any], *values: Any) -> Any:
    if all(isinstance(value, (Symbol, *_NUMBERS)) for value in values):
        return rule(*values)
    return _wrapped(np.frompyfunc(rule, len(values), 1)(*map(_plain, values)))


def _ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, out = ufunc.__name__, options.pop("out", None)
    if options.pop("where", True) is not True or options.pop("dtype", None) not in _KEPT_TYPES:
        raise Untraceable(f"{name} has options that a tape cannot hold")
    if ufunc is np.matmul:
        found = _wrapped(np.matmul(*map(_plain, inputs)))
    elif name not in RULES or ufunc is not getattr(np, name):
        raise Untraceable(f"{name} is not among a tape's operations")
    elif method == "__call__":
        found = entrywise(RULES[name], *inputs)
    else:
        rule = functools.partial(apply, name) if name == "add" else RULES[name]  # sums count
        inputs = [entrywise(_truth, each) if "logical" in name else each for each in inputs]
        whole = np.frompyfunc(rule, ufunc.nin, 1, identity=None)
        found = _wrapped(getattr(whole, method)(*map(_plain, inputs), **options))
    if out is None:
        return found
    out[0][...] = _plain(found)
    return out[0]


_KEPT_TYPES = (None, float, bool, object, np.float64, np.bool_)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        a = a if bound is None else limit(a, bound)
    return a


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    xs, ys = (tuple(np.asarray(row, dtype=float).tolist()) for row in (xp, fp))
    if not is_curve(xs, ys):
        raise Untraceable("interp needs finite numbers, and xp in rising order")

    def rule(at: Any) -> Any:
        if not isinstance(at, Symbol):
            return np.interp(at, xs, ys, left, right)
        found = apply("interp", at, Symbol(at.recorder, at.recorder.record(("curve", xs, ys))))
        found = found if left is None else select(at < xs[0], left, found)
        return found if right is None else select(at > xs[-1], right, found)

    return entrywise(rule, x)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = entrywise(select, test, choice, default)
    return default


def _on_arrays(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    return lambda *given, **named: function(
        *map(symbol_array, given[:count]), *given[count:], **named
    )


REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.where: functools.partial(entrywise, select),
    np.clip: _clip,
    np.interp: _interp,
    np.select: _select,
    np.sinc: lambda x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.count_nonzero: _on_arrays(lambda a, axis=None: (1.0 * (a != 0)).sum(axis), 1),
    np.polyval: lambda p, x: functools.reduce(lambda total, c: total * x + c, p, 0.0),
    np.mean: _on_arrays(
        lambda a, axis=None: a.sum(axis) / (a.size if axis is None else a.shape[axis]), 1
    ),
    np.linalg.norm: _on_arrays(linear_algebra.norm, 1),
    np.linalg.solve: _on_arrays(linear_algebra.solve, 2),
    np.linalg.inv: _on_arrays(linear_algebra.inverse, 1),
    np.linalg.det: _on_arrays(linear_algebra.determinant, 1),
}
# These only move entries about, or come down to the ufuncs above.
_AS_THEY_ARE = {
    getattr(np, name)
    for names in (
        "sum prod max min amax amin any all ptp cumsum cumprod diff trace",
        "dot vdot inner outer cross kron einsum tensordot",
        "concatenate stack hstack vstack column_stack block append delete insert split",
        "reshape ravel squeeze transpose moveaxis expand_dims flip roll take tile repeat diag",
        "atleast_1d atleast_2d broadcast_to broadcast_arrays copy real shape ndim size",
        "zeros_like ones_like empty_like full_like copyto",
    )
    for name in names.split()
}


def _function(function: Any, given: Any, named: Any) -> Any:
    if function in REWRITTEN:
        return REWRITTEN[function](*given, **named)
    if function not in _AS_THEY_ARE:
        raise Untraceable(f"{function.__name__} is not among a tape's operations")
    given = tuple(symbol_array(each) if isinstance(each, Symbol) else each for each in given)
    return _wrapped(np.empty(0).__array_function__(function, (np.ndarray,), given, named))
