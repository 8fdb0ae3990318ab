"""The keys and the values of a problem file, however they are spelled."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from bellmin.model.arrays import finite_number
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.expressions import Formula, plain

MAX_ENTRIES = 1000
TOP = ("name", "cost", "discount", "target", "obstacle", "horizon", "terminal_cost", "format")
MISPLACED = "It belongs at the top of the file, above the first [section]."


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place[:300]}: {error}" if place else str(error)) from None


def table(given: Any, example: str) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ProblemError(f"This must be a table, as in {example}.")
    if len(given) > MAX_ENTRIES:
        raise ProblemError(f"There are more entries than the limit of {MAX_ENTRIES}.")
    return given


def fold(key: str) -> str:
    return plain(key).casefold().replace("-", "_").replace(" ", "_")


def by_fold(names: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(fold(name), []).append(name)
    return found


def keyed(given: Mapping[str, Any], valid: Iterable[str], kind: str = "key") -> dict[str, Any]:
    """A table under its keys' proper spellings. Letter case matters only if it tells keys apart."""
    valid, found = list(valid), {}
    alike = by_fold(valid)
    for key, value in given.items():
        matches = alike.get(fold(key), [])
        matches = [name for name in matches if plain(name) == plain(key)] or matches
        if len(matches) != 1:
            error = unknown(kind, key[:100], valid)
            raise ProblemError(f"{error} {MISPLACED}") if fold(key) in TOP else error
        if matches[0] in found:
            raise ProblemError(f"{matches[0]!r} is given twice; keep one.")
        found[matches[0]] = value
    return found


def formula_of(given: Any, maps: Mapping[str, Any] | None = None) -> Formula:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise ProblemError(
            f'Give a number or a formula in quotes, as in "2*pi", not {given!r:.60}.'
        )
    if isinstance(given, float):
        finite_number(given, "The value")
    if isinstance(given, int) and abs(given) > 1e300:
        raise ProblemError("The number is past the limit of 1e300.")
    return Formula(str(given), maps)


def words_in(given: Any) -> set[str]:
    """Every name that some formula in this part of the file uses."""
    if isinstance(given, dict | list):
        return set().union(*map(words_in, given.values() if isinstance(given, dict) else given))
    with contextlib.suppress(ProblemError):
        return set(Formula(given).names) if isinstance(given, str) else set()
    return set()
