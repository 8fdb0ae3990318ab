"""Trace what NumPy's dispatch does not reach: `np.zeros`, `np.array(..., float)`, `max`.

An array of floats cannot hold a symbol, and `np.array([...])` of symbols is a plain array, on which
`np.linalg.solve` fails. So a *copy* of the function is run, in which those names lead to stand-ins.
Neither the function nor NumPy is changed, so no other thread can tell.
"""

import builtins
import functools
import inspect
import types
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from bellmin.model.tapes.plain_numbers import for_plain_numbers
from bellmin.model.tapes.symbols import REWRITTEN, Symbol, SymbolArray, holds_symbols, symbol_array

_LIBRARIES = ("numpy", "scipy", "bellmin")
# Whether the trace that is under way has the stand-ins of `plain_numbers` too.
PLAIN_NUMBERS: ContextVar[bool] = ContextVar("plain numbers")


def _making_room(make: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(*given: Any, **named: Any) -> Any:
        made = make(*given, **named)
        return symbol_array(made) if made.dtype in (float, object) else made

    return stand_in


def _converting(convert: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(value: Any, dtype: Any = None, **named: Any) -> Any:
        if dtype is None or not holds_symbols(value):
            return _making_room(convert)(value, dtype, **named)
        return symbol_array(symbol_array(value).astype(dtype))

    return stand_in


def _on_lists(function: Any) -> Callable[..., Any]:
    return lambda *given, **named: (REWRITTEN[function] if holds_symbols(given) else function)(
        *given, **named
    )


def _taking_lists(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let it take a list of symbols. NumPy's own array of them would branch on each entry."""
    return lambda *given, **named: function(
        *(symbol_array(each) if holds_symbols(each) else each for each in given), **named
    )


def _in_one_step(builtin: Callable[..., Any], pairwise: Any) -> Callable[..., Any]:
    """Record it as one step, since each `max` would double the paths through a function."""

    def stand_in(*given: Any, **named: Any) -> Any:
        values = list(given[0]) if len(given) == 1 else given
        if named or not any(isinstance(value, Symbol) for value in values):
            return builtin(values, **named)
        return functools.reduce(pairwise, values)

    return stand_in


def _type(value: Any) -> type:
    return np.ndarray if isinstance(value, SymbolArray) else value.__class__


_STAND_INS = {
    id(original): make(original)
    for make, originals in (
        (_making_room, (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity, np.diag)),
        (_converting, (np.array, np.asarray)),
        (_on_lists, REWRITTEN),
        (_taking_lists, (np.min, np.max, np.amin, np.amax, np.sum, np.prod, np.any, np.all)),
    )
    for original in originals
} | {id(max): _in_one_step(max, np.maximum), id(min): _in_one_step(min, np.minimum)}
_STAND_INS[id(type)] = _type


def _import(*given: Any) -> Any:
    return with_stand_ins(builtins.__import__(*given))


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        return with_stand_ins(getattr(self.__module, name))


class _Ufunc:
    def __init__(self, ufunc: np.ufunc) -> None:
        self.__ufunc = ufunc

    def __call__(self, *given: Any, **named: Any) -> Any:
        return _taking_lists(self.__ufunc)(*given, **named)

    def __getattr__(self, method: str) -> Any:
        return _taking_lists(getattr(self.__ufunc, method))


class _Scope(dict[str, Any]):
    """A function's globals, with each name looked up as it is first used."""

    def __init__(self, names: dict[str, Any]) -> None:
        self._names = vars(builtins) | names
        self["__builtins__"] = vars(builtins) | {"__import__": _import}

    def __missing__(self, name: str) -> Any:
        found = self[name] = with_stand_ins(self._names[name])
        return found


def asks_for_types(function: Any, seen: set[Any] | None = None) -> bool:
    """Whether it, or a function that it names, uses `type` or `dtype`, which need the stand-ins."""
    seen = set() if seen is None else seen
    inner: Any = function.func if isinstance(function, functools.partial) else function
    inner = inner if inspect.isroutine(inner) else type(inner).__call__
    code = getattr(inner, "__code__", None)
    if code is None or code in seen or str(inner.__module__).partition(".")[0] in _LIBRARIES:
        return False
    seen.add(code)
    names = set(_names_in(code))
    named = [inner.__globals__.get(name) for name in names]
    named += [cell.cell_contents for cell in inner.__closure__ or () if cell != types.CellType()]
    helpers = [each for each in named if isinstance(each, types.FunctionType | functools.partial)]
    return bool(names & {"type", "dtype"}) or any(asks_for_types(each, seen) for each in helpers)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names_in(constant) if isinstance(constant, types.CodeType) else ()


def traceable_copy(function: Any) -> Any:
    """A copy of a function, or of an object with a `__call__`, that sees the stand-ins."""
    copy = with_stand_ins(function)
    return with_stand_ins(function.__call__) if copy is function else copy


def with_stand_ins(value: Any, copying: tuple[Any, ...] = ()) -> Any:
    """What a function that is being traced sees in place of `value`."""
    if PLAIN_NUMBERS.get(False) and (found := for_plain_numbers(value)) is not None:
        return found
    if id(value) in _STAND_INS:
        return _STAND_INS[id(value)]
    if value is np or value is np.linalg:
        return _Module(value)
    if isinstance(value, np.ufunc):
        return _Ufunc(value)
    if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
        return with_stand_ins(value.py_func, copying)
    if isinstance(value, types.MethodType):
        return types.MethodType(with_stand_ins(value.__func__, copying), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(with_stand_ins(value.func, copying), *value.args, **value.keywords)
    if not isinstance(value, types.FunctionType) or value in copying:
        return value
    if str(value.__module__).partition(".")[0] in _LIBRARIES:
        return value
    cells = tuple(
        types.CellType(with_stand_ins(cell.cell_contents, (*copying, value)))
        for cell in value.__closure__ or ()
    )
    copy = types.FunctionType(
        value.__code__, _Scope(value.__globals__), None, value.__defaults__, cells
    )
    copy.__kwdefaults__, copy.__dict__ = value.__kwdefaults__, value.__dict__
    return copy
