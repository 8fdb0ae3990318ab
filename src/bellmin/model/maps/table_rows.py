"""Which of a file's lines are the table's rows of data.

The data run from the first row of values to the last, and all between them is data, but for
comments, blank lines and a repeated header. A row next to them is left out in silence only if it
cannot be a damaged row of data. Otherwise it is data, and so an error; or it gets a warning.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from bellmin.model.errors import ProblemError
from bellmin.model.maps.table_cells import VALUES, Kind, Row, kind_of, separator_of

_TYPED = str.maketrans(
    {**dict.fromkeys("−–—‐‑‒", "-"), **dict.fromkeys("\xa0\u202f\u2009", " ")}
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)
_REMARK = re.compile(r'\s*("?sep=|[%#])')
_GRID_HEADER = re.compile(r"(?i)\s*(ncols|nrows|[xy]ll\w+|cellsize|d[xy]|nodata_value)\s+\S+\s*")
_LONE_NUMBER = re.compile(r"(?<![\w.])(?!(19|20)\d\d\b)\d+\b|\d[.,]\d")  # but not a year
_TYPICAL = 5  # So many rows near the middle show how many numbers a row has.


class Body(NamedTuple):
    rows: list[Row]
    above: list[Row]  # the titles and headers that are not empty
    doubtful: list[Row]  # rows that were left out, and might be data
    empty_neighbours: list[Row]  # rows of empty cells that were left out, next to the data
    preamble: str  # all the text above the data, comments too


def _is_comment(row: Row, neighbours: Sequence[Row], width: int) -> bool:
    """Whether a line that begins as a comment is one. A spreadsheet's errors begin so too."""
    if kind_of(row.cells[0]) is not Kind.MISSING:
        return True
    if row.cells[0].isupper():
        return False
    is_banner = not row.text.strip("# ") and any(
        _REMARK.match(each.text) and not VALUES.issuperset(each.kinds) for each in neighbours
    )
    return is_banner or len(row.kinds) < width or not VALUES.issuperset(row.kinds)


def _has_words(row: Row) -> bool:
    return Kind.WORD in row.kinds or Kind.DATE in row.kinds


def _is_data(row: Row, typical: Row) -> bool:
    if VALUES.issuperset(row.kinds):
        return not row.is_empty
    return 2 * row.numbers >= typical.numbers


def _is_heading(row: Row, following: Sequence[Row], typical: Row) -> bool:
    """Whether it is a row of dashes for units, or a title with a number that is set apart."""
    if Kind.WORD not in row.kinds or 2 * row.numbers > len(row.kinds):
        return set(row.cells) <= {"", "-", "--"}
    is_named_row = len(row.cells) == len(typical.cells) and typical.kinds[0] not in VALUES
    return not is_named_row and any(not each.numbers for each in following)


def _has_only_a_name(row: Row, nearest: Row) -> bool:
    """Whether a named row has no values. A title or a note is saved in the same form."""
    return (
        len(row.cells) == len(nearest.cells) > 1
        and all(kind_of(each.cells[0]) not in VALUES for each in (row, nearest))
        and all(kind_of(cell) in VALUES for cell in row.cells[1:])
    )


def _is_missing_row(row: Row, nearest: Row, beyond: Sequence[Row]) -> bool:
    """Whether a row with no number, next to the `nearest` row of data, is data too."""
    if row.is_empty:  # CSV writes a lone missing value as "".
        return '"' in row.text and '"' not in nearest.text
    if not _has_only_a_name(row, nearest):
        return False
    name, other = name_pattern(row.cells[0]), name_pattern(nearest.cells[0])
    is_alike = name == other and ("0" in name or row.line > nearest.line)
    return any(row.cells[1:]) or is_alike or any(is_header(each, nearest) for each in beyond)


def name_pattern(name: str) -> str:
    """Dates share one, and so do single words in lower case."""
    marks = (
        "0" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in name
    )
    return "".join(mark for mark, _ in itertools.groupby(marks))


def is_header(row: Row, data: Row) -> bool:
    """Whether it has a word for each column of numbers."""
    return len(row.kinds) >= max(data.numbers, 2) and len(row.cells) == len(data.cells)


def _holds_a_number(cell: str) -> bool:
    """Whether it holds a number beside a word or two, as in 31.5 EUR."""
    return (
        len(cell.split()) <= 3
        and kind_of(cell) is not Kind.DATE
        and bool(_LONE_NUMBER.search(cell))
    )


