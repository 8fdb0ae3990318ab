"""Arrays and fixed code as C99 that needs no header and no library."""

import re
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError

# The most that a type takes, on any usual machine.
_SIZES = {"unsigned char": 1, "short": 2, "unsigned short": 2, "int": 4, "long": 8}
_SIZES |= {"float": 4, "double": 8}
_INFINITE = 1e18  # C has no literal for infinity, so a table holds this in its place.
UNPACKED = """static double unpacked(double x) /* an entry of a table that may be infinite */
{
    return x > 9e17 ? op_infinity() : x < -9e17 ? -op_infinity() : x;
}
"""
_LEAST_FLOAT, _DUST = 1e-37, 1e-20
_REAL = re.compile(r"(?<![\w.])(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])")


def fixed_code(name: str) -> str:
    return resources.files("bellmin.output").joinpath(name).read_text(encoding="utf-8")


@dataclass(frozen=True)
class Table:
    kind: str
    name: str
    values: Any
    qualifier: str = ""

    def bytes(self, single: bool) -> int:
        return np.size(self.values) * (4 if single and self.kind == "double" else _SIZES[self.kind])

    def text(self, single: bool) -> str:
        kind, values = self.kind, np.ravel(self.values)
        if kind not in ("float", "double"):
            entries = list(map(str, values.astype(int).tolist()))
        elif single or kind == "float":
            kind, entries = "float", [f"{entry!s}f" for entry in _narrowed(values, self.name)]
        else:
            entries = list(map(repr, _without_dust(values.astype(float)).tolist()))
        width = 8 if self.kind in ("float", "double") else 16
        lines = (", ".join(entries[k : k + width]) for k in range(0, len(entries), width))
        start = f"static const {self.qualifier}{kind} {self.name}[] = {{\n    "
        return start + ",\n    ".join(lines) + "\n};\n"


def packed(values: Any) -> Array:
    """For `UNPACKED`. NaN counts as infinite."""
    return np.nan_to_num(np.asarray(values, float), nan=_INFINITE).clip(-_INFINITE, _INFINITE)


def _without_dust(values: Array) -> Array:
    """A compiler with 32 bits would warn of entries that are negligible, and too small for it."""
    size = np.abs(values)
    return np.where(size < min(_LEAST_FLOAT, _DUST * size.max()), 0.0, values)


def _narrowed(values: Any, what: str) -> Array:
    """Floats, as long as their squares fit too."""
    largest = np.abs(values).max()
    if largest and not _LEAST_FLOAT < largest**2 < 1 / _LEAST_FLOAT:
        raise ProblemError(
            f"The law's {what.lower()} reach {largest:.1e}, which is out of range for single "
            'precision. State the problem in other units, or give precision="double".'
        )
    return np.where(np.abs(values) < _LEAST_FLOAT, 0, values).astype(np.float32)


def in_single_precision(code: str) -> str:
    def narrowed(constant: re.Match[str]) -> str:
        size = float(constant[0])
        if size > 1 / _LEAST_FLOAT:
            _narrowed(size, "constants")
        return f"{constant[0]}f" if size >= _LEAST_FLOAT else "0.0f"

    return _REAL.sub(narrowed, re.sub(r"\bdouble\b", "float", code))


def with_operations(code: str, elsewhere: str = "") -> str:
    """The code, after those functions of `maths.c` that it or the text `elsewhere` needs.

    Each uses only earlier ones.
    """
    for block in reversed(fixed_code("maths.c").strip().split("\n\n")):
        if re.findall(r"op_\w+\(", block)[0] in code + elsewhere:
            code = f"{block}\n\n{code}"
    return code
