"""What a solve returns."""

import html
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array, finite_number, float_array
from bellmin.model.errors import ProblemError
from bellmin.model.problem import Problem
from bellmin.results.controller import Controller
from bellmin.results.field import Field
from bellmin.results.stats import Outline, Stats
from bellmin.scheme.local_model import LocalModel

if TYPE_CHECKING:
    from bellmin.results.simulation import Trajectory

PathLike = str | os.PathLike[str]
_MUCH_AFFECTED = 0.8


class Solution:
    """The value function and the feedback law.

    States are component-first, of shape (d,) or (d, ...). Under MPI the nodal arrays hold this
    rank's slab, and every method is collective.
    """

    def __init__(
        self,
        outline: Outline,
        problem: Problem | None,
        field: Field,
        model: LocalModel | None,
        settings: Settings,
        stats: Stats,
    ) -> None:
        self.problem, self.stats = problem, stats
        self._outline, self._field, self._settings, self._grid = (
            outline,
            field,
            settings,
            field.grid,
        )
        self._controller = None if model is None else Controller(field, model)

    @property
    def axes(self) -> list[Array]:
        """The d coordinate vectors."""
        first, *others = self._grid.local_axes
        return [first[self._grid.own_planes].copy(), *(axis.copy() for axis in others)]

    @property
    def values(self) -> Array:
        """The value at the nodes, at time 0."""
        return self._grid.owned(self._field.values[0])

    @property
    def controls(self) -> Array:
        """The control at the nodes, at time 0, of shape (m, *nodes)."""
        return self._grid.owned(self._field.controls)

    def value(self, x: Any, t: float = 0.0) -> Any:
        """The least cost from x: inf where no admissible path exists, NaN outside the grid."""
        (rows, shape), t = self._rows(x), self._time(t)
        found = self._field.across_ranks(lambda mine: self._field.values_at(mine, t), rows)
        return found.reshape(shape) if shape else float(found[0])

    def control(self, x: Any, t: float = 0.0) -> Array:
        """The optimal control at x; outside the grid, that of the nearest state inside."""
        (rows, shape), t, law = self._rows(x), self._time(t), self._law()
        if not math.isfinite(sum(rows[0].tolist()) if not shape else rows.sum()):
            raise ProblemError("The state holds NaN or infinity, so it has no control.")
        if not shape and self._grid.ranks.size == 1:
            return law.at_one(rows, t)
        m = len(self._outline.controls)
        found = self._field.across_ranks(lambda mine: law.motion(mine, t)[:m], rows)
        return found.reshape(m, *shape)

    def error(self, x: Any) -> Any:
        """The estimated absolute error of `value(x)`."""
        return self._doubt(x, 0)

    def trusted(self, x: Any) -> Any:
        """Whether the edges of the states' windows leave the answer at x unaffected."""
        return self._doubt(x, 1)

    def simulate(
        self,
        x0: Any,
        duration: float | None = None,
        *,
        dt: float | None = None,
        process_noise: Any = None,
        measurement_noise: Any = None,
        open_loop: bool = False,
        seed: int | None = None,
    ) -> "Trajectory":
        """Run the closed loop from x0, by RK4 with the control held over each step.

        process_noise: sigma for each state; by default the problem's own noise.
        measurement_noise: the standard deviation of what the controller sees, at each step.
        open_loop: replay the controls of the noise-free run instead of feeding back.
        """
        from bellmin.results.simulation import simulate

        return simulate(self, x0, duration, dt, process_noise, measurement_noise, open_loop, seed)

    def plot(self, at: dict[str, float] | None = None, t: float = 0.0) -> Any:
        """A Matplotlib figure of the value, each control and the flow. `at` fixes other states."""
        from bellmin.output.plots import plot_solution

        return plot_solution(self, at, t)

    def save(self, path: PathLike) -> None:
        """Write a NetCDF-4 file that `bellmin.load` reads back."""
        from bellmin.results.solution_file import save

        save(self, path)

    def report(self, path: PathLike) -> None:
        """Write one HTML file that works offline."""
        from bellmin.output.report import write_report

        write_report(self, path)

    def export(self, path: PathLike) -> None:
        """Write .nc, .mat, .vti, .c or .html, by the suffix."""
        from bellmin.output.exports import export

        export(self, path)

    def to_xarray(self) -> Any:
        from bellmin.output.exports import to_xarray

        return to_xarray(self)

    def to_control(self) -> Any:
        """The feedback law as a python-control system, from the states to the controls."""
        from bellmin.output.exports import to_control

        return to_control(self)

    def _summary(self) -> list[tuple[str, str]]:
        stats, grid = self.stats, self._grid
        shape = " × ".join(map(str, grid.nodes))
        counted = "time steps" if self._outline.horizon else f"{stats.method} iterations"
        lines = [
            ("grid", f"{shape} nodes in {', '.join(grid.names)}; order {stats.order}"),
            ("time", f"{stats.seconds:.3g} s, {stats.iterations} {counted}; {stats.minimizer}"),
            ("estimated error", f"below {stats.error:.2g} at 95% of the trusted nodes"),
            ("trusted", f"{stats.trusted_share:.0%} of the grid"),
        ]
        if stats.widen is not None and stats.trusted_share < _MUCH_AFFECTED:
            lines[-1] = ("trusted", f"{lines[-1][1]}; widen the range of {stats.widen}")
        if stats.fallback_share:
            lines.append(("order 1", f"at {stats.fallback_share:.2%} of the nodes"))
        return lines + [("warning", text) for text in stats.warnings]

    def __repr__(self) -> str:
        title = f"Solution of {self._outline.name}" if self._outline.name else "Solution"
        return "\n".join([title, *(f"  {key:<16} {text}" for key, text in self._summary())])

    def _repr_html_(self) -> str:
        cells = ((html.escape(key), html.escape(text)) for key, text in self._summary())
        rows = "".join(
            f'<tr><th>{k}</th><td style="text-align:left">{v}</td></tr>' for k, v in cells
        )
        return f"<table><caption>{html.escape(self._outline.name)}</caption>{rows}</table>"

    def _doubt(self, x: Any, part: int) -> Any:
        rows, shape = self._rows(x)
        found = self._field.across_ranks(lambda mine: self._field.doubt_at(mine)[part], rows)
        return found.reshape(shape) if shape else found[0].item()

    def _law(self) -> Controller:
        if self._controller is None:
            raise self._needs_problem("The control of a problem of this general form")
        return self._controller

    def _needs_problem(self, what: str) -> ProblemError:
        return ProblemError(
            f"{what} needs the problem's functions, and a solution file does not hold Python "
            "functions. Pass them in: bm.load(path, problem=problem)."
        )

    def _rows(self, x: Any) -> tuple[Array, tuple[int, ...]]:
        """States as rows, and the shape of their batch."""
        d = self._grid.dimension
        x = float_array(x, "The state")
        if x.shape == (d,):
            return x[None], ()
        if d == 1 and x.ndim < 2:
            x = x[None]
        if x.shape[:1] != (d,):
            raise ProblemError(
                f"The state has shape {x.shape}; give the {d} components "
                f"({', '.join(self._grid.names)}) along the first axis."
            )
        return np.ascontiguousarray(x.reshape(d, -1).T), x.shape[1:]

    def _time(self, t: Any) -> float:
        if type(t) is float and t == 0:
            return t
        time, horizon = finite_number(t, "The time t"), self._outline.horizon
        if horizon is None:
            return 0.0
        if not -1e-9 <= time / horizon <= 1 + 1e-9:
            raise ProblemError(
                f"The time t = {time:g} is outside the horizon; give 0 to {horizon:g}."
            )
        return min(max(time, 0.0), horizon)
