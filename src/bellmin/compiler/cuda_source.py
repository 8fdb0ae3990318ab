"""A plan as CUDA C, with one thread a node.

The kernel takes the range of nodes, the count along each axis, a bit for each axis that wraps, and
where to report. Then come the arguments: a scalar; or an array, and the entries of a row or else
its length.
"""

import math
import struct
from collections.abc import Iterator

from bellmin.compiler.plan import Block, Branch, Entry, Loop, Plan, carried_by
from bellmin.model.tapes.operations import OPERATIONS

NAME, THREADS = "update", 128
MOST_NODES = 2**31 - 2 * THREADS  # They are numbered in 32 bits, which a GPU divides far sooner.
_TYPES = {
    "float64": "double",
    "float32": "float",
    "bool": "bool",
    "uint8": "unsigned char",
    "uint16": "unsigned short",
}
_LOGIC = {"and": "{} && {}", "or": "{} || {}", "not": "!{}"}


def options_for(plan: Plan) -> tuple[str, ...]:
    """Single precision may divide, and take roots, to within two units of the last place."""
    return ("--fmad=false",) if plan.is_exact else ("--prec-div=false", "--prec-sqrt=false")


def source_of(plan: Plan, used: list[int]) -> str:
    """`used` lists the arguments that it takes."""
    axes = range(plan.dimension + plan.sample_axes)
    parameters = ["int first", "int last", *(f"int n{i}" for i in axes), "int wraps"]
    parameters += ["unsigned long long *greatest"]
    for k in used:
        dtype, _, is_written, *_ = plan.arguments[k]
        pointer = f"{'const ' * (not is_written)}{_TYPES.get(dtype)} *__restrict__ a{k}"
        parameters += [pointer, f"long long s{k}"] if dtype else [f"double a{k}"]
    body = "".join(f"    {line}\n" for line in Source(plan).lines())
    return f'extern "C" __global__ void {NAME}({", ".join(parameters)})\n{{\n{body}}}\n'


