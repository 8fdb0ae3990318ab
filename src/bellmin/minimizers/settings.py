"""Settings of the paper's local minimisers. Tolerances are relative to the control set's size."""

from dataclasses import dataclass
from typing import Any, ClassVar

from bellmin.model.arrays import finite_number, positive_number, whole_number
from bellmin.model.errors import ProblemError, unknown


@dataclass(frozen=True)
class Settings:
    name: ClassVar[str]

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            what = f"{key} of {type(self).__name__}"
            if key in ("points", "max_iterations"):
                vars(self)[key] = whole_number(value, what, 2 if key == "points" else 1)
            elif key == "theta" and isinstance(self, ChambollePock):
                if not 0 <= finite_number(value, what) <= 1:
                    raise ProblemError(f"{what} is {value}; give a number from 0 to 1.")
            elif key == "tol" or (value is not None and key != "smooth"):
                positive_number(value, what)


@dataclass(frozen=True)
class Exact(Settings):
    name = "exact"


@dataclass(frozen=True)
class Comparison(Settings):
    """For `solve(minimizer=...)`: compare `points` controls, spread evenly over the set."""

    name = "comparison"
    points: int = 1280


@dataclass(frozen=True)
class ChambollePock(Settings):
    """The primal-dual method: steps `tau` and `sigma`, and over-relaxation `theta`.

    Left out, `tau` follows the cost's curvature and `sigma` is 1 / `tau`.
    """

    name = "chambolle-pock"
    tau: float | None = None
    sigma: float | None = None
    theta: float = 1.0
    tol: float = 1e-10
    max_iterations: int = 200_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau and self.sigma and self.tau * self.sigma > 1 + 1e-12:
            raise ProblemError("ChambollePock needs tau * sigma <= 1; make one of them smaller.")


@dataclass(frozen=True)
class Newton(Settings):
    """Semismooth Newton: the gradient step `theta` for smooth costs, the ramp `epsilon` for l1.

    Left out, both follow the cost's curvature. `theta` is held below the inverse of that curvature.
    """

    name = "newton"
    theta: float | None = None
    epsilon: float | None = None
    tol: float = 1e-8
    max_iterations: int = 500


@dataclass(frozen=True)
class Sphere(Settings):
    """Newton's method in the angles of the sphere, for costs with no squared control."""

    name = "sphere"
    tol: float = 1e-9
    max_iterations: int = 200


@dataclass(frozen=True)
class Splitting(Settings):
    """Split controls into positive and negative parts, then use the `smooth` method."""

    name = "splitting"
    smooth: Newton | ChambollePock = Newton()

    def __post_init__(self) -> None:
        if not isinstance(self.smooth, Newton | ChambollePock):
            raise ProblemError("smooth of Splitting must be bm.Newton() or bm.ChambollePock().")


BY_NAME = {
    kind.name: kind for kind in (Exact, ChambollePock, Newton, Splitting, Sphere, Comparison)
}


def checked_settings(given: Any) -> Settings:
    if isinstance(given, Settings):
        return given
    if not isinstance(given, str) or given not in BY_NAME:
        raise unknown("minimizer", given, BY_NAME)
    return BY_NAME[given]()
