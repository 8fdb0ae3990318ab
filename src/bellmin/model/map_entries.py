"""The [maps] section of a problem file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bellmin.model.errors import ProblemError
from bellmin.model.expressions import FUNCTIONS, plain
from bellmin.model.file_keys import at, fold, keyed, table
from bellmin.model.maps.files import read_samples
from bellmin.model.maps.map import Map

_KEYS = ("file", "axes", "interpolation", "variable", "distance")


def _map(given: Any, folder: Path | None, numbers: Callable[[Any], Any]) -> Map:
    entry = {"file": given} if isinstance(given, str) else given
    parts = keyed(table(entry, '{ file = "speed.csv", axes = [[0, 10], [0, 5]] }'), _KEYS)
    if not isinstance(parts.get("file"), str) or folder is None:
        raise ProblemError('Name a file beside the problem file, as in file = "speed.csv".')
    if not isinstance(parts.get("distance", False), bool):
        raise ProblemError("distance must be true or false.")
    variable = str(parts["variable"]) if "variable" in parts else None
    values, axes = read_samples(parts["file"].replace("\\", "/"), variable, folder)
    axes = numbers(parts["axes"]) if "axes" in parts else axes
    found = Map(values, axes, fold(str(parts.get("interpolation", "linear"))))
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
