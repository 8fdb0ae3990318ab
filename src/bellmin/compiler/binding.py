"""Check a call's arguments and run its kernel, all in compiled code.

Python takes some microseconds to check one array and find its address, which on a small grid is
longer than the kernel runs. So this function reads the arrays' own records, whose layout NumPy's
C interface fixes. It takes only what plainly fits. For anything else it returns NaN, and
`Kernel` then checks the call in Python.

    double call(needs, arrays, scalars, kernel, first, last)

`arrays` and `scalars` are the addresses of two tuples. `needs` is a flat table: the counts of
words, arrays and scalars, and the address of NumPy's array type; the words that describe the
domain, padded to that first count; a `Need` for each array; and the word of each scalar.
"""

import ctypes
import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from bellmin.compiler.llvm_loop import SIGNATURE
from bellmin.compiler.llvm_steps import DOUBLE, WORD, counted, load, store
from bellmin.compiler.machine_code import loaded

# Its type is the end of an object's head.
_HEAD, _ITEMS = object.__basicsize__, tuple.__basicsize__
_DATA, _AXES, _COUNTS, _STRIDES, _, _TYPE, _FLAGS = range(_HEAD, _HEAD + 56, 8)
CONTIGUOUS, WRITEABLE = 0x1, 0x400


class Need(NamedTuple):
    word: int
    dtype: int  # the address of NumPy's own instance
    itemsize: int
    flags: int
    rows: int
    length: int  # the least of a row; with -1, the nodes of the call


class _Binder:
    def __init__(self, builder: Any, words: Any, nodes: Any) -> None:
        self._builder, self._words, self._nodes = builder, words, nodes

    def word(self, address: Any, offset: Any, kind: Any = WORD) -> Any:
        builder = self._builder
        offset = WORD(offset) if isinstance(offset, int) else builder.mul(offset, WORD(8))
        found = load(builder, kind, builder.add(address, offset))
        return found if kind == WORD else builder.sext(found, WORD)

    def put(self, word: Any, value: Any) -> None:
        store(
            self._builder, value, self._builder.add(self._words, self._builder.mul(word, WORD(8)))
        )

    def _require(self, comparison: str, a: Any, b: Any) -> None:
        builder = self._builder
        with builder.if_then(builder.not_(builder.icmp_signed(comparison, a, b)), likely=False):
            builder.ret(DOUBLE(float("nan")))

    def bind(self, array: Any, need: Need, ndarray: Any) -> None:
        builder, word = self._builder, self.word
        self._require("==", word(array, _HEAD - 8), ndarray)
        self._require("==", word(array, _TYPE), need.dtype)
        self._require(
            "==", builder.and_(word(array, _FLAGS, ir.IntType(32)), need.flags), need.flags
        )
        axes = word(array, _AXES, ir.IntType(32))
        counts = word(array, _COUNTS)
        strides = word(array, _STRIDES)
        self._require(">", axes, WORD(0))
        is_flat, is_column = (
            builder.icmp_signed("==", a, WORD(b)) for a, b in ((need.rows, 0), (axes, 1))
        )
        size = counted(builder, axes, lambda k, total: builder.mul(total, word(counts, k)), WORD(1))
        final = builder.sub(axes, WORD(1))
        length = builder.select(
            is_flat, size, builder.select(is_column, WORD(1), word(counts, final))
        )
        with builder.if_then(builder.not_(is_flat)):
            self._require("<=", axes, WORD(2))
            self._require(">=", word(counts, 0), need.rows)
            step = builder.select(is_column, need.itemsize, word(strides, final))
            self._require("==", step, need.itemsize)
        is_local = builder.icmp_signed("<", need.length, WORD(0))
        self._require(">=", length, builder.select(is_local, self._nodes, need.length))
        self.put(need.word, word(array, _DATA))
        self.put(builder.add(need.word, WORD(1)), builder.select(is_flat, size, word(strides, 0)))


def _module(name: str) -> ir.Module:
    function = ir.Function(module := ir.Module(), ir.FunctionType(DOUBLE, [WORD] * 6), name)
    builder = ir.IRBuilder(function.append_basic_block())
    needs, arrays, scalars, kernel, first, last = function.args
    room = load(builder, WORD, needs)
    binder = _Binder(
        builder,
        words := builder.ptrtoint(builder.alloca(WORD, room), WORD),
        builder.sub(last, first),
    )
    array_count, scalar_count, ndarray = (binder.word(needs, 8 * k) for k in (1, 2, 3))

    def after(address: Any, count: Any, size: int) -> Any:
        return builder.add(address, builder.mul(count, WORD(size)))

    domain = builder.add(needs, WORD(32))
    for_arrays = after(domain, room, 8)
    for_scalars = after(for_arrays, array_count, 8 * len(Need._fields))

    def take_array(k: Any) -> None:
        row = after(for_arrays, k, 8 * len(Need._fields))
        need = Need(*(binder.word(row, 8 * j) for j in range(len(Need._fields))))
        binder.bind(binder.word(builder.add(arrays, WORD(_ITEMS)), k), need, ndarray)

    def take_scalar(k: Any) -> None:
        number = binder.word(builder.add(scalars, WORD(_ITEMS)), k)
        binder.put(binder.word(for_scalars, k), binder.word(number, _HEAD))

    counted(builder, room, lambda k: binder.put(k, binder.word(domain, k)))
    counted(builder, array_count, take_array)
    counted(builder, scalar_count, take_scalar)
    builder.ret(
        builder.call(builder.inttoptr(kernel, SIGNATURE.as_pointer()), [words, first, last])
    )
    return module


def table_of(words: list[int], arrays: list[Need], scalars: list[int]) -> Any:
    """`needs`."""
    head = [len(words), len(arrays), len(scalars), id(np.ndarray)]
    flat = [*head, *words, *(entry for need in arrays for entry in need), *scalars]
    return (ctypes.c_int64 * len(flat))(*flat)


@functools.cache
def checked_call() -> Any:
    kinds: Any = ctypes.c_void_p, ctypes.py_object, ctypes.py_object, *[ctypes.c_int64] * 3
    return ctypes.CFUNCTYPE(ctypes.c_double, *kinds)(loaded("binding", _module, source=__file__))
