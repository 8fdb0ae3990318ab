"""Compiler options, set in one place."""

import functools
import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic, overload, register_jitable

from bellmin._kernel_cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without "nnan" and "ninf": an infinite value marks a forbidden state.
_KEEPS_INFINITY = {"contract", "nsz"}
_USUAL: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": _KEEPS_INFINITY,
    "no_cfunc_wrapper": True,
}
# For an index that is stored in fewer bits, so that no callee is compiled for each width.
wide: Callable[[Any], int] = cast(Any, np.int64)
_ENTRY_POINTS: dict[Any, Callable[..., Any]] = {}


def _uncollected(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if collecting:
            gc.enable()


def _quick_to_compile(compiled: Any) -> Any:
    """Numba would compile a callee again for each integer constant that it is called with.

    And Python would spend an eighth of the time in searching the compiler's objects for garbage.
    """
    if template := getattr(compiled, "get_call_template", None):
        plain = numba.types.unliteral
        compiled.get_call_template = lambda args, named: template(tuple(map(plain, args)), named)
        compiled.compile = functools.partial(_uncollected, compiled.compile)
    return compiled


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_USUAL | options)(function)
    attach_cache(compiled, function)
    return cast(Function, _quick_to_compile(compiled))


class _Interruptible(CPUDispatcher):
    """Numba calls Python to hand back an array, and reports a Ctrl-C there as its own fault."""

    def __call__(self, *arguments: Any) -> Any:
        try:
            return super().__call__(*arguments)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise cause or error from None


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    compiled: Any = _compile(function)
    if isinstance(compiled, CPUDispatcher):
        compiled.__class__ = _Interruptible
    return cast(Function, compiled)


def subkernel(function: Function) -> Function:
    """Compile a `kernel` that only kernels call."""
    return _compile(function, no_cpython_wrapper=True)


def for_types_of(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel for arguments of just these types and layouts, which it then does not check.

    To find the type of a named tuple takes Numba longer than a small kernel runs.
    """
    if not hasattr(compiled, "compile"):  # NUMBA_DISABLE_JIT
        return cast(Callable[..., Any], compiled)
    if (key := (compiled, _kind(arguments))) not in _ENTRY_POINTS:
        _ENTRY_POINTS[key] = compiled.compile(tuple(map(numba.typeof, arguments)))
    return _ENTRY_POINTS[key]


def _kind(value: Any) -> Any:
    """All that Numba's type of a value depends on."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return (value.dtype, value.ndim, value.flags.num) if hasattr(value, "flags") else type(value)


def loop(function: Function) -> Function:
    """Compile a function that allocates nothing, so that its slices need no reference counts."""
    return _compile(function, _nrt=False)


def helper(function: Function) -> Function:
    """Compile a `loop` that only kernels call. Python's way into it would take long to build."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """Compile a small helper into its callers, where it must not stop their vectorisation."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def formula(function: Function) -> Function:
    """Let kernels inline a function that stays plain Python, so that it can also be traced."""
    register_jitable(**_USUAL, _nrt=False, forceinline=True)(function)
    return function


def reduction(function: Function) -> Function:
    """Compile a sum or maximum over finite numbers, which vectorises only under full fast-math."""
    return _compile(function, _nrt=False, fastmath=True)


def prefetch(array: Any, index: int) -> None:
    """In a kernel, start loading an entry of a flat array. The index may be out of range."""


@intrinsic
def _prefetched(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read data, soon

    return numba.void(array, numba.intp), emit


@overload(prefetch, inline="always")
def _prefetch(array: Any, index: int) -> Any:
    def compiled(array: Any, index: int) -> None:
        _prefetched(array, index)  # type: ignore[call-arg]

    return compiled
