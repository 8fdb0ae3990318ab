"""The [maps] section of a problem file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bellmin.model.errors import ProblemError
from bellmin.model.expressions import FUNCTIONS, plain
from bellmin.model.file_keys import at, fold, keyed, table
from bellmin.model.maps.map import Map

_KEYS = ("file", "axes", "interpolation", "variable", "missing", "distance")


def _fill(formula: str, numbers: Callable[[Any], Any]) -> Any:
    try:
        return numbers(formula)
    except ProblemError as error:
        raise ProblemError(f'missing must be a number or "nearest". {error}') from None


def _map(given: Any, folder: Path | None, numbers: Callable[[Any], Any]) -> Map:
    entry = {"file": given} if isinstance(given, str) else given
    parts = keyed(table(entry, '{ file = "speed.csv", axes = [[0, 10], [0, 5]] }'), _KEYS)
    if not isinstance(parts.get("file"), str) or folder is None:
        raise ProblemError('Name a file beside the problem file, as in file = "speed.csv".')
    if not isinstance(parts.get("distance", False), bool):
        raise ProblemError("distance must be true or false.")
    variable = str(parts["variable"]) if "variable" in parts else None
    axes = numbers(parts["axes"]) if "axes" in parts else None
    interpolation, fill = fold(str(parts.get("interpolation", "linear"))), parts.get("missing")
    if isinstance(fill, str):
        fill = "nearest" if fold(fill) == "nearest" else _fill(fill, numbers)
    found = Map._read(parts["file"].replace("\\", "/"), axes, interpolation, variable, fill, folder)
    return found.distance() if parts.get("distance") else found


def read_maps(
    section: Mapping[str, Any], folder: Path | None, numbers: Callable[[Any], Any]
) -> dict[str, Map]:
    """`numbers` works out the formulas in a list."""
    found = {}
    for name, given in section.items():
        with at(f"maps.{name}"):
            if fold(name) in FUNCTIONS:
                raise ProblemError("A function has that name; rename the map.")
            found[plain(name)] = _map(given, folder, numbers)
    return found
