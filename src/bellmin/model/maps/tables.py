"""A table of numbers, as people and programs save one.

`table_rows` finds the rows of data. Here they lose the empty columns at their sides, and the names
or counts that label them. Anything else that is not a number is an error, and so is a table that
could be read in two ways.
"""

import collections
import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.maps.samples import Request, check_room, remark
from bellmin.model.maps.table_cells import (
    AS_AXES,
    VALUES,
    Kind,
    Row,
    kind_of,
    not_a_number,
    numbers,
    plain_numbers,
)
from bellmin.model.maps.table_rows import Body, body_of, is_header, name_pattern
from bellmin.model.toml_text import text_of

_BYTES_A_BYTE = 40  # A byte of the file may take so many as Python's strings.
_NO_DATA = r"no[ _]?data(?:[ _]value)?|(?:missing|fill|null)[ _]?values?|null|missing"
_COMMAS_TWICE = re.compile(r"\s*(-?\d+,\d+,\s+)+-?\d+,\d+\s*")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average):?")


def _one_column_or_several(body: Body, dimension: int | None) -> tuple[list[Row], list[str]]:
    """Each line of 31,5 or of 1 600 may be one number or two. The axes tell, if they are given."""
    rows, above = body.rows, body.above
    if rows[0].separator == "," and all(_COMMAS_TWICE.fullmatch(row.text) for row in rows):
        raise ProblemError(
            f"The commas are ambiguous at {rows[0]}: some may mark decimals. "
            "Save the table with decimal points."
        )
    split = next((row for row in rows if row.separator in row.text.strip()), None)
    if split is None or dimension == 2 or len(rows) == 1:
        return rows, []
    if not all(kind_of(row.text.strip()) in VALUES for row in rows):
        return rows, []
    if dimension == 1:
        return [replace(row, separator="\t") for row in rows], []
    doubt = (
        f"The table is ambiguous: {split} may be one number or several. Give axes, with one entry "
        "for a series and two for a map; or save a series as plain numbers with decimal points."
    )
    names = above[-1].cells if above else split.cells
    if len(names) == 1 and above[-1].line + 1 == rows[0].line:
        raise ProblemError(doubt)
    has_zeros = any(re.search(r"[, ]0\d", row.text) for row in rows)  # as in 40,05
    return rows, [f"{doubt} It was read as several."] * (
        has_zeros or len(names) != len(split.cells)
    )


def _filled_columns(rows: list[Row], above: list[Row]) -> slice:
    """Without those at each side that are empty."""
    ends = [max((k + 1 for k, cell in enumerate(row.cells) if cell), default=0) for row in rows]
    usual = collections.Counter(filter(None, ends)).most_common(1)[0][0]
    if all(len(row.cells) >= max(ends) for row in rows):
        usual = max(ends)
    for row, end in zip(rows, ends, strict=True):
        if end > usual or len(row.cells) < usual:
            raise ProblemError(
                f"The table is ragged: line {row.line} has {end} entries, and most have {usual}. "
                "Give every row the same number."
            )
    left = min(next((k for k, cell in enumerate(row.cells) if cell), usual) for row in rows)
    if above and usual - left < len(above[-1].kinds) == len(rows[0].cells):
        raise ProblemError("A column has a name and no values; fill them in, or remove it.")
    return slice(left, usual)


def _counts_up(cells: list[str], *firsts: int) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in firsts)


def _has_row_names(rows: list[Row], above: list[Row], columns: slice) -> tuple[bool, list[str]]:
    """Whether the first of the columns labels the rows, and what is doubtful about that."""
    width, header = columns.stop - columns.start, above[-1].cells if above else []
    if width < 2 or len(rows) < 2:
        return False, []
    corner = header[-width:]
    if len(corner) == width and corner[0] == "" and all(corner[1:]):  # as pandas writes an index
        return True, []
    # R quotes the rows' names and nothing else, and its header has no entry above them.
    if all(re.fullmatch(r'"\d+"[^"]+', row.text) for row in rows):
        return True, []
    if all(kind_of(row.cells[columns.start]) not in VALUES for row in rows):
        names = [row.cells[columns.start] for row in rows]
        patterns = collections.Counter(map(name_pattern, names))
        for k in (0, -1):  # A title or a total may look like one more named row.
            is_odd = len(patterns) == 2 < len(rows) and patterns[name_pattern(names[k])] == 1
            if _TOTAL.fullmatch(names[k]) or (is_odd and "0" in name_pattern(names[1])):
                return True, [f"{rows[k]} was read as data. Remove it if it is a title or a total."]
        if all(kind_of(name) is Kind.NEAR_NUMBER for name in names):
            return True, [f"The first column, from {names[0][:40]!r}, was taken for rows' names."]
        return True, []
    if rows[0].cells[columns.start] not in ("0", "1"):
        return False, []
    if not _counts_up([row.cells[columns.start] for row in rows], 0, 1):
        return False, []
    if header == [f"V{k}" for k in range(1, width)]:
        return True, []
    is_likely = len(header) in (width - 1, width) or not rows[0].cells[columns][1].isdigit()
    doubt = "The first column counts the rows, and was read as data. Remove it if it is an index."
    return False, [doubt] * (is_likely and (len(rows) > 2 or len(header) == width - 1 > 1))


