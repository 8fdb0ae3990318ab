"""A traced formula as the back ends take it: its steps with their types, in the order of the work.

A step is a tape's (see `model.tapes.tape`), or one of these, which only kernels have:

    ("input", entry, precise)      an `Entry`; a precise one is not rounded to single precision
    ("and", a, b), ("or", a, b), ("not", a)    on masks, which comparisons give
    ("index", axis)                the node's own
    ("fetch", index, argument, lanes)          that entry of a flat array, or its last
    ("single", a)                  a, rounded to single precision
    ("seldom", test, a, b, group)  as "where"; a group's first values are computed only if needed
    ("fold", a, axis, sign)        the greatest of a along an axis of samples, or with -1 the least
    ("repeat", loop, count, *now, *first, *next)    `now` starts as `first`, and becomes `next`
    ("carried", loop, j)           the j-th of `now`, within that loop
    ("cell", argument, axes, *indices, *counts)     a record's place in a table of that shape
    ("corner", cell, axes, field)  four fields of the record one step on along each of those axes
    ("part", a, j)                 the j-th result of a "repeat" or a "corner"

A plan holds numbers and the names of operations, and no other text.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bellmin.model.tapes.operations import COMPARISONS
from bellmin.model.tapes.tape import Step

LOGIC = ("and", "or", "not")
FIELDS = 4  # So many of a record's are read at once.
# How a "fetch" index goes from node to node along the last axis.
ANY, IN_LINE, SAME = range(3)
_OPERANDS = {
    **dict.fromkeys(["input", "constant", "index", "carried"], slice(0)),
    **dict.fromkeys(["fetch", "fold", "corner", "part"], slice(1, 2)),
    "repeat": slice(2, None),
    "cell": slice(3, None),
}


class Argument(NamedTuple):
    """A scalar, which has no `dtype`; or an array, whose last index runs over the nodes."""

    dtype: str
    is_local: bool = False  # Its first column is then that of the first node of the call.
    is_written: bool = False
    rows: int = 0  # With none it is flat.
    width: int = 0  # A flat table of records has so many fields side by side for each node.


class Entry(NamedTuple):
    """A place in an argument, for the node at hand or a neighbour `by` steps along an `axis`."""

    argument: int
    row: int
    axes: tuple[int, ...]  # those along which the array varies, the slowest first
    axis: int = 0
    by: int = 0


class Branch(NamedTuple):
    members: tuple[int, ...]  # "seldom" steps
    body: "Block"


class Loop(NamedTuple):
    step: int  # a "fold" or a "repeat"
    body: "Block"


Block = tuple[int | Branch | Loop, ...]


@dataclass(frozen=True)
class Plan:
    """The grid has `dimension` axes, and `sample_axes` more are numbered after them."""

    dimension: int
    sample_axes: int
    is_single: bool
    is_exact: bool  # whether a product must be rounded before it is added, as NumPy does
    arguments: tuple[Argument, ...]
    steps: Mapping[int, Step]
    singles: frozenset[int]  # the steps that are computed in single precision
    body: Block
    writes: tuple[tuple[Entry, int], ...]
    greatest: int | None  # the step whose greatest value, or 0, a call returns

    def is_mask(self, k: int) -> bool:
        return is_mask(self.steps[k], self.arguments)

    @property
    def entries(self) -> list[Entry]:
        reads = [step[1] for step in self.steps.values() if step[0] == "input"]
        return list(dict.fromkeys([*reads, *(entry for entry, _ in self.writes)]))


def operands(step: Step) -> Step:
    return step[_OPERANDS.get(step[0], slice(1, 4))]


def carried_by(step: Step) -> tuple[Step, Step, Step]:
    """The `now`, `first` and `next` of a "repeat"."""
    count = len(step[3:]) // 3
    return step[3 : 3 + count], step[3 + count : -count], step[-count:]


def is_mask(step: Step, arguments: Sequence[Argument]) -> bool:
    if step[0] == "input":
        return arguments[step[1].argument].dtype == "bool"
    return step[0] in COMPARISONS or step[0] in LOGIC


def needed(steps: Sequence[Step], ends: Iterable[int]) -> dict[int, Step]:
    found, pending = set(), list(ends)
    while pending:
        if (k := pending.pop()) not in found:
            found.add(k)
            pending += operands(steps[k])
    return {k: steps[k] for k in sorted(found)}


def singles_among(steps: Mapping[int, Step]) -> frozenset[int]:
    """In a kernel of single precision, all but what rests on precise inputs alone."""
    found = set()
    for k, step in steps.items():
        is_narrow = step[0] in ("carried", "single") or any(j in found for j in operands(step))
        if not step[2] if step[0] == "input" else is_narrow:
            found.add(k)
    return frozenset(found)


def ordered(steps: Mapping[int, Step], ends: Sequence[int], dimension: int) -> Block:
    """Each step in the outermost block that needs it, and that knows its samples and loops."""
    samples: dict[int, frozenset[int]] = {}
    groups: dict[int, list[int]] = {}
    for k, step in steps.items():
        own = [axis for axis in step[1].axes if axis >= dimension] if step[0] == "input" else ()
        own = [step[1]] if step[0] == "carried" else own
        samples[k] = frozenset(own).union(*(samples[j] for j in operands(step)))
        if step[0] in ("fold", "repeat"):
            samples[k] -= {step[2 if step[0] == "fold" else 1]}
        if step[0] == "seldom":
            groups.setdefault(step[4], []).append(k)

    def block(ends: Iterable[int], done: set[int], known: frozenset[int]) -> Block:
        wanted, pending = set(), list(ends)
        while pending:
            if (k := pending.pop()) not in wanted and k not in done:
                wanted.add(k)
                used = operands(steps[k])
                pending += used[::2] if steps[k][0] == "seldom" else used
        items: list[int | Branch | Loop] = []
        for k in sorted(k for k in wanted if samples[k] <= known):
            if k in done:  # with an earlier member of its group
                continue
            if steps[k][0] == "seldom":
                members = [j for j in groups[steps[k][4]] if j in wanted and samples[j] <= known]
                members = [j for j in members if j not in done]
                body = block([steps[j][2] for j in members], set(done), known)
                items.append(Branch(tuple(members), body))
                done.update(members)
            elif steps[k][0] == "fold":
                items.append(Loop(k, block([steps[k][1]], set(done), known | {steps[k][2]})))
            elif steps[k][0] == "repeat":
                now, _, following = carried_by(steps[k])
                items.append(Loop(k, block(following, done | {*now}, known | {steps[k][1]})))
            else:
                items.append(k)
            done.add(k)
        return tuple(items)

    return block(ends, set(), frozenset())
