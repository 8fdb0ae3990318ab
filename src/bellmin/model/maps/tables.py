"""A table of numbers, as people and spreadsheets save one.

Titles, headers, notes, empty rows and empty columns round the numbers are left out. Anything else
that is not a number is an error, and so is a number that could be read in two ways.
"""

import collections
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.maps.samples import check_room
from bellmin.model.toml_text import text_of

_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLED, _BYTES_A_BYTE = 40, 40  # lines that decide the separator; as Python's strings
_MISSING = {"", "-", "?", "na", "n/a", "nan", "null", "none", "inf", "-inf"}
_TRUTH = {"true": 1.0, "false": 0.0}
_TYPED = str.maketrans(
    {**dict.fromkeys("−–—‐‑‒", "-"), **dict.fromkeys("\xa0\u202f\u2009", " ")}
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)
# By the decimal mark. The other mark, a space or an apostrophe may part the thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_AS_AXES = "If the first row and column are coordinates, remove them and give them as axes."


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _is_value(cell: str) -> bool:
    return any(each.fullmatch(cell) for each in _NUMBER.values()) or cell.lower() in _TRUTH


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(re.fullmatch("#[A-Z/0]+[!?]|#N/A", cell))


def _is_text(cell: str) -> bool:
    return not (_is_missing(cell) or _is_value(cell))


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The one that leaves the most numbers, and the least else."""
    sample = [line[:2000] for line in lines[:: max(len(lines) // _SAMPLED, 1)]]
    numeric = [line for line in sample if any(map(_is_value, re.split(r'[,;|"\s]+', line)))]
    numeric = [line for line in numeric if len(re.findall(r"[^\W\d]{3}", line)) < 2] or numeric

    def merit(separator: str) -> int:
        cells = [cell for line in numeric for cell in _cells(line, separator)]
        return sum(map(_is_value, cells)) - 2 * sum(map(_is_text, cells))

    best = max(_SEPARATORS, key=merit)
    tabbed = all("\t" in line.strip() for line in numeric)  # then a space parts thousands
    return "\t" if best == " " and tabbed and merit("\t") > 0 else best


def _rows(text: str) -> tuple[list[_Row], str]:
    lines = {
        number: line
        for number, line in enumerate(text.translate(_TYPED).split("\n"), 1)
        if re.search(r'[^\s,;|"]', line)
        and not re.match(r'\s*("?sep=|%|#(?![A-Z/0]+[!?]|N/A))', line)
    }
    separator = _separator(list(lines.values()))
    return [_Row(number, _cells(line, separator)) for number, line in lines.items()], separator


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _body(rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """The rows of values, and those above them."""
    width = max((sum(map(_is_value, row.cells)) for row in rows[len(rows) // 2 :][:5]), default=0)

    def is_words(row: _Row) -> bool:
        values = sum(map(_is_value, row.cells))
        is_dashes = set(row.cells) <= {"", "-"}  # as in a row of units
        return is_dashes or (2 * values < max(width, 1) and any(map(_is_text, row.cells)))

    first = next((k for k, row in enumerate(rows) if not is_words(row)), len(rows))
    last = next((k for k in range(len(rows), first, -1) if not is_words(rows[k - 1])), first)
    above = [row.cells for row in rows[:first]]
    return [row for row in rows[first:last] if row.cells not in above], rows[:first]


def _rectangle(rows: list[_Row]) -> tuple[list[_Row], int]:
    """Without the columns at each side that are empty, and how many there were on the left."""
    ends = [max((k + 1 for k, cell in enumerate(row.cells) if cell), default=0) for row in rows]
    usual = collections.Counter(ends).most_common(1)[0][0]
    for row, end in zip(rows, ends, strict=True):
        if end > usual or len(row.cells) < usual:
            raise ProblemError(
                f"The table is ragged: line {row.line} has {end} entries, and most have {usual}. "
                "Give every row the same number."
            )
    left = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    return [_Row(row.line, row.cells[left:usual]) for row in rows], left


def _unlabelled(rows: list[_Row], above: list[_Row]) -> tuple[list[_Row], int]:
    """Without the names or the counts that label rows and columns, and how many columns went."""
    top, side = rows[0].cells, [row.cells[0] for row in rows]
    if len(top) < 2 or len(rows) < 2:
        return rows, 0
    if top[0] == "" and _counts_up(top[1:]) and _counts_up(side[1:]):
        return [_Row(row.line, row.cells[1:]) for row in rows[1:]], 1
    corner = above[-1].cells[-len(top) :] if above else []
    is_unnamed = len(corner) == len(top) and corner[0] == "" and all(corner[1:])
    if is_unnamed or all(map(_is_text, side)):
        return [_Row(row.line, row.cells[1:]) for row in rows], 1
    if _counts_up(top) and not any(cell.isdigit() for row in rows[1:] for cell in row.cells):
        return rows[1:], 0
    return rows, 0


def _decimal_mark(cells: set[str], separator: str) -> str:
    fits = {mark: sum(1 for c in cells if _NUMBER[mark].fullmatch(c)) for mark in ".,"}
    marked = sorted(cell for cell in cells if _is_value(cell) and re.search("[.,]", cell))
    if fits["."] != fits[","] or not marked:
        return max(fits, key=fits.__getitem__)
    mark = "," if "," in marked[0] else "."
    if (separator == ";") == (mark == ",") or (mark == "." and len(marked) == len(cells)):
        return mark
    raise ProblemError(
        f"The number {marked[0]} is ambiguous: its {mark!r} may mark decimals or thousands. "
        "Save the table with a decimal point, commas between entries, and no thousands marks."
    )


def _values(rows: list[_Row], separator: str, left: int) -> Array:
    distinct = {cell for row in rows for cell in row.cells}
    if {cell.lower() for cell in distinct} <= _TRUTH.keys():
        return np.array([[cell.lower() == "true" for cell in row.cells] for row in rows])
    mark = _decimal_mark(distinct, separator)
    plain = str.maketrans(dict.fromkeys(".,'’ ", "") | {mark: "."})
    number = {c: float(c.translate(plain)) for c in distinct if _NUMBER[mark].fullmatch(c)}
    for row in rows if len(number) < len(distinct) else ():
        for k, cell in ((k, cell) for k, cell in enumerate(row.cells) if cell not in number):
            place = f"line {row.line}, column {left + k + 1}"
            hint = f" {_AS_AXES}" if row is rows[0] and k == 0 else ""
            if _is_missing(cell):
                raise ProblemError(f"A value is missing at {place}; fill it in.{hint}")
            raise ProblemError(
                f"{cell[:40]!r} at {place} is not a number, or not written as the others are; "
                f"correct it.{hint}"
            )
    return np.array([[number[cell] for cell in row.cells] for row in rows])


def _lists_points(values: Array) -> bool:
    counts = [len(np.unique(column)) for column in values.T[:2]]
    return values.shape[1] == 3 and min(counts) > 1 and 6 <= len(values) == counts[0] * counts[1]


def read_table(path: Path) -> Array:
    """Its rows, from the top."""
    check_room("The table, in bytes,", (path.stat().st_size,), _BYTES_A_BYTE)
    try:
        rows, separator = _rows(text_of(path.read_bytes()))
    except csv.Error as error:
        raise ProblemError(f"This is not a table ({error}). Save it as CSV.") from None
    body, above = _body(rows)
    if not body:
        raise ProblemError("The table holds no row of numbers. Give one number in each cell.")
    cells, (body, empty) = len(body[0].cells), _rectangle(body)
    if above and len(body[0].cells) < sum(map(bool, above[-1].cells)) == cells:
        raise ProblemError("A column has a name and no values; fill them in, or remove it.")
    body, labels = _unlabelled(body, above)
    values = _values(body, separator, empty + labels)
    if above and _lists_points(values):
        raise ProblemError(
            "The table lists points, as x, y and a value, and a map needs a row for each y and a "
            "column for each x. Pivot it; or, if it has that form already, remove its header."
        )
    return values
