"""A long array of numbers that a tape looks up by position."""

import functools
import hashlib
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, read_only


class Table:
    """Equal to any other with the same entries. A stored tape names it by its `digest`."""

    def __init__(self, values: Array) -> None:
        self.values = read_only(np.ascontiguousarray(values, "<f8").ravel())

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.values.data).hexdigest()

    def __hash__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table) or len(self.values) != len(other.values):
            return False
        return self is other or np.array_equal(self.values, other.values)

    def __reduce__(self) -> Any:
        return Table, (self.values,)


class MissingTable(ValueError):
    """A stored tape names a table that is not at hand."""
