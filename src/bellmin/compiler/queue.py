"""Calls that are made in turn, each shared among threads, with no Python between them.

To wake a thread from Python takes as long as a small grid's whole stage. So the calls wait in a
queue, and the threads go through it together. Each takes its own piece of a call, and then any that
no other has begun; it goes on when all are done. A thread that comes late, or never, holds up none.

A GPU has such a queue of its own, so its calls are passed on at once.
"""

import ctypes
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from bellmin.compiler.kernel import Call
from bellmin.compiler.llvm_loop import SIGNATURE
from bellmin.compiler.llvm_steps import WORD, counted, load, repeated
from bellmin.compiler.machine_code import loaded

# A piece is five words: its function, that one's three arguments, and how far it has come.
_BYTES, _STATE = 40, 32
_FREE, _BEGUN, _DONE = map(WORD, range(3))
_SPINS = 20_000  # A thread looks so often before it offers its core to another.
_MOST_WORK = 4_000_000_000  # So many nodes times steps take a moment, and Ctrl-C is then heard.


def _module(name: str) -> ir.Module:
    function = ir.Function(module := ir.Module(), ir.FunctionType(ir.VoidType(), [WORD] * 5), name)
    builder = ir.IRBuilder(function.append_basic_block())
    table, calls, pieces, own, pause = function.args

    def piece(call: Any, k: Any) -> tuple[Any, Any]:
        index = builder.add(builder.mul(call, pieces), builder.urem(builder.add(k, own), pieces))
        row = builder.add(table, builder.mul(index, WORD(_BYTES)))
        return row, builder.inttoptr(builder.add(row, WORD(_STATE)), WORD.as_pointer())

    def take(call: Any, k: Any) -> None:
        row, state = piece(call, k)
        with builder.if_then(
            builder.extract_value(builder.cmpxchg(state, _FREE, _BEGUN, "seq_cst"), 1)
        ):
            kernel, *given = (load(builder, WORD, builder.add(row, WORD(8 * j))) for j in range(4))
            builder.call(builder.inttoptr(kernel, SIGNATURE.as_pointer()), given)
            builder.store_atomic(_DONE, state, "release", 8)

    def wait(call: Any, k: Any) -> None:
        state = piece(call, k)[1]
        with repeated(builder, WORD(0)) as each:
            with builder.if_then(builder.icmp_signed(">", each.now[0], WORD(_SPINS))):
                builder.call(builder.inttoptr(pause, ir.FunctionType(WORD, []).as_pointer()), [])
            each.next = [builder.add(each.now[0], WORD(1))]
            each.goes_on = builder.icmp_signed(
                "!=", builder.load_atomic(state, "acquire", 8), _DONE
            )

    def one_call(call: Any) -> None:
        counted(builder, pieces, functools.partial(take, call))
        counted(builder, pieces, functools.partial(wait, call))

    counted(builder, calls, one_call)
    builder.ret_void()
    return module


@functools.cache
def _worker() -> tuple[Any, int]:
    """The function that each thread runs, and the address of the system's for giving way."""
    if sys.platform == "win32":
        pause = ctypes.windll.kernel32.SwitchToThread
    else:
        pause = ctypes.CDLL(None).sched_yield
    address = loaded("queue", _module, source=__file__)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)(address), ctypes.cast(
        pause, ctypes.c_void_p
    ).value or 0


class Queue:
    """`in_threads(work, items)` calls work(item, thread) for each item, side by side."""

    def __init__(self, in_threads: Callable[[Any, Sequence[Any]], Any]) -> None:
        self._in_threads, self._calls, self._work = in_threads, list[Call](), 0

    def add(self, call: Call) -> None:
        """All calls must have as many pieces. What they report is lost."""
        if call.launch is not None:
            return call.launch()
        self._calls.append(call)
        self._work += call.work
        if self._work > _MOST_WORK:
            self.finish()

    def finish(self) -> None:
        calls, self._calls, self._work = self._calls, [], 0
        if calls:
            (worker, pause), table = _worker(), np.array([call.pieces for call in calls], np.int64)
            given = table.ctypes.data, *table.shape[:2]
            self._in_threads(lambda own, _: worker(*given, own, pause), range(table.shape[1]))