def _unlabelled(rows: list[Row], above: list[Row], columns: slice) -> tuple[int, int, list[str]]:
    """How many rows and how many columns are labels, and what is doubtful about that."""
    top, side = rows[0].cells[columns], (row.cells[columns.start] for row in rows[1:])
    is_block = len(top) > 1 and len(rows) > 1
    if is_block and top[0] == "" and _counts_up(top[1:], 0, 1) and _counts_up(list(side), 0, 1):
        return 1, 1, []
    is_named, doubts = _has_row_names(rows, above, columns)
    has_header = bool(above) and (len(top) == 1 or is_header(above[-1], rows[0]))
    if is_named or has_header or len(rows) < 2 or not _counts_up(top, 0):
        return 0, int(is_named), doubts
    # pandas writes 0,1,2 above columns that have no names.
    has_integers = any(cell.isdigit() for row in rows[1:] for cell in row.cells[columns])
    if is_block and not has_integers:
        return 1, 0, [f"{rows[0]} was taken for a header. If it is data, write 0 as 0.0."]
    doubt = f"{rows[0]} was read as data. Remove it if it numbers the columns."
    return 0, 0, doubts + [doubt] * (is_block or not has_integers)


def _declared(keys: str, preamble: str) -> float | None:
    """A number in a line above the data, as in an ESRI grid's header."""
    number = r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?"
    found = re.search(rf"(?im)(?<![a-z])(?:{keys})[ \t:=,;\"]+({number})[\s,;\"]*$", preamble)
    return float(found[1].replace(",", ".")) if found else None


def _lists_points(values: Array) -> bool:
    if values.shape[1] != 3:
        return False
    counts = [len(np.unique(column)) for column in values.T[:2]]
    return min(counts) > 1 and 6 <= len(values) == counts[0] * counts[1]


def _check_form(values: Array, body: Body) -> list[str]:
    shape = [_declared(key, body.preamble) for key in ("nrows", "ncols")]
    if None not in shape and shape != list(values.shape):
        raise ProblemError(
            f"The header gives {shape[0]:g} rows of {shape[1]:g}, and the table has "
            f"{len(values)} of {values.shape[1]}. Put each row whole on one line."
        )
    if None not in shape or not _lists_points(np.ma.getdata(values)):
        return []
    advice = "a map needs a row for each y and a column for each x. Pivot it"
    if body.above:
        raise ProblemError(
            f"The table lists points, as x, y and a value, and {advice}; or, if it has that form "
            "already, remove its header."
        )
    return [f"The table seems to list points, as x, y and a value, and {advice} if it does."]


def _left_out(body: Body, columns: slice, values: Array, request: Request) -> list[str]:
    """Where values may be missing, empty cells at the table's edge may be such values."""
    rows = {row.line: row for row in body.doubtful + body.empty_neighbours * request.fills}
    doubts = []
    if rows:
        more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
        listed = "; ".join(str(rows[line]) for line in sorted(rows)[:3])
        doubts += [f"Left out as a header or a note: {listed}{more}. If that is data, correct it."]
    if request.fills and columns.stop - columns.start < len(body.rows[0].cells):
        doubts += ["Empty columns at the side were left out. If they are data, write NaN in them."]
    is_missing = np.ma.getmaskarray(values)
    if min(values.shape) > 1 and is_missing[0, 0] and is_missing.sum() == 1:
        doubts += [f"Only the corner is missing. {AS_AXES}"]
    return doubts


def _table(text: str, request: Request) -> tuple[Array, list[str]]:
    body = body_of(text)
    rows, doubts = _one_column_or_several(body, request.dimension)
    plain = plain_numbers(rows)
    filled = _filled_columns(rows, body.above) if plain is None else slice(0, plain.shape[1])
    top, left, more = _unlabelled(rows, body.above, filled)
    rows, columns = rows[top:], slice(filled.start + left, filled.stop)
    values = numbers(rows, columns, request.fills) if plain is None else plain[top:, left:]
    if (no_data := _declared(_NO_DATA, body.preamble)) is not None:
        # GIS programs print a single-precision marker to more digits in the header than below it.
        is_marker = np.isclose(np.ma.getdata(values), no_data, 1e-6 * (abs(no_data) > 1e30), 0)
        values = np.ma.masked_where(is_marker, values)
        if is_marker.any() and not request.fills:
            i, j = np.argwhere(is_marker)[0]
            hint = f"The header says that {no_data:g} stands for no data."
            raise not_a_number("", rows[i], columns.start + j, hint)
    more += _check_form(values, body) + _left_out(body, filled, values, request)
    return values, doubts + more


def read_table(path: Path, request: Request) -> Array:
    """A table's rows, from the top. Missing values are masked, if they will be filled."""
    check_room("The table, in bytes,", (path.stat().st_size,), _BYTES_A_BYTE)
    try:
        values, doubts = _table(text_of(path.read_bytes()), request)
    except csv.Error as error:
        raise ProblemError(f"This is not a table ({error}). Save it as CSV.") from None
    for doubt in doubts:
        remark(path, doubt)
    return values