class Source:
    """The statements of a plan. `c_source` has them for plain C."""

    MASK = "bool"

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def lines(self) -> Iterator[str]:
        plan = self._plan
        yield f"const int node = first + blockIdx.x * {THREADS} + threadIdx.x;"
        yield "if (node >= last) return;"
        yield "unsigned rest = node;"
        for axis in reversed(range(1, plan.dimension)):
            yield f"const int i{axis} = rest % n{axis}; rest /= n{axis};"
        yield "const int i0 = rest;"
        yield from self._block(plan.body)
        for entry, k in plan.writes:
            kind = _TYPES[plan.arguments[entry.argument].dtype]
            yield f"{self._place(entry)} = {self._value(k, kind)};"
        if plan.greatest is not None:  # Positive doubles are in the order of their bits.
            yield f"const double found = {self._value(plan.greatest, 'double')};"
            yield "if (found > __longlong_as_double(*greatest))"
            yield "    atomicMax(greatest, (unsigned long long)__double_as_longlong(found));"

    def _real(self, k: int) -> str:
        return "float" if k in self._plan.singles else "double"

    def _value(self, k: int, kind: str) -> str:
        name, *rest = self._plan.steps[k]
        return f"({kind}){self._literal(rest[0]) if name == 'constant' else f'v{k}'}"

    def _block(self, block: Block) -> Iterator[str]:
        for item in block:
            if isinstance(item, Branch):
                yield from self._branch(item)
            elif isinstance(item, Loop):
                is_fold = self._plan.steps[item.step][0] == "fold"
                yield from (self._fold if is_fold else self._repeat)(item)
            elif self._plan.steps[item][0] in ("cell", "corner"):
                yield from self._record(item)
            elif self._plan.steps[item][0] != "constant":
                kind = self.MASK if self._plan.is_mask(item) else self._real(item)
                yield f"const {kind} v{item} = {self._step(item)};"

    def _branch(self, branch: Branch) -> Iterator[str]:
        steps = self._plan.steps
        for k in branch.members:
            yield f"{self._real(k)} v{k} = {self._value(steps[k][3], self._real(k))};"
        yield f"if (v{steps[branch.members[0]][1]}) {{"
        yield from self._block(branch.body)
        yield from (f"v{k} = {self._value(steps[k][2], self._real(k))};" for k in branch.members)
        yield "}"

    def _repeat(self, loop: Loop) -> Iterator[str]:
        step, kind = self._plan.steps[loop.step], self._real(loop.step)
        now, first, following = carried_by(step)
        yield from (
            f"{kind} v{k} = {self._value(j, kind)};" for k, j in zip(now, first, strict=True)
        )
        yield f"while (v{now[0]} < {self._value(step[2], kind)}) {{"
        yield from self._block(loop.body)
        for k, j in zip(now, following, strict=True):
            yield f"const {kind} next{k} = {self._value(j, kind)};"
        yield from (f"v{k} = next{k};" for k in now)
        yield "}"

    def _record(self, k: int) -> Iterator[str]:
        """A cell's first corner with the stride along each axis; or a corner's first field."""
        name, argument, axes, *rest = self._plan.steps[k]
        if name == "corner":
            steps = [f" + stride{argument}_{i}" for i in range(axes.bit_length()) if axes >> i & 1]
            yield f"const float *v{k} = v{argument}{''.join(steps)} + {rest[0]};"
            return
        stride, places = str(self._plan.arguments[argument].width), []
        for i in reversed(range(d := len(rest) // 2)):
            index, count = (self._value(j, self._real(rest[i])) for j in rest[i::d])
            last = f"({count} - {1 + (axes >> i & 1)})"
            yield f"const long long stride{k}_{i} = {stride};"
            places.append(
                f"stride{k}_{i} * (int)({index} > 0 ? {index} < {last} ? {index} : {last} : 0)"
            )
            stride = f"stride{k}_{i} * (int){count}"
        yield f"const float *v{k} = a{argument} + {' + '.join(places)};"

    def _fold(self, loop: Loop) -> Iterator[str]:
        k, kind = loop.step, self._real(loop.step)
        _, each, axis, sign = self._plan.steps[k]
        yield f"{kind} v{k} = ({kind}){self._literal(-sign * math.inf)};"
        yield f"for (int i{axis} = 0; i{axis} < n{axis}; i{axis}++) {{"
        yield from self._block(loop.body)
        found = self._value(each, kind)
        yield f"v{k} = {found} {'>' if sign > 0 else '<'} v{k} ? {found} : v{k};"
        yield "}"

    def _step(self, k: int) -> str:
        (name, *rest), kind = self._plan.steps[k], self._real(k)
        if name == "input":
            return self._place(rest[0])
        if name == "index":
            return f"i{rest[0]}"
        if name == "fetch":
            at, last = self._value(rest[0], "double"), f"(s{rest[1]} - 1)"
            return f"a{rest[1]}[{at} > 0 ? {at} < {last} ? (long long){at} : {last} : 0]"
        if name == "part":
            whole = self._plan.steps[rest[0]]
            return f"v{whole[3 + rest[1]]}" if whole[0] == "repeat" else f"v{rest[0]}[{rest[1]}]"
        if name == "single":
            return self._value(rest[0], "float")
        if name in _LOGIC:
            return _LOGIC[name].format(*(f"v{j}" for j in rest))
        operation, used = OPERATIONS[name], [self._value(j, kind) for j in rest]
        if name == "where":
            used[0] = f"v{rest[0]}"
        if operation.c:
            return operation.c.format(*used)
        return f"{self._function(name, kind)}({', '.join(used)})"

    def _function(self, operation: str, kind: str) -> str:
        return OPERATIONS[operation].library + "f" * (kind == "float")

    def _literal(self, number: float) -> str:
        if math.isfinite(number):
            return f"({number!r})"
        return f"__longlong_as_double({struct.unpack('q', struct.pack('d', number))[0]}LL)"

    def _place(self, entry: Entry) -> str:
        argument = self._plan.arguments[entry.argument]
        if not argument.dtype:
            return f"a{entry.argument}"
        index = self._index(entry)
        if argument.width:
            return f"a{entry.argument}[(long long){index} * {argument.width} + {entry.row}]"
        row = f"{entry.row} * s{entry.argument} + " if entry.row else ""
        return f"a{entry.argument}[{row}{index}]"

    def _index(self, entry: Entry) -> str:
        argument, d = self._plan.arguments[entry.argument], self._plan.dimension
        index = "0"
        for axis in entry.axes:  # A table over samples may have more entries than the grid.
            index = f"({'(long long)' * (axis >= d)}{index} * n{axis} + i{axis})"
        if entry.axes == tuple(range(d)):
            index = "(node - first)" if argument.is_local else "node"
        if entry.by:
            i = f"i{entry.axis}"
            n = f"n{entry.axis}"
            by = entry.by
            wraps = f"wraps >> {entry.axis} & 1"
            if by < 0:
                cells = f"{i} >= {-by} ? {by} : {wraps} ? {n} - {-by} : -{i}"
            else:
                cells = f"{i} + {by} < {n} ? {by} : {wraps} ? {by} - {n} : {n} - 1 - {i}"
            stride = "".join(f" * n{axis}" for axis in range(entry.axis + 1, d))
            index = f"({index} + ({cells}){stride})"
        return index
