"""A plan's steps as LLVM instructions on explicit vectors, whose lanes are neighbouring nodes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from llvmlite import ir

from bellmin.compiler.llvm_records import Cell, corner_of, found_cell
from bellmin.compiler.plan import ANY, IN_LINE, LOGIC, Block, Branch, Entry, Loop, Plan, carried_by
from bellmin.model.tapes.operations import COMPARISONS, OPERATIONS

WORD, DOUBLE, _FLOAT, _BIT = ir.IntType(64), ir.DoubleType(), ir.FloatType(), ir.IntType(1)
_LANE = ir.IntType(32)


class Places(Protocol):
    """Where the vector at hand is."""

    def address(self, entry: Entry, samples: dict[int, Any]) -> Any:
        """`samples` has the index along each axis of samples whose loop is open."""

    def table(self, argument: int) -> tuple[Any, Any]:
        """Its address and its length."""

    def index(self, axis: int) -> Any:
        """That of the first lane."""


def element_of(dtype: str) -> Any:
    """A scalar argument is a double."""
    kind = np.dtype(dtype or float)
    return {"d": DOUBLE, "f": _FLOAT}.get(kind.char) or ir.IntType(8 * kind.itemsize)


def load(builder: Any, kind: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def store(builder: Any, value: Any, address: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


class Carried:
    """What a loop hands from one round to the next. Its body sets `next`."""

    def __init__(self, now: list[Any]) -> None:
        self.now, self.next, self.goes_on = now, now, _BIT(0)


@contextlib.contextmanager
def repeated(builder: Any, *first: Any) -> Iterator[Carried]:
    """A loop that runs at least once, and again while its body leaves `goes_on` true."""
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    yield (carried := Carried([builder.phi(each.type) for each in first]))
    for phi, start, later in zip(carried.now, first, carried.next, strict=True):
        phi.add_incoming(start, before)
        phi.add_incoming(later, builder.block)
    builder.cbranch(carried.goes_on, body, after := builder.append_basic_block())
    builder.position_at_end(after)


def carrying(builder: Any, count: Any, body: Callable[..., Any], first: Sequence[Any]) -> list[Any]:
    """Emit `state = body(k, *state)` for each k below a count, and give the last state."""
    before = builder.block
    with builder.if_then(builder.icmp_signed(">", count, WORD(0))):
        with repeated(builder, WORD(0), *first) as each:
            found = body(*each.now)
            each.next = [builder.add(each.now[0], WORD(1)), *found]
            each.goes_on = builder.icmp_signed("<", each.next[0], count)
        within = builder.block
    last = [builder.phi(start.type) for start in first]
    for phi, start, later in zip(last, first, found, strict=True):
        phi.add_incoming(start, before)
        phi.add_incoming(later, within)
    return last


def counted(builder: Any, count: Any, body: Callable[..., Any], *total: Any) -> Any:
    """Emit `body(k)` for each k below a count; or, given a first total, `body(k, total)`."""
    last = carrying(builder, count, lambda *now: [body(*now)][: len(total)], total)
    return last[0] if total else None


class Vectors:
    """Emits steps where the builder stands. `counts` has the nodes or samples along each axis."""

    def __init__(self, builder: Any, plan: Plan, lanes: int, counts: Sequence[Any]) -> None:
        self._builder, self._plan, self._lanes, self._counts = builder, plan, lanes, counts
        self._flags = () if plan.is_exact else ("contract",)
        self._values: dict[int, Any] = {}
        self._samples: dict[int, Any] = {}
        self._first_lane = self.vector(_LANE)(None)
        self._invariant = builder.module.add_metadata([])

    def run(self, places: Places) -> None:
        """Compute and write one vector."""
        self._places = places
        self._block(self._plan.body)
        for entry, k in self._plan.writes:
            dtype, *_, width = self._plan.arguments[entry.argument]
            value = self.value(k, self.vector(element_of(dtype)))
            address = places.address(entry, {})
            if not width:
                store(self._builder, value, address)
            for lane in range(self._lanes * bool(width)):
                field = self._builder.extract_element(value, _LANE(lane))
                store(self._builder, field, self._builder.add(address, WORD(4 * width * lane)))

    def vector(self, element: Any) -> Any:
        return ir.VectorType(element, self._lanes)

    def real(self, k: int) -> Any:
        return self.vector(_FLOAT if k in self._plan.singles else DOUBLE)

    def constant(self, kind: Any, number: float) -> Any:
        with np.errstate(over="ignore"):
            number = float(np.float32(number)) if kind.element == _FLOAT else number
        whole = isinstance(kind.element, ir.IntType)
        return kind([kind.element(int(number) if whole else number)] * self._lanes)

    def value(self, k: int, kind: Any) -> Any:
        """A step's value, converted."""
        if self._plan.steps[k][0] == "constant":
            return self.constant(kind, self._plan.steps[k][1])
        return self._converted(self._values[k], kind)

    def extreme(self, a: Any, b: Any, sign: int) -> Any:
        """The greater, or with -1 the lesser; `a` if either is NaN."""
        builder = self._builder
        return builder.select(builder.fcmp_ordered(">" if sign > 0 else "<", b, a), b, a)

    def _converted(self, value: Any, kind: Any) -> Any:
        builder, own = self._builder, value.type.element
        if value.type == kind:
            return value
        if isinstance(kind.element, ir.IntType):
            return (builder.zext if own == _BIT else builder.fptoui)(value, kind)
        if isinstance(own, ir.IntType):
            return builder.uitofp(value, kind)
        return (builder.fpext if own == _FLOAT else builder.fptrunc)(value, kind)

    def _block(self, block: Block) -> None:
        for item in block:
            if isinstance(item, Branch):
                self._branch(item)
            elif isinstance(item, Loop):
                (self._fold if self._plan.steps[item.step][0] == "fold" else self._repeat)(item)
            elif self._plan.steps[item][0] != "constant":
                self._values[item] = self._step(item)

    def _branch(self, branch: Branch) -> None:
        builder, steps = self._builder, self._plan.steps
        test, before = self._values[steps[branch.members[0]][1]], builder.block
        usual = [self.value(steps[k][3], self.real(k)) for k in branch.members]
        bits = builder.bitcast(test, ir.IntType(self._lanes))
        with builder.if_then(builder.icmp_unsigned("!=", bits, bits.type(0)), likely=False):
            self._block(branch.body)
            mixed = [
                builder.select(test, self.value(steps[k][2], other.type), other)
                for k, other in zip(branch.members, usual, strict=True)
            ]
            within = builder.block
        for k, one, other in zip(branch.members, mixed, usual, strict=True):
            self._values[k] = phi = builder.phi(one.type)
            phi.add_incoming(one, within)
            phi.add_incoming(other, before)

    def _repeat(self, loop: Loop) -> None:
        builder, step, kind = self._builder, self._plan.steps[loop.step], self.real(loop.step)
        now, first, following = carried_by(step)

        def body(_: Any, *state: Any) -> list[Any]:
            self._values.update(zip(now, state, strict=True))
            self._block(loop.body)
            return [self.value(k, kind) for k in following]

        starts = [self.value(k, kind) for k in first]
        self._values[loop.step] = carrying(builder, self._whole(step[2]), body, starts)

    def _whole(self, k: int) -> Any:
        """A step that is the same in all lanes, as one whole number."""
        first = self._builder.extract_element(self.value(k, self.real(k)), _LANE(0))
        return self._builder.fptosi(first, WORD)

    def _cell(self, argument: int, axes: int, *steps: int) -> Cell:
        """The indices are held within their counts here, since NaN has no whole number."""
        indices, counts = [], steps[len(steps) // 2 :]
        for k, count in zip(steps, counts, strict=False):
            kind = self.real(k)
            index = self.extreme(self.constant(kind, 0.0), self.value(k, kind), 1)
            index = self.extreme(self.value(count, kind), index, -1)
            indices.append(self._builder.fptosi(index, self.vector(_LANE)))
        table = *self._places.table(argument), self._plan.arguments[argument].width
        return found_cell(self._builder, table, indices, [*map(self._whole, counts)], axes)

    def _fold(self, loop: Loop) -> None:
        builder, kind = self._builder, self.real(loop.step)
        _, each, axis, sign = self._plan.steps[loop.step]
        with repeated(builder, WORD(0), self.constant(kind, -sign * np.inf)) as carried:
            self._samples[axis], best = carried.now
            self._block(loop.body)
            following = builder.add(self._samples.pop(axis), WORD(1))
            carried.next = [following, self.extreme(best, self.value(each, kind), sign)]
            carried.goes_on = builder.icmp_signed("<", following, self._counts[axis])
        self._values[loop.step] = carried.next[1]

    def _step(self, k: int) -> Any:
        builder, (name, *rest), kind = self._builder, self._plan.steps[k], self.real(k)
        if name == "input":
            return self._read(rest[0], kind)
        if name == "index":
            found = self._spread(builder.sitofp(self._places.index(rest[0]), DOUBLE))
            lanes = found.type([DOUBLE(lane) for lane in range(self._lanes)])
            return builder.fadd(found, lanes) if rest[0] == self._plan.dimension - 1 else found
        if name == "fetch":
            return self._converted(self._fetched(*rest), kind)
        if name == "cell":
            return self._cell(*rest)
        if name == "corner":
            return corner_of(builder, self._values[rest[0]], *rest[1:])
        if name == "part":
            return self._converted(self._values[rest[0]][rest[1]], kind)
        if name == "single":
            return self._converted(self.value(rest[0], self.vector(_FLOAT)), kind)
        if name in LOGIC:
            return getattr(builder, f"{name}_")(*(self._values[j] for j in rest))
        if name == "where":
            return builder.select(self._values[rest[0]], *(self.value(j, kind) for j in rest[1:]))
        operation, used = OPERATIONS[name], [self.value(j, kind) for j in rest]
        if name in COMPARISONS:
            return builder.fcmp_ordered(operation.llvm, *used)
        if operation.llvm.startswith("llvm."):
            suffix = f"v{self._lanes}{kind.element.intrinsic_name}"
            return builder.call(self._declared(f"{operation.llvm}.{suffix}", used), used)
        if operation.llvm:
            return getattr(builder, operation.llvm)(*used, flags=self._flags)
        return self._converted(self._called(operation.library, rest), kind)

    def _read(self, entry: Entry, kind: Any) -> Any:
        builder, dtype = self._builder, self._plan.arguments[entry.argument].dtype
        element, address = element_of(dtype), self._places.address(entry, self._samples)
        is_uniform = self._plan.dimension - 1 not in entry.axes
        found = load(builder, element if is_uniform else self.vector(element), address)
        if is_uniform:
            found.set_metadata("invariant.load", self._invariant)
            is_narrowed = element == DOUBLE != kind.element
            found = self._spread(builder.fptrunc(found, _FLOAT) if is_narrowed else found)
        if dtype == "bool":
            return builder.icmp_unsigned("!=", found, self.constant(found.type, 0))
        return self._converted(found, kind)

    def _spread(self, scalar: Any) -> Any:
        found = self._builder.insert_element(
            self.vector(scalar.type)(ir.Undefined), scalar, _LANE(0)
        )
        return self._builder.shuffle_vector(found, found, self._first_lane)

    def _by_lanes(self, element: Any, each: Callable[..., Any], *vectors: Any) -> Any:
        builder, found = self._builder, self.vector(element)(ir.Undefined)
        for lane in map(_LANE, range(self._lanes)):
            parts = [builder.extract_element(vector, lane) for vector in vectors]
            found = builder.insert_element(found, each(*parts), lane)
        return found

    def _fetched(self, index: int, argument: int, lanes: int) -> Any:
        """The index is held within the array here, so that no tape can read beyond it."""
        builder, (start, length) = self._builder, self._places.table(argument)
        dtype, doubles = self._plan.arguments[argument].dtype, self.vector(DOUBLE)
        last = builder.sitofp(
            builder.sub(length, WORD(self._lanes if lanes == IN_LINE else 1)), DOUBLE
        )
        at = self.extreme(self.constant(doubles, 0.0), self.value(index, doubles), 1)
        at, element = self.extreme(self._spread(last), at, -1), element_of(dtype)

        def entry(place: Any, kind: Any = element) -> Any:
            offset = builder.mul(builder.fptosi(place, WORD), WORD(np.dtype(dtype).itemsize))
            return load(builder, kind, builder.add(start, offset))

        if lanes == ANY:
            return self._by_lanes(element, entry, at)
        first = builder.extract_element(at, _LANE(0))
        return (
            entry(first, self.vector(element)) if lanes == IN_LINE else self._spread(entry(first))
        )

    def _called(self, library: str, used: Sequence[int]) -> Any:
        def call(*parts: Any) -> Any:
            return self._builder.call(self._declared(library, parts), parts)

        return self._by_lanes(DOUBLE, call, *(self.value(j, self.vector(DOUBLE)) for j in used))

    def _declared(self, name: str, given: Sequence[Any]) -> Any:
        module, kinds = self._builder.module, [each.type for each in given]
        return module.globals.get(name) or ir.Function(
            module, ir.FunctionType(kinds[0], kinds), name
        )
