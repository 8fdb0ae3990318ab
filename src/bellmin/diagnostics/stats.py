"""How a solve went."""

from dataclasses import dataclass, field

from bellmin.diagnostics.estimate import COVERED
from bellmin.feedback.outline import Outline
from bellmin.formulations.options import LONG_STEPS

_MUCH_AFFECTED = 0.8  # If a smaller share is trusted, the summary names a state to widen.


@dataclass(frozen=True)
class Stats:
    """How a solve went. Counts are those of the finest grid.

    error: the estimated error is below this at 95% of the trusted nodes.
    trusted_share, widen: the share of those, and the state whose range most affects the others.
    warnings, doubts: each reason to doubt the answer, in words and as a code.
    undecided_share: of the nodes, where the value might be finite or infinite.
    stand_in: for each state, the radius of a ball that stands in for a point target, if one does.
    method, minimizer, order, device: the path that was taken.
    seconds, finest_seconds: the whole call's time, and the part spent on the finest grid.
    iterations: outer iterations, or time steps; 1 for fast marching.
    sweeps, inner_iterations: rounds of the linear solver; the minimiser's mean in each iteration.
    residual, converged: the largest change in the last iteration, and whether it was small enough.
    fallback_share, frozen_share: of the nodes, where order 2 was held back, or had not settled.
    """

    iterations: int
    residual: float
    seconds: float
    inner_iterations: list[float]
    minimizer: str
    method: str
    order: int
    sweeps: int
    fallback_share: float
    frozen_share: float
    error: float
    trusted_share: float
    widen: str | None
    warnings: list[str]
    converged: bool
    finest_seconds: float = 0.0
    doubts: list[str] = field(default_factory=list)
    undecided_share: float = 0.0
    stand_in: dict[str, float] = field(default_factory=dict)
    device: str = "cpu"


def summary(stats: Stats, outline: Outline, nodes: tuple[int, ...]) -> list[tuple[str, str]]:
    """Headings and their lines."""
    shape = " × ".join(map(str, nodes))
    counted = (
        "time steps" if outline.horizon or outline.is_of_sets else f"{stats.method} iterations"
    )
    if stats.method == LONG_STEPS:
        counted = "long steps" if outline.horizon else "iterations of long steps"
    work = (
        "one pass of fast marching"
        if stats.method == "fast-marching"
        else f"{stats.iterations} {counted}"
    )
    on_a_gpu = " on a GPU" * (stats.device == "cuda")
    trusted = f"{stats.trusted_share:.0%} of the grid"
    if stats.widen is not None and stats.trusted_share < _MUCH_AFFECTED:
        trusted += f"; widen the range of {stats.widen}"
    radii = ", ".join(f"{name} ± {radius:.2g}" for name, radius in stats.stand_in.items())
    undecided = f"whether the value is finite, at {stats.undecided_share:.1%} of the nodes"
    return [
        ("grid", f"{shape} nodes in {', '.join(outline.states)}; order {stats.order}"),
        ("time", f"{stats.seconds:.3g} s, {work}{on_a_gpu}; {stats.minimizer}"),
        ("estimated error", f"below {stats.error:.2g} at {COVERED:.0%} of the trusted nodes"),
        *[("undecided", undecided)] * bool(stats.undecided_share),
        *[("target", f"a ball of {radii} stands in for the point")] * bool(radii),
        ("trusted", trusted),
        *(("warning", text) for text in stats.warnings),
    ]
