"""A plan as one LLVM function, `double update(words, first, last)`, over a range of nodes.

The range is taken in *segments*, each within one line of the last axis. There a neighbour along
any other axis lies at a fixed offset, and a table is either contiguous or constant. The neighbours
along the last axis come from a copy of the segment, with the nodes beyond its ends added.

A segment's last vector is moved back to end where the segment does, so nothing past an array is
touched. No segment may therefore be shorter than a vector.

`words` holds the count along each axis, a bit for each axis that wraps, and two words an argument:
a scalar; or an array's address, and then the bytes of a row or else the length.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir

from bellmin.compiler.llvm_steps import DOUBLE, WORD, Vectors, element_of, load, repeated, store
from bellmin.compiler.plan import Entry, Plan

SIGNATURE = ir.FunctionType(DOUBLE, [WORD] * 3)
_COPIED = 512  # A line that must be copied is cut into segments of this many nodes, or twice that.


def first_word(plan: Plan, argument: int) -> int:
    return plan.dimension + plan.sample_axes + 1 + 2 * argument


def module_of(plan: Plan, lanes: int, name: str) -> ir.Module:
    function = ir.Function(module := ir.Module(), SIGNATURE, name)
    function.attributes.add("nounwind")
    _Loop(ir.IRBuilder(function.append_basic_block()), plan, lanes).emit(*function.args)
    return module


def _is(value: Any, number: int) -> bool:
    return isinstance(value, ir.Constant) and value.constant == number


class _Loop:
    def __init__(self, builder: Any, plan: Plan, lanes: int) -> None:
        self._builder, self._plan, self._lanes = builder, plan, lanes
        self._last_axis = plan.dimension - 1
        self._reaches: dict[int, int] = {}  # of the arguments whose segments are copied
        for entry in plan.entries:
            if entry.by and entry.axis == self._last_axis:
                known = self._reaches.get(entry.argument, 0)
                self._reaches[entry.argument] = max(known, abs(entry.by))

    def emit(self, words: Any, first: Any, last: Any) -> None:
        builder, plan, axes = self._builder, self._plan, self._plan.dimension
        self._words, self._first = words, first
        self._word = functools.cache(self._load_word)
        self._counts = [self._word(i) for i in range(axes + plan.sample_axes)]
        self._copies = {
            argument: builder.ptrtoint(builder.alloca(DOUBLE, 2 * (_COPIED + reach)), WORD)
            for argument, reach in self._reaches.items()
        }
        vectors = Vectors(builder, plan, self._lanes, self._counts)
        kind = vectors.real(-1 if plan.greatest is None else plan.greatest)
        with repeated(builder, first, vectors.constant(kind, 0.0)) as segments:
            node, greatest = segments.now
            length = self._begin_segment(node, last)
            with repeated(builder, WORD(0), greatest) as each:
                done, greatest = each.now
                self._at = self._lesser(done, builder.sub(length, WORD(self._lanes)))
                sizes = sorted({self._size(entry.argument).constant for entry in plan.entries})
                self._bytes_in = {size: self._times(self._at, WORD(size)) for size in sizes}
                vectors.run(self)
                if plan.greatest is not None:
                    greatest = vectors.extreme(greatest, vectors.value(plan.greatest, kind), 1)
                each.next = [builder.add(done, WORD(self._lanes)), greatest]
                each.goes_on = builder.icmp_signed("<", each.next[0], length)
            segments.next = [builder.add(node, length), greatest]
            segments.goes_on = builder.icmp_signed("<", segments.next[0], last)
        parts = (builder.extract_element(greatest, WORD(k)) for k in range(self._lanes))
        found = functools.reduce(lambda a, b: vectors.extreme(a, b, 1), parts)
        builder.ret(found if found.type == DOUBLE else builder.fpext(found, DOUBLE))

    def _load_word(self, k: int) -> Any:
        return load(self._builder, WORD, self._builder.add(self._words, WORD(8 * k)))

    def table(self, argument: int) -> tuple[Any, Any]:
        word = first_word(self._plan, argument)
        return self._load_word(word), self._load_word(word + 1)

    def index(self, axis: int) -> Any:
        return self._plus(self._indices[axis], self._at if axis == self._last_axis else WORD(0))

    def _plus(self, a: Any, b: Any) -> Any:
        """Python takes longer to write an instruction than LLVM to compile it, so write few."""
        return a if _is(b, 0) else b if _is(a, 0) else self._builder.add(a, b)

    def _times(self, a: Any, b: Any) -> Any:
        return a if _is(a, 0) or _is(b, 1) else b if _is(a, 1) else self._builder.mul(a, b)

    def _lesser(self, a: Any, b: Any) -> Any:
        return self._builder.select(self._builder.icmp_signed("<", a, b), a, b)

    def _size(self, argument: int) -> Any:
        """The bytes from one node to the next."""
        dtype, *_, width = self._plan.arguments[argument]
        return WORD(np.dtype(dtype or float).itemsize * (width or 1))

    def _begin_segment(self, node: Any, last: Any) -> Any:
        """Find where each entry starts for the segment at this node. Returns its length."""
        builder, rest = self._builder, node
        self._node, self._indices = node, list[Any]()
        for count in reversed(self._counts[1 : self._plan.dimension]):
            self._indices.insert(0, builder.urem(rest, count))
            rest = builder.udiv(rest, count)
        self._indices.insert(0, rest)
        length = builder.sub(last, node)
        if self._last_axis:
            in_line = builder.sub(self._counts[self._last_axis], self._indices[-1])
            length = self._lesser(length, in_line)
        if self._reaches:
            is_long = builder.icmp_signed(">", length, WORD(2 * _COPIED))
            length = builder.select(is_long, WORD(_COPIED), length)
        self._steps_to = functools.cache(self._find_steps)
        self._stride = functools.cache(self._find_stride)
        self._first_row = functools.cache(self._find_first_row)
        for argument, reach in self._reaches.items():
            self._copy(argument, reach, length)
        self._starts = {entry: self._start(entry) for entry in self._plan.entries}
        return length

    def _neighbour(self, axis: int, index: Any, by: int) -> Any:
        """The index `by` steps away: round a periodic axis, and otherwise held at the edge."""
        builder = self._builder
        count = self._counts[axis]
        reached = self._builder.add(index, WORD(by))
        bits = self._word(len(self._counts))
        wraps = builder.icmp_unsigned("!=", builder.and_(bits, WORD(1 << axis)), WORD(0))
        if by < 0:
            beyond = builder.select(wraps, builder.add(reached, count), WORD(0))
            return builder.select(builder.icmp_signed("<", reached, WORD(0)), beyond, reached)
        beyond = builder.select(wraps, builder.sub(reached, count), builder.sub(count, WORD(1)))
        return builder.select(builder.icmp_signed("<", reached, count), reached, beyond)

    def _find_steps(self, axis: int, by: int) -> Any:
        index = self._indices[axis]
        cells = self._builder.sub(self._neighbour(axis, index, by), index)
        return self._builder.mul(cells, self._stride(tuple(range(axis + 1, self._last_axis + 1))))

    def _find_stride(self, later: tuple[int, ...]) -> Any:
        return functools.reduce(self._times, (self._counts[i] for i in later), WORD(1))

    def _copy(self, argument: int, reach: int, length: Any) -> None:
        builder, size, column = self._builder, self._size(argument), self._indices[-1]
        element = element_of(self._plan.arguments[argument].dtype)
        source = self._start(Entry(argument, 0, tuple(range(self._plan.dimension))))[0]
        copy = builder.add(self._copies[argument], builder.mul(WORD(reach), size))

        def move(kind: Any, start: Any, end: Any) -> None:
            found = load(builder, kind, builder.add(source, builder.mul(start, size)))
            store(builder, found, builder.add(copy, builder.mul(end, size)))

        final = builder.sub(length, WORD(1))
        for by in range(1, reach + 1):
            for end, way in ((WORD(0), -by), (final, by)):
                index = self._neighbour(self._last_axis, builder.add(column, end), way)
                move(element, builder.sub(index, column), builder.add(end, WORD(way)))
        with repeated(builder, WORD(0)) as each:
            at = self._lesser(each.now[0], builder.sub(length, WORD(self._lanes)))
            move(ir.VectorType(element, self._lanes), at, at)
            each.next = [builder.add(each.now[0], WORD(self._lanes))]
            each.goes_on = builder.icmp_signed("<", each.next[0], length)

    def _start(self, entry: Entry) -> tuple[Any, dict[int, Any]]:
        """Its address at the segment's first node and sample, and the bytes to each next sample."""
        size, word = self._size(entry.argument), first_word(self._plan, entry.argument)
        if not self._plan.arguments[entry.argument].dtype:
            return self._plus(self._words, WORD(8 * word)), {}
        if entry.by and entry.axis == self._last_axis:
            offset = (self._reaches[entry.argument] + entry.by) * size.constant
            return self._plus(self._copies[entry.argument], WORD(offset)), {}
        address = self._first_row(entry.argument, entry.axes)
        if entry.by:
            address = self._plus(address, self._times(self._steps_to(entry.axis, entry.by), size))
        if width := self._plan.arguments[entry.argument].width:
            address = self._plus(address, WORD(entry.row * size.constant // width))
        elif entry.row:
            address = self._plus(address, self._times(WORD(entry.row), self._word(word + 1)))
        return address, {
            axis: self._times(self._stride(entry.axes[k + 1 :]), size)
            for k, axis in enumerate(entry.axes)
            if axis > self._last_axis
        }

    def _find_first_row(self, argument: int, axes: tuple[int, ...]) -> Any:
        offset = WORD(0)
        if self._plan.arguments[argument].is_local:
            offset = self._builder.sub(self._node, self._first)
        elif axes == tuple(range(self._plan.dimension)):
            offset = self._node
        else:
            for k, axis in enumerate(axes):
                index = self._indices[axis] if axis <= self._last_axis else WORD(0)
                offset = self._plus(offset, self._times(index, self._stride(axes[k + 1 :])))
        start = self._word(first_word(self._plan, argument))
        return self._plus(start, self._times(offset, self._size(argument)))

    def address(self, entry: Entry, samples: dict[int, Any]) -> Any:
        address, strides = self._starts[entry]
        for axis, stride in strides.items():
            address = self._plus(address, self._times(samples[axis], stride))
        if self._last_axis in entry.axes:
            address = self._plus(address, self._bytes_in[self._size(entry.argument).constant])
        return address
