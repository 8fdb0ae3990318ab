"""Read the corners of a cell from a table of records, where each lane has a cell of its own.

To gather one field would take a load for each lane. A record's fields lie side by side, so one load
takes four of them, and a few shuffles then turn the lanes' records into a vector for each field.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from bellmin.compiler.plan import FIELDS

_WORD, _LANE, _BYTES = ir.IntType(64), ir.IntType(32), 4
_RECORD = ir.VectorType(ir.FloatType(), FIELDS)


class Cell(NamedTuple):
    addresses: list[Any]  # of each lane's first corner
    strides: list[Any]  # in bytes, along each axis


def found_cell(
    builder: Any,
    table: tuple[Any, Any, int],
    indices: Sequence[Any],
    counts: Sequence[Any],
    axes: int,
) -> Cell:
    """`table` is its address, its length and its width. No corner along `axes` lies beyond it."""
    (start, length, width), kind = table, indices[0].type

    def spread(word: Any) -> Any:
        first = builder.insert_element(kind(ir.Undefined), builder.trunc(word, _LANE), _LANE(0))
        return builder.shuffle_vector(first, first, kind(None))

    record, strides = indices[0], [_WORD(1)]
    for index, count in zip(indices[1:], counts[1:], strict=True):
        record = builder.add(builder.mul(record, spread(count)), index)
    for count in counts[:0:-1]:
        strides.insert(0, builder.mul(strides[0], count))
    last = builder.sub(builder.udiv(length, _WORD(width)), _WORD(1))
    for stride in (stride for i, stride in enumerate(strides) if axes >> i & 1):
        last = builder.sub(last, stride)
    record = builder.select(builder.icmp_unsigned("<", record, spread(last)), record, spread(last))
    size = _WORD(_BYTES * width)
    lanes = (builder.extract_element(record, _LANE(k)) for k in range(kind.count))
    return Cell(
        [builder.add(start, builder.mul(builder.zext(each, _WORD), size)) for each in lanes],
        [builder.mul(stride, size) for stride in strides],
    )


def corner_of(builder: Any, cell: Cell, axes: int, field: int) -> list[Any]:
    """A vector for each of the four fields from this one on."""
    steps = [stride for i, stride in enumerate(cell.strides) if axes >> i & 1]
    offset, lanes = functools.reduce(builder.add, steps or [_WORD(0)]), len(cell.addresses)

    def shuffled(a: Any, b: Any, order: Sequence[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(_LANE, len(order))([*order]))

    def loaded(address: Any) -> Any:
        address = builder.add(builder.add(address, offset), _WORD(_BYTES * field))
        return builder.load(builder.inttoptr(address, _RECORD.as_pointer()), align=1)

    rows = [*map(loaded, cell.addresses)]
    if lanes < FIELDS:
        return [shuffled(rows[0], rows[-1], [j, FIELDS + j][:lanes]) for j in range(FIELDS)]
    while len(rows) > FIELDS:  # The processor shuffles within each group of four at once.
        pairs = zip(rows, rows[len(rows) // 2 :], strict=False)
        rows = [shuffled(a, b, range(2 * a.type.count)) for a, b in pairs]

    def mixed(a: Any, b: Any, *picks: int) -> Any:
        """The same picks in each group. Those from 4 on are of b."""
        groups = range(0, lanes, FIELDS)
        return shuffled(
            a, b, [k + j % FIELDS + lanes * (j // FIELDS) for k in groups for j in picks]
        )

    found: list[Any] = []
    for picks in ((0, 4, 1, 5), (2, 6, 3, 7)):
        low, high = mixed(*rows[:2], *picks), mixed(*rows[2:], *picks)
        found += mixed(low, high, 0, 1, 4, 5), mixed(low, high, 2, 3, 6, 7)
    return found
