"""Numbers and arrays that record what is done to them, through NumPy's dispatch protocols.

A NumPy function is let through only if it is known to treat symbols as it treats floats. A
function that merely runs on them could give a tape that is wrong where it is not checked.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from bellmin.model.tapes import derived, linear_algebra
from bellmin.model.tapes.operations import COMPARISONS, OPERATIONS, UFUNCS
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


def _is_asked_by_user() -> bool:
    """Whether the user's code asks. NumPy and bellmin must see that symbols are objects."""
    module = sys._getframe(2).f_globals.get("__name__", "")
    return module.partition(".")[0] not in ("numpy", "bellmin")


class Symbol:
    """The value of one step. A `boolean` one stands for NumPy's True or False."""

    __slots__ = ("boolean", "recorder", "step")
    shape, ndim, size = (), 0, 1

    def __init__(self, recorder: Recorder, step: int, boolean: bool = False) -> None:
        self.recorder, self.step, self.boolean = recorder, step, boolean

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So `isinstance` and `np.isscalar` answer as they do for a number."""
        return np.bool_ if self.boolean else np.float64

    @property
    def constant(self) -> float | None:
        return self.recorder.constants.get(self.step)

    def applied(self, name: str, *others: Any) -> Any:
        """An operation that NumPy has no name for, with this as its first operand."""
        return apply(name, self, *others)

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
        return RULES["absolute"](self)

    def __invert__(self) -> Any:
        return RULES["invert"](self)

    def __round__(self, decimals: int = 0) -> Any:
        return REWRITTEN[np.round](self, decimals)

    def __divmod__(self, other: Any) -> Any:
        return np.divmod(self, other)

    def __rdivmod__(self, other: Any) -> Any:
        return np.divmod(other, self)

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __bool__(self) -> bool:
        if (value := self.constant) is not None:
            return bool(value)
        if (decide := getattr(self.recorder, "decide", None)) is None:
            raise Untraceable("it branches")
        return bool(decide(_truth(self).step))

    def _as_number(self, *_: Any) -> NoReturn:
        raise Untraceable("it needs a plain number")

    __float__ = __int__ = __index__ = __complex__ = __hash__ = _as_number

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, `np.sin` calls each one's `sin`."""
        if name in RULES:
            return functools.partial(RULES[name], self)
        if name in ("astype", "clip", "copy", "item", "sum"):
            return getattr(symbol_array(self), name)
        if name.startswith("__") or not hasattr(np.float64, name) or not _is_asked_by_user():
            raise AttributeError(f"a traced number has no {name!r}")
        if name not in ("dtype", "real", "T"):  # `hasattr` must not deny what a number has.
            raise Untraceable(f"{name} is not among a tape's operations")
        return np.dtype(self.__class__) if name == "dtype" else self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        return _function(function, given, named)


class SymbolArray(np.ndarray):
    """An array of objects: symbols and numbers."""

    @property
    def dtype(self) -> Any:
        """A user's function is told that of the array which this stands for."""
        if not _is_asked_by_user():
            return np.dtype(object)
        return np.dtype(bool if self.size and all(map(is_boolean, self.flat)) else float)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        return _function(function, given, named)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) not in (float, object) and not all(map(is_boolean, self.flat)):
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return self.copy() if np.dtype(dtype) in (bool, object) else self * 1.0

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return derived.clip(self, min, max)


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
    found = OPERATIONS[name].meaning(*map(np.float64, values))
    return found != 0 if boolean else found


def _not(a: Any) -> Any:
    return apply("equal", a, 0, boolean=True)


def _truth(a: Any) -> Any:
    return a if is_boolean(a) else _not(_not(a))


def _add(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):  # "or" for a + b, and a count for np.sum([a, b])
        raise Untraceable("a sum of two conditions is ambiguous; write a | b, or 1 * a + b")
    return apply("add", a, b)