def _is_doubtful(row: Row, nearest: Row) -> bool:
    """Whether a row that is left out looks somewhat like its neighbour in the data."""
    is_full = len(row.kinds) >= nearest.numbers
    under_numbers = row.cells[-nearest.numbers :]
    is_next_below = row.line == nearest.line + 1
    return (
        not _has_words(row)
        or row.kinds[0] is Kind.NUMBER
        or (is_full and row.numbers > 0 and len(row.cells) == len(nearest.cells))
        or (len(row.cells) == len(nearest.cells) and all(map(_holds_a_number, under_numbers)))
        or (is_full and is_next_below and len(row.text.split()) <= len(nearest.text.split()))
        or (abs(row.line - nearest.line) == 1 and _has_only_a_name(row, nearest))
    )


def _is_blank(row: Row, width: int) -> bool:
    """Whether a line is blank. With spaces as separators, a row of missing values is not."""
    if row.separator == " " and row.text == " " * (width - 1) != "":
        return False
    return not row.text.strip(" " if row.separator == "\t" else None)


def _without_blank_lines(rows: list[Row], width: int) -> tuple[list[Row], list[Row]]:
    """In one column a blank line is an empty cell, unless every second line is blank."""
    is_blank = [_is_blank(row, width) for row in rows]
    if width == 1 and (any(is_blank[::2]) or not all(is_blank[1::2]) or len(rows) <= 3):
        return rows, []
    kept = [row for row, blank in zip(rows, is_blank, strict=True) if not blank]
    return kept, rows[1::2] if width == 1 else []


def _rows(lines: list[str]) -> tuple[list[Row], Row]:
    """All but the comments, and a typical row of data."""
    numbered = list(enumerate(lines, 1))
    if re.match(r"(?i)\s*n(cols|rows)\b", next((line for line in lines if line.strip()), "")):
        numbered = [*itertools.dropwhile(lambda pair: _GRID_HEADER.fullmatch(pair[1]), numbered)]
    plain = [(k, line) for k, line in numbered if line.strip(' \t,;|"') and not _REMARK.match(line)]
    separator, middle = separator_of([line for _, line in plain]), len(plain) // 2
    outward = (Row(*pair, separator) for pair in plain[middle:] + plain[:middle][::-1])
    central = list(itertools.islice((row for row in outward if row.numbers), _TYPICAL))
    if not central:
        example = f", as at {Row(*plain[middle], separator)}" if plain else ""
        raise ProblemError(
            f"The table holds no row of numbers{example}. Give one bare number in each cell."
        )
    typical = max(central, key=lambda row: (row.numbers, -len(row.cells)))
    rows = [Row(*pair, separator) for pair in numbered]
    return [
        row
        for k, row in enumerate(rows)
        if not _REMARK.match(row.text)
        or not _is_comment(row, rows[max(k - 1, 0) : k + 2], typical.numbers)
    ], typical


def body_of(text: str) -> Body:
    lines = (text if text.isascii() else text.translate(_TYPED)).split("\n")
    rows, typical = _rows(lines)
    first = next(
        k
        for k, row in enumerate(rows)
        if row == typical
        or (_is_data(row, typical) and not _is_heading(row, rows[k + 1 : k + 2], typical))
    )
    last = next(
        k
        for k in reversed(range(len(rows)))
        if _is_data(rows[k], typical) or (rows[k].kinds and not _has_words(rows[k]))
    )
    top, bottom = rows[first], rows[last]
    while first > 0 and _is_missing_row(rows[first - 1], top, rows[: first - 1]):
        first -= 1
    while last + 1 < len(rows) and _is_missing_row(rows[last + 1], bottom, []):
        last += 1
    above = [row for row in rows[:first] if not row.is_empty]
    below = [row for row in rows[last + 1 :] if not row.is_empty]
    headers = {row.text for row in above if Kind.WORD in row.kinds and not _is_doubtful(row, top)}
    kept = [row for row in rows[first : last + 1] if row.text not in headers]
    kept, doubtful = _without_blank_lines(kept, len(typical.cells))
    doubtful += itertools.takewhile(lambda row: _is_doubtful(row, top), above[::-1])
    doubtful += itertools.takewhile(lambda row: _is_doubtful(row, bottom), below)
    empty = rows[max(first - 1, 0) : first] + rows[last + 1 : last + 2]
    empty = [row for row in empty if row.is_empty and not _is_blank(row, len(typical.cells))]
    if above and is_header(above[-1], top):
        doubtful += [row for row in empty if row.line < top.line]
    return Body(kept, above, doubtful, empty, "\n".join(lines[: rows[first].line - 1]))
