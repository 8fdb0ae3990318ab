"""How a solve went."""

from dataclasses import dataclass, field

from bellmin.diagnostics.assessment import COVERED
from bellmin.feedback.outline import Outline

_MUCH_AFFECTED = 0.8  # the trusted share below which the summary names a state to widen


@dataclass(frozen=True)
class Stats:
    """Counts are those of the finest grid; for a horizon, `iterations` counts time steps."""

    iterations: int
    residual: float  # the largest change of a value in the last iteration
    seconds: float
    inner_iterations: list[float]  # the minimiser's mean per node, in each outer iteration
    minimizer: str  # the path taken
    method: str
    order: int
    sweeps: int  # rounds over the grid, in all the linear solves
    fallback_share: float  # of the nodes, where order 2 dropped most of its added correction
    frozen_share: float  # where the correction was still changing when the passes ended
    error: float  # the estimated error is below this at 95% of the trusted nodes
    trusted_share: float
    widen: str | None  # the state whose range most affects the answer
    warnings: list[str]
    converged: bool
    finest_seconds: float = 0.0  # the part spent on the finest grid; 0 if a file does not say
    doubts: list[str] = field(default_factory=list)  # a code for each of the warnings
    undecided_share: float = 0.0  # of the nodes, where the value might be finite or infinite
    stand_in: dict[str, float] = field(default_factory=dict)  # a ball's radii, for a point target


def summary(stats: Stats, outline: Outline, nodes: tuple[int, ...]) -> list[tuple[str, str]]:
    """Headings and their lines."""
    shape = " × ".join(map(str, nodes))
    counted = (
        "time steps" if outline.horizon or outline.is_of_sets else f"{stats.method} iterations"
    )
    trusted = f"{stats.trusted_share:.0%} of the grid"
    if stats.widen is not None and stats.trusted_share < _MUCH_AFFECTED:
        trusted += f"; widen the range of {stats.widen}"
    radii = ", ".join(f"{name} ± {radius:.2g}" for name, radius in stats.stand_in.items())
    undecided = f"whether the value is finite, at {stats.undecided_share:.1%} of the nodes"
    return [
        ("grid", f"{shape} nodes in {', '.join(outline.states)}; order {stats.order}"),
        ("time", f"{stats.seconds:.3g} s, {stats.iterations} {counted}; {stats.minimizer}"),
        ("estimated error", f"below {stats.error:.2g} at {COVERED:.0%} of the trusted nodes"),
        *[("undecided", undecided)] * bool(stats.undecided_share),
        *[("target", f"a ball of {radii} stands in for the point")] * bool(radii),
        ("trusted", trusted),
        *(("warning", text) for text in stats.warnings),
    ]