def _subtract(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):  # For np.diff it is "differs", unless the array is mixed.
        raise Untraceable("a difference of two conditions is ambiguous; write a ^ b, or 1 * a - b")
    return apply("subtract", a, b)


def _keeping_truth(name: str) -> Callable[..., Any]:
    return lambda *values: apply(name, *values, boolean=all(map(is_boolean, values)))


def _on_booleans(name: str) -> Callable[..., Any]:
    def rule(*values: Any) -> Any:
        if not all(map(is_boolean, values)):
            raise Untraceable("it works on the bits of a number")
        return RULES[name](*values)

    return rule


def select(test: Any, a: Any, b: Any) -> Any:
    return apply("where", test, a, b, boolean=is_boolean(a) and is_boolean(b))


def _arctan2(y: Any, x: Any) -> Any:
    """A tape's constants have only one zero, and the angle of (−1, −0) is −π."""
    is_negative_zero = not isinstance(y, Symbol) and y == 0 and np.signbit(y)
    return -apply("arctan2", y, x) if is_negative_zero else apply("arctan2", y, x)


# What each of NumPy's ufuncs does to one entry.
RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(apply, name) for name in UFUNCS},
    **{name: functools.partial(apply, name, boolean=True) for name in COMPARISONS},
    **{name: _keeping_truth(name) for name in ("multiply", "minimum", "maximum", "absolute")},
    "add": _add,
    "subtract": _subtract,
    "arctan2": _arctan2,
    "greater": lambda a, b: RULES["less"](b, a),
    "greater_equal": lambda a, b: RULES["less_equal"](b, a),
    "not_equal": lambda a, b: _not(RULES["equal"](a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: RULES["multiply"](_truth(a), _truth(b)),
    "logical_or": lambda a, b: RULES["maximum"](_truth(a), _truth(b)),
    "logical_xor": lambda a, b: RULES["not_equal"](_truth(a), _truth(b)),
    "invert": _on_booleans("logical_not"),
    **{f"bitwise_{name}": _on_booleans(f"logical_{name}") for name in ("and", "or", "xor")},
    **derived.ON_ENTRIES,
}


def symbol_array(value: Any) -> Any:
    return np.asarray(value, dtype=object).view(SymbolArray)


def _plain(value: Any) -> Any:
    """The same as an array that NumPy computes with itself."""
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
    elif name not in {*RULES, *derived.ON_ARRAYS} or ufunc is not getattr(np, name):
        raise Untraceable(f"{name} is not among a tape's operations")
    elif name in derived.ON_ARRAYS:
        if method != "__call__" or (out and ufunc.nout > 1):
            raise Untraceable(f"{name} has options that a tape cannot hold")
        found = derived.ON_ARRAYS[name](*map(symbol_array, inputs), **options)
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
    **derived.FUNCTIONS,
    np.interp: _interp,
    np.select: _select,
    np.count_nonzero: _on_arrays(lambda a, axis=None: (1.0 * (a != 0)).sum(axis), 1),
    np.mean: _on_arrays(
        lambda a, axis=None: a.sum(axis) / (a.size if axis is None else a.shape[axis]), 1
    ),
    np.linalg.norm: _on_arrays(linear_algebra.norm, 1),
    np.linalg.solve: _on_arrays(linear_algebra.solve, 2),
    np.linalg.inv: _on_arrays(linear_algebra.inverse, 1),
    np.linalg.det: _on_arrays(linear_algebra.determinant, 1),
}


def _function(function: Any, given: Any, named: Any) -> Any:
    if function in REWRITTEN:
        return REWRITTEN[function](*given, **named)
    if function not in derived.AS_THEY_ARE:
        raise Untraceable(f"{function.__name__} is not among a tape's operations")
    given = tuple(symbol_array(each) if isinstance(each, Symbol) else each for each in given)
    return _wrapped(np.empty(0).__array_function__(function, (np.ndarray,), given, named))
