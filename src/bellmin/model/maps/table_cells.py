"""The cells of a table: what parts them, what kind of thing each holds, and their numbers.

NumPy reads a plain table. Any other is split by `csv`, so that a message can name the cell.
"""

import contextlib
import csv
import enum
import functools
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError

AS_AXES = "If the first row and column are coordinates, remove them and give them as axes."
_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 40, 400  # These decide the separator.
# By the decimal mark. The other mark, a space or an apostrophe may part the thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Kind(enum.Enum):
    """What a cell holds. Each value is a pattern in lower case, and the first that fits counts."""

    NUMBER = "|".join([*(each.pattern for each in _NUMBER.values()), "true|false"])
    INFINITE = r"[-+]?(inf(inity)?|∞|1\.#inf0*)"
    # What people, C, R, pandas and spreadsheets in several languages put for a missing value.
    MISSING = (
        r"|--?|[?.]|\*+|##+|[-+]?(nan(\(\w*\))?|1\.#(ind|qnan)0*)|<na>|n[./]?a\.?|null|none|missing"
        r"|#[^\s#]+[!?]|#\w/\w|#(nv|yok|brak|hiányzik|není_k_dispozici)|err:\d+"
    )
    DATE = r"\d{1,4}([-/.])\d\d?\1\d{1,4}\S*|\d\d?:\d\d\S*"
    # A number with a slip of the finger, a currency or a short unit: 3l.5, l0, $31.5, 10m.
    NEAR_NUMBER = r"[^\w\s]*\d([^\sa-z]*[a-z]){0,3}[^\sa-z]*|[-+]?[lio][.,]?\d[\d.,]*"
    WORD = r"(?s:.*)"


VALUES = {Kind.NUMBER, Kind.INFINITE, Kind.MISSING}
_PATTERNS = [(kind, re.compile(kind.value)) for kind in Kind]


def kind_of(cell: str) -> Kind:
    lowered = cell.lower()
    return next(kind for kind, pattern in _PATTERNS if pattern.fullmatch(lowered))


@dataclass
class Row:
    """A line of the file. It is split only on demand, so a plain table's lines mostly are not."""

    line: int
    text: str
    separator: str

    @functools.cached_property
    def cells(self) -> list[str]:
        if not self.text.strip():
            return [""] * (self.text.count(self.separator) + 1)
        text = " ".join(self.text.split()) if self.separator == " " else self.text
        found = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        return [cell.strip() for cell in found]

    @functools.cached_property
    def kinds(self) -> list[Kind]:
        """The kinds of the cells that are not empty."""
        return [kind_of(cell) for cell in self.cells if cell]

    @property
    def numbers(self) -> int:
        return self.kinds.count(Kind.NUMBER)

    @property
    def is_empty(self) -> bool:
        return not re.search(r'[^\s,;|"]', self.text)

    def __str__(self) -> str:
        return f"line {self.line}, {self.text.strip()[:60]!r}"


def separator_of(lines: Sequence[str]) -> str:
    """The one that leaves the most numbers, and the least else."""
    sample = [line[:_SAMPLED_CHARACTERS] for line in lines[:: max(len(lines) // _SAMPLED_LINES, 1)]]
    numeric = [line for line in sample if Kind.NUMBER in map(kind_of, re.split(r'[,;|"\s]+', line))]
    words = {line: len(re.findall(r"[^\W\d]{3}", line)) for line in numeric}  # as in a title
    usual = statistics.median_low(map(words.__getitem__, numeric)) if numeric else 0
    numeric = [line for line in numeric if words[line] <= usual]

    @functools.cache
    def merit(separator: str) -> tuple[bool, int, bool, int]:
        """Either mark parts Monday;31,5 into a name and a number, and the rarer one is meant."""
        kinds = [kind for line in numeric for kind in Row(0, line, separator).kinds]
        return (
            Kind.NUMBER in kinds,
            kinds.count(Kind.NUMBER) - 2 * sum(kind not in VALUES for kind in kinds),
            separator in ";\t|" and all(separator in line.strip() for line in numeric),
            sum(separator in line.strip() for line in sample) * (len(kinds) > len(numeric)),
        )

    best = max(_SEPARATORS, key=merit)
    is_tabbed = all("\t" in line.strip() for line in numeric)  # Then a space parts thousands.
    return "\t" if best == " " and is_tabbed and merit("\t")[1] > 0 else best


def _decimal_mark(rows: Sequence[Row], columns: slice) -> str:
    """Take it from the first number that reads only one way, or else from the separator."""
    either = ""
    for row in (row for row in rows if "." in row.text or "," in row.text):
        for cell in (cell for cell in row.cells[columns] if "." in cell or "," in cell):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            either = either or cell * bool(marks)
    mark = "," if "," in either else "."
    if not either or (rows[0].separator == ";") == (mark == ","):
        return mark
    if mark == "." and all("." in cell for row in rows for cell in row.cells[columns]):
        return mark
    raise ProblemError(
        f"The number {either} is ambiguous: its {mark!r} may mark decimals or thousands. "
        "Save the table with a decimal point, commas between entries, and no thousands marks."
    )


def plain_numbers(rows: Sequence[Row]) -> Array | None:
    """If every cell is a finite number with a decimal point, and every row is as long."""
    separator = rows[0].separator
    with contextlib.suppress(ValueError):
        found: Array = np.loadtxt(
            [row.text if row.text.strip() else "nan" for row in rows],
            delimiter=separator.strip(" ") or None,
            comments=None,
            ndmin=2,
        )
        # Where semicolons part the cells, the point in 1.500 may well mark thousands.
        if np.isfinite(found).all() and (
            separator != ";" or _decimal_mark(rows, slice(None)) == "."
        ):
            return found
    return None


def numbers(rows: Sequence[Row], columns: slice, may_be_missing: bool) -> np.ma.MaskedArray:
    """Masked where they are missing. They are booleans if all the others are TRUE or FALSE."""
    mark, distinct = _decimal_mark(rows, columns), {c for row in rows for c in row.cells[columns]}
    plain = str.maketrans(dict.fromkeys(".,'’ ", "") | {mark: "."})
    number = {c: float(c.translate(plain)) for c in distinct if _NUMBER[mark].fullmatch(c)}
    truths = {} if number else {c: c.lower() for c in distinct if c.lower() in ("true", "false")}
    number |= {cell: float(word == "true") for cell, word in truths.items()}
    if may_be_missing:
        number |= {c: np.nan for c in distinct - number.keys() if kind_of(c) is Kind.MISSING}
    for row in rows if len(number) < len(distinct) else ():
        for k, cell in enumerate(row.cells[columns], columns.start):
            if cell not in number:
                hint = (
                    AS_AXES if row is rows[0] and k == columns.start and len(row.cells) > 1 else ""
                )
                raise not_a_number(cell, row, k, hint)
    found = np.array([[number[cell] for cell in row.cells[columns]] for row in rows])
    return np.ma.array(found == 1 if truths else found, mask=np.isnan(found))


def not_a_number(cell: str, row: Row, column: int, hint: str = "") -> ProblemError:
    place = f"line {row.line}, column {column + 1}"
    fault = {
        Kind.MISSING: f"A value is missing at {place}; fill it in, or remove the row if it is not "
        'data, or give missing= a number or "nearest".',
        Kind.INFINITE: f"{cell[:40]!r} at {place} is infinite; give a finite number.",
    }.get(
        kind_of(cell),
        f"{cell[:40]!r} at {place} is not a number, or not written as the others are; correct it.",
    )
    return ProblemError(f"{fault} {hint}".strip())
