"""Which entries of its tables a tape can read, while its first inputs stay in some boxes.

Interval arithmetic bounds each step. A table's index is a sum of whole positions times strides, so
the entries that one box reads are all the sums of the positions within their bounds.
"""

import functools
from collections.abc import Iterator

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.tapes.operations import MARKS
from bellmin.model.tapes.table import Table
from bellmin.model.tapes.tape import Tape, operands

Interval = tuple[Array, Array]


def _interval(name: str, a: Interval, b: Interval) -> Interval:
    if name in MARKS:
        return a
    if name in ("add", "subtract", "multiply", "divide", "minimum", "maximum"):
        corners = np.array([getattr(np, name)(p, q) for p in a for q in b])
        is_open = np.isnan(corners).any(axis=0) | ((name == "divide") & (b[0] <= 0) & (b[1] >= 0))
        return np.where(is_open, -np.inf, corners.min(0)), np.where(is_open, np.inf, corners.max(0))
    if name in ("floor", "negative"):
        ends = getattr(np, name)(a)
        return ends.min(axis=0), ends.max(axis=0)
    return np.full_like(a[0], -np.inf), np.full_like(a[0], np.inf)


def _intervals(tape: Tape, lower: Array, upper: Array) -> list[Interval]:
    found: list[Interval] = []
    anything = np.full(lower.shape[1], -np.inf), np.full(lower.shape[1], np.inf)
    for step in tape.steps:
        used = [found[k] for k in operands(step)]
        if step[0] == "input" and step[1] < len(lower):
            found.append((lower[step[1]], upper[step[1]]))
        elif step[0] == "constant":
            found.append((np.full(lower.shape[1], step[1]),) * 2)
        elif step[0] == "interp" and (np.diff((curve := tape.steps[step[2]])[2]) >= 0).all():
            found.append((np.interp(used[0][0], *curve[1:]), np.interp(used[0][1], *curve[1:])))
        else:
            found.append(_interval(step[0], used[0], used[-1]) if used else anything)
    return found


def _terms(tape: Tape, k: int, stride: float = 1.0) -> Iterator[tuple[int, float]]:
    """The steps that step k is a sum of, each with its factor."""
    name, used = tape.steps[k][0], operands(tape.steps[k])
    factors = [j for j in used if tape.steps[j][0] == "constant"]
    if name == "add":
        for j in used:
            yield from _terms(tape, j, stride)
    elif name == "multiply" and len(factors) == 1:
        yield from _terms(tape, sum(used) - factors[0], stride * tape.steps[factors[0]][1])
    else:
        yield k, stride


def _is_whole(tape: Tape, k: int) -> bool:
    step = tape.steps[k]
    if step[0] == "minimum":
        return all(_is_whole(tape, j) for j in operands(step))
    return step[0] == "floor" or (step[0] == "constant" and step[1].is_integer())


def entries_read(tape: Tape, table: Table, lower: Array, upper: Array) -> Array:
    """True for each entry that may be read. `lower` and `upper` have a column for each box."""
    with np.errstate(all="ignore"):
        intervals = _intervals(tape, lower, upper)
    count = len(table.values)
    is_read = np.zeros(count, bool)
    for _, index, _ in (s for s in tape.steps if s[0] == "take" and tape.steps[s[2]][1] == table):
        terms = list(_terms(tape, index))
        bounds = np.array([intervals[k] for k, _ in terms])
        is_plain = all(_is_whole(tape, k) and stride.is_integer() for k, stride in terms)
        if not is_plain or not (np.ptp(bounds, axis=1) + 1).prod(axis=0).max() <= count:
            return np.ones(count, bool)
        for box in np.unique(bounds.astype(np.int64), axis=2).transpose(2, 0, 1):
            parts = (
                np.arange(first, last + 1) * int(stride)
                for (first, last), (_, stride) in zip(box, terms, strict=True)
            )
            is_read[functools.reduce(np.add.outer, parts).clip(0, count - 1)] = True
    return is_read
