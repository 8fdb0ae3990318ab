"""The parts of a law in C, and those that every such law has: the ranges and the control set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import Policy
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite, Product
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.output.c_text import Table

_ROUNDINGS = 4  # Scaling a control into a ball may add so many roundings of a float.


@dataclass(frozen=True)
class CLaw:
    macros: dict[str, Any]
    tables: list[Table]
    code: str
    notes: list[str]
    policy: Policy | None  # what the C does; None if that is the law's own control

    def bytes(self, single: bool) -> int:
        return sum(table.bytes(single) for table in self.tables)

    def then(self, more: "CLaw") -> "CLaw":
        parts: Any = {key: getattr(self, key) + getattr(more, key) for key in ("tables", "notes")}
        code = "\n".join(filter(None, [self.code, more.code]))
        return replace(self, macros=self.macros | more.macros, code=code, **parts)


def _inward(bound: Array, towards: Array) -> Array:
    """The nearest floats that are no further out: 0.1f is above 0.1."""
    with np.errstate(over="ignore"):
        near = bound.astype(np.float32)
        inner = np.nextafter(near, np.sign(towards - bound).astype(np.float32) * np.float32(3e38))
    return np.where(((near - bound) * (towards - bound) < 0) & np.isfinite(near), inner, bound)


def bounds_in_c(controls: ControlSet, single: bool) -> list[Array]:
    lower, upper = controls.lower, controls.upper
    if not single or isinstance(controls, Finite):
        return [lower, upper]
    if isinstance(controls, Ball):
        return [end * (1 - _ROUNDINGS * float(np.finfo(np.float32).eps)) for end in (lower, upper)]
    return [_inward(lower, upper), _inward(upper, lower)]


def check_interpolation(law: Law, cause: str) -> None:
    """Refuse a law that is fitted between controls, where what lies between may not be allowed."""
    if isinstance(law.outline.controls, Product) or (
        isinstance(law.functions, Functions) and law.functions.constraint
    ):
        raise ProblemError(
            f"The law in C would interpolate its controls, since {cause}. With a constraint or a "
            "product of sets, such a control may not be allowed. Use fewer nodes for a smaller law."
        )


def common_parts(
    law: Law, single: bool, rounds_to_points: bool
) -> tuple[dict[str, Any], list[Table]]:
    """What `common.c` reads."""
    grid, controls = law.grid, law.outline.controls
    points = controls.points if isinstance(controls, Finite) and rounds_to_points else ()
    macros = {
        "STATES": grid.dimension,
        "CONTROLS": len(controls),
        "BALL": int(isinstance(controls, Ball) and len(controls) > 1),
        "POINT_COUNT": len(points),
        "TIP_COUNT": 0,
    }
    return macros, [
        Table("unsigned char", "PERIODIC", grid.periodic),
        Table("double", "LOWER", grid.lower),
        Table("double", "UPPER", grid.upper),
        Table("double", "IDLE", controls.idle),
        Table("double", "POINTS", points)
        if len(points)
        else Table("double", "BOUNDS", bounds_in_c(controls, single)),
    ]


def joined_axes(grid: Grid) -> Array:
    """Each axis's nodes in turn. One more follows each, which closes a periodic axis."""
    ends = [grid.state_along(i, np.array([n])) for i, n in enumerate(grid.nodes)]
    return np.concatenate([np.append(*pair) for pair in zip(grid.axes, ends, strict=True)])
