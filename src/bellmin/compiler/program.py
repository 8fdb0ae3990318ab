"""A tape, compiled for rows of points, in a form that Numba's kernels can call.

The values live in the rows of `registers`. Row 0 is zero, the inputs follow, and then the outputs
that are constants. The remaining rows are computed. No row is shorter than a vector.

A kernel that took a compiled function as an argument would miss Numba's cache, so a `Program` has
its address as a plain integer. It therefore means nothing in another process.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from bellmin.compiler.kernel import NATIVE, Kernel
from bellmin.compiler.llvm_loop import SIGNATURE, first_word
from bellmin.compiler.llvm_steps import WORD
from bellmin.compiler.machine_code import VECTOR_BYTES, address_of
from bellmin.compiler.node import Node
from bellmin.compiler.structure import Structure, split
from bellmin.model.arrays import Array
from bellmin.model.tapes.operations import DATA
from bellmin.model.tapes.tape import Tape

FIRST_INPUT = 1
_LANES = VECTOR_BYTES // 8
# LLVM's time grows faster than a function's length, so a longer tape is compiled in pieces.
_PIECE = 1500


class Program(NamedTuple):
    pieces: Array  # the addresses of the functions that are called in turn
    numbers: Array  # see `structure`
    constants: Array
    outputs: Array  # their rows
    inputs: int
    rows: int


def program_of(tape: Tape) -> Program:
    distinct, row_of, constants = list(dict.fromkeys(tape.outputs)), {}, list[float]()
    for k in (k for k in distinct if 0 <= k < len(tape.steps)):  # `split` refuses any other.
        name, *rest = tape.steps[k]
        if name == "input" or (name == "constant" and repr(rest[0]) == "0.0"):
            row_of[k] = FIRST_INPUT + rest[0] if name == "input" else 0
        elif name == "constant":
            row_of[k] = FIRST_INPUT + tape.inputs + len(constants)
            constants.append(rest[0])
    first = FIRST_INPUT + tape.inputs + len(constants)
    computed = [k for k in distinct if k not in row_of]
    row_of |= {k: first + j for j, k in enumerate(computed)}
    structure, numbers = split(Tape(tape.inputs, tape.steps, tuple(computed)))
    pieces, rows = _compiled(structure, first)
    outputs = np.array([row_of[k] for k in tape.outputs], np.int64)
    return Program(pieces, numbers, np.array(constants, float), outputs, tape.inputs, rows)


@functools.lru_cache(1024)
def _compiled(structure: Structure, first: int) -> tuple[Array, int]:
    """The pieces, and the rows that they need. The outputs go to the rows from `first` on."""
    addresses, rows = [], first + len(structure.outputs)
    for piece, reads, writes in _pieces(structure, first) if structure.outputs else ():
        plan = Kernel(functools.partial(_formula, piece, reads, writes), 1, exact=True).plan
        assert first_word(plan, len(plan.arguments)) == 10, "as `_words` has them"
        addresses.append(address_of(plan, _LANES))
        rows = max(rows, max(writes, default=0) + 1)
    return np.array(addresses, np.int64), rows


def _formula(piece: Structure, reads: Sequence[int], writes: Sequence[int], node: Node) -> None:
    node.read("read", row=0)  # These put the arguments in the order of `_words`.
    node.item(("numbers", "each"), 0)
    node.fetch(("numbers", "all"), 0)
    found = piece.traced(
        node,
        [node.read("read", row=row) for row in reads],
        "numbers",
    )
    for row, value in zip(writes, found, strict=True):
        node.write("written", value, row=row)


def _pieces(structure: Structure, first: int) -> Iterator[tuple[Structure, list[int], list[int]]]:
    """Each piece, with the rows of its inputs and of its outputs."""
    inputs, steps = structure.inputs, structure.steps
    ends = [(k, first + j) for j, k in enumerate(structure.outputs)]
    if len(steps) <= _PIECE:
        yield structure, [*range(FIRST_INPUT, FIRST_INPUT + inputs)], [row for _, row in ends]
        return
    leaves = {k for k, step in enumerate(steps, inputs) if step[0] in ("zero", "number", *DATA)}
    last_use = {j: k for k, step in enumerate(steps, inputs) if k not in leaves for j in step[1:]}
    row_of, spare = {k: FIRST_INPUT + k for k in range(inputs)}, first + len(ends)
    for start in range(inputs, inputs + len(steps), _PIECE):
        own = range(start, min(start + _PIECE, inputs + len(steps)))
        writes = [(k, row) for k, row in ends if k in own or (k < start == inputs)]
        for k in (k for k in own if k not in leaves and last_use.get(k, 0) >= own.stop):
            row_of[k], spare = spare, spare + 1
            writes.append((k, row_of[k]))
        used = {j for k in own if k not in leaves for j in steps[k - inputs][1:]}
        earlier = sorted(j for j in used | {k for k, _ in writes} if j < start)
        given = [j for j in earlier if j not in leaves]
        order = [*given, *(j for j in earlier if j in leaves), *own]
        place = {k: new for new, k in enumerate(order)}
        kept = tuple(
            steps[k - inputs]
            if k in leaves
            else (steps[k - inputs][0], *map(place.get, steps[k - inputs][1:]))
            for k in order[len(given) :]
        )
        if writes:
            piece = Structure(len(given), kept, tuple(place[k] for k, _ in writes))
            yield piece, [row_of[j] for j in given], [row for _, row in writes]


@register_jitable
def new_registers(program: Program, points: int) -> Array:
    registers = np.empty((program.rows, max(points, _LANES)))
    first = FIRST_INPUT + program.inputs
    for row in range(first + len(program.constants)):
        registers[row].fill(program.constants[row - first] if row >= first else 0.0)
    return registers


@register_jitable(_nrt=False)
def _words(program: Program, registers: Array) -> tuple[Any, ...]:
    """See `llvm_loop`. The rows that are read and those that are written are two arguments."""
    rows = np.int64(registers.ctypes.data), registers.strides[0]
    numbers = np.int64(program.numbers.ctypes.data)
    return 0, 0, rows[0], rows[1], numbers, 8, numbers, len(program.numbers), rows[0], rows[1]


def run(program: Program, registers: Array, count: int) -> None:
    """Compute the outputs' rows from the inputs', at the first `count` points."""
    runner(program, registers)(count)


def runner(program: Program, registers: Array) -> Any:
    """`run` as a function of the count alone, which Python calls in a microsecond."""
    if len(registers) < program.rows or not registers.flags.carray or registers.dtype != float:
        raise ValueError("the registers do not fit their program")
    words, room = np.array(_words(program, registers)), registers.shape[1]
    functions, address = [*map(NATIVE, program.pieces.tolist())], words.ctypes.data

    def call(count: int, _kept_alive: Any = (words, program, registers)) -> None:
        if (count := max(count, _LANES)) > room:
            raise ValueError("the registers do not fit their program")
        for function in functions:
            function(address, 0, count)

    return call


@intrinsic
def _call(_: Any, function: Any, words: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        address = builder.ptrtoint(cgutils.alloca_once_value(builder, given[1]), WORD)
        builder.call(
            builder.inttoptr(given[0], SIGNATURE.as_pointer()), [address, WORD(0), given[2]]
        )

    return numba.void(numba.int64, words, numba.int64), emit


@overload(run, jit_options={"_nrt": False}, strict=False)  # type: ignore[typeddict-unknown-key]
def _run(program: Any, registers: Any, count: Any) -> Any:
    def compiled(program: Program, registers: Array, count: int) -> None:
        for k in range(len(program.pieces)):
            _call(program.pieces[k], _words(program, registers), max(count, _LANES))  # type: ignore[call-arg]

    return compiled
