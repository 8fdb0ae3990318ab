"""The range of one state, and what happens at its ends."""

from dataclasses import dataclass
from typing import Any, ClassVar

from bellmin.model.arrays import finite_number
from bellmin.model.errors import ProblemError


def checked_bounds(bounds: Any, what: str, *, may_coincide: bool = False) -> tuple[float, float]:
    try:
        lo, hi = bounds
    except (TypeError, ValueError):
        raise ProblemError(f"Give the bounds of {what} as (lo, hi), not {bounds!r}.") from None
    lo = finite_number(lo, f"The lower bound of {what}")
    hi = finite_number(hi, f"The upper bound of {what}")
    if lo > hi:
        raise ProblemError(f"The bounds of {what} are reversed; write ({hi:g}, {lo:g}).")
    if lo == hi and not may_coincide:
        raise ProblemError(f"Both bounds of {what} are {lo:g}; give a range with lo < hi.")
    return lo, hi


@dataclass(frozen=True)
class Axis:
    """A window on a larger space: what a plain `(lo, hi)` means."""

    lo: float
    hi: float
    edge: ClassVar[str] = "window"

    def __iter__(self) -> Any:
        return iter((self.lo, self.hi))


class Periodic(Axis):
    """A state, such as an angle, for which `hi` is the same place as `lo`."""

    edge = "periodic"


class Walls(Axis):
    """A state that may not leave `[lo, hi]`."""

    edge = "walls"


AXIS_KINDS = {kind.edge: kind for kind in (Axis, Periodic, Walls)}


def checked_axis(name: str, given: Any) -> Axis:
    kind = type(given) if isinstance(given, Axis) else Axis
    return kind(*checked_bounds(given, f"state {name!r}"))
