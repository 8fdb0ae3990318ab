"""What a solve returns. Each method is a door to a package below, which loads on first use."""

import functools
import html
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bellmin.diagnostics.stats import Stats, summary
from bellmin.feedback.achieved import achieved
from bellmin.feedback.as_stated import (
    control,
    disturbance,
    indexed,
    jump,
    nodal_arrays,
    signed,
    stated_runs,
)
from bellmin.feedback.choices import Choices
from bellmin.feedback.law import Law
from bellmin.feedback.simulation import Rollout
from bellmin.formulations.earlier import Earlier
from bellmin.model.arrays import Array
from bellmin.model.files import PathLike
from bellmin.model.user_function import named_point
from bellmin.output.encoding import printable

_FEW_POINTS = 64


@dataclass(frozen=True, repr=False)
class Trajectory(Rollout):
    """A closed-loop run, from `Solution.simulate`.

    It has `time`, `states`, `controls`, `disturbances`, and `cost` as it accrues, all with time as
    the last axis; `controls[:, k]` is held from `time[k]` on. Its `status` is "finished", "reached"
    (the target), "left" (the window), "blocked" or "stopped".

    A jump is two columns with the same time. `jumps[k]` is the number of the one that leads from
    column k to the next, or -1.
    """

    def plot(self) -> Any:
        """A Matplotlib figure of the states, the controls and the cost against time."""
        from bellmin.output.plots import plot_rollout

        return plot_rollout(self)

    def __repr__(self) -> str:
        end = named_point(self.state_names, self.states[:, -1])
        paid = f"{'reward' if self.maximizes else 'cost'} {self.cost[-1]:.6g}"
        return f"Trajectory({self.status} at t = {self.time[-1]:.6g}, {end}, {paid})"

    def __str__(self) -> str:
        return printable(repr(self))


def as_trajectories(found: Rollout | list[Rollout]) -> Any:
    if isinstance(found, list):
        return [Trajectory(**vars(each)) for each in found]
    return Trajectory(**vars(found))


class Solution:
    """The value function and the feedback law.

    States are component-first, of shape (d,) or (d, ...). Under MPI the nodal arrays hold this
    rank's slab, and every method is collective. `stats` tells how the solve went, and `problem` is
    what was solved. Check `error` and `trusted` before you rely on `value` or `control`.
    """

    def __init__(self, law: Law, stats: Stats, earlier: Earlier | None = None) -> None:
        self._unchecked, self.stats, self._earlier = law, stats, earlier
        self.problem = law.functions.original if law.functions else None
        self._has_untraced = bool(law.functions and law.functions.probes)

    def __reduce__(self) -> Any:
        return type(self), (self._calling, self.stats)

    @property
    def _law(self) -> Law:
        return self._unchecked.intact()

    @property
    def _calling(self) -> Law:
        """The law, for work that calls the problem's functions."""
        return self._law.unchanged()

    @property
    def _steering(self) -> Law:
        """The law, for a control. That may call the functions too, and its check must be quick."""
        law = self._law
        calls = self._has_untraced and (law.is_slow or law.outline.stated_controls is not None)
        return law.unchanged(_FEW_POINTS) if calls else law

    @property
    def state_names(self) -> tuple[str, ...]:
        """In the order of a state's components."""
        return self._law.grid.names

    @property
    def control_names(self) -> tuple[str, ...]:
        """In the order of a control's components."""
        return self._law.outline.control_names

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        """In the order of a disturbance's components; empty if there is none."""
        return self._law.outline.disturbance_names

    @property
    def nodes(self) -> tuple[int, ...]:
        """How many nodes the whole grid has along each axis."""
        return self._law.grid.nodes

    @property
    def axes(self) -> list[Array]:
        """The d coordinate vectors; for a Markov or Discrete state, its values."""
        return self._law.outline.stated_state(self._law.axes)

    @property
    def values(self) -> Array:
        """The value at the nodes, at time 0, of shape `nodes`; `axes` has their coordinates."""
        return self._law.grid.owned(nodal_arrays(self._law)[0])

    @property
    def controls(self) -> Array:
        """The control at the nodes, at time 0, of shape (m, *nodes)."""
        return self._law.grid.owned(nodal_arrays(self._law)[1])

    def value(self, x: Any, t: float = 0.0) -> Any:
        """The least cost from x: inf where no admissible path exists, NaN outside the grid.

        Under `maximize` it is the greatest reward, and -inf for none.
        """
        law = self._law
        return signed(law, law.value(indexed(law, x), t))

    def control(self, x: Any, t: float = 0.0) -> Array:
        """The optimal control at x; outside the grid, that of the nearest state inside."""
        return control(self._steering, x, t)

    def gradient(self, x: Any, t: float = 0.0) -> Array:
        """The value's gradient, component-first; NaN where the value is not finite.

        Its entry for a Markov state is 0.
        """
        return signed(self._law, self._law.gradient(indexed(self._law, x), t))

    def disturbance(self, x: Any, t: float = 0.0, u: Any = None) -> Array:
        """The worst disturbance against the control u, by default the law's own."""
        return disturbance(self._steering, x, t, u)

    def stops(self, x: Any, t: float = 0.0) -> Any:
        """Whether to end the run at x, for its `stopping_cost`. Where both are as good, go on."""
        return self._law.stops(indexed(self._law, x), t)

    def jump(self, x: Any, t: float = 0.0) -> Array:
        """The state after the jump that the law chooses at x; or x itself, if it goes on."""
        return jump(self._calling, x, t)

    def distribution(self, t: Any = None, start: Any = None, entry: Any = None) -> Array:
        """The probability of each node in closed loop, shaped as `values`.

        It is no density: a mean is `(distribution * quantity).sum()`.

        t: the time, or a list of times, which adds a last axis. Left out, the distribution is the
            stationary one.
        start: where the runs began at time 0; one state, or probabilities shaped as `values`.
        entry: in the same form, where a run begins again once it has ended. Left out, runs that
            have ended are missing from the sum.
        """
        from bellmin.feedback.populations.distribution import distribution

        return distribution(self._calling, t, start, entry)

    def expectation(
        self, f: Callable[..., Any], t: Any = None, start: Any = None, entry: Any = None
    ) -> tuple[Any, Any]:
        """The sum of `f(x)` times that `distribution`, and its estimated error.

        The first call solves the problem again on three coarser grids, for the error.
        """
        from bellmin.planning.expectation import expectation

        return expectation(self._calling, lambda: self._coarser_laws, f, (t, start, entry))

    @functools.cached_property
    def _coarser_laws(self) -> list[Law]:
        from bellmin.planning.expectation import coarser_laws

        return coarser_laws(self._law, self.stats)

    def generator(self, t: float = 0.0) -> Any:
        """The closed loop's upwind generator, as a SciPy sparse array over `values.ravel()`.

        With a period it is (P - I) / period. A rate into a state that jumps at once leads to where
        that jump lands. A row sums to minus the rate at which runs end there; and it is empty at a
        node where no run stays.
        """
        from bellmin.feedback.populations.distribution import generator

        return generator(self._calling, t)

    def error(self, x: Any, t: float = 0.0) -> Any:
        """The estimated error of `value(x, t)`; inf where that might be finite or infinite."""
        return self._law.error(indexed(self._law, x), t)

    def trusted(self, x: Any, t: float = 0.0) -> Any:
        """Whether the edges of the states' windows leave the answer at x unaffected."""
        return self._law.trusted(indexed(self._law, x), t)

    def achieved(self, x: Any, t: float = 0.0) -> Any:
        """The cost that the closed loop really pays from x: inf if it fails, a mean under noise."""
        return signed(self._law, achieved(self._calling, indexed(self._law, x), t))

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
        start_time: float = 0.0,
        disturbance: Any = "worst",
        policy: Any = None,
    ) -> Any:
        """Run the closed loop from x0, by RK4 with the control held over each step.

        Gives a `Trajectory`, or for x0 of shape (d, n) a list of n.
        duration: by default until the target or the horizon, or else 7 / discount.
        dt: by default a step crosses part of a cell. A period is a whole number of steps, and under
            a transition it is one.
        seed: of the noise; open and closed loop meet the same noise for the same seed.
        process_noise: sigma for each state; by default the problem's own noise.
        measurement_noise: the standard deviation of what the controller sees, at each step.
        open_loop: replay the controls of the noise-free run instead of feeding back.
        start_time: with a horizon, when the run begins.
        disturbance: "worst", "random", or a function of (x, t).
        policy: a function of (x, t) in place of the law. It is held to the control set.
        """
        given = Choices(disturbance, policy, process_noise, measurement_noise, open_loop)
        return as_trajectories(
            stated_runs(self._calling, x0, (start_time, duration, dt), given, seed)
        )

    def plan(self, x0: Any, t: float = 0.0, duration: float | None = None) -> Any:
        """The optimal `Trajectory` from x0: the law's run, polished by direct transcription.

        For x0 of shape (d, n), a list of n. It needs CasADi, and a problem with no noise or
        opponent.

        t: with a horizon, when it begins.
        duration: by default it runs to the target, the horizon or rest, and `cost[-1]` is the
            whole cost.
        """
        from bellmin.feedback.plans.plan import stated_plans

        return as_trajectories(stated_plans(self._calling, x0, t, duration))

    def verify(self, states: Any = 100, seed: int | None = 0) -> Any:
        """Measure the error at so many random trusted states, or at given ones, with no grid.

        It uses `plan` where that can be had, and otherwise runs of the law. The result has
        `states`, `errors` (`value` less what was measured) and `covered` (the share within
        `error`); and for a set, the least `margin` beyond which no run lost.
        """
        from bellmin.diagnostics.verification import verify

        return verify(self._calling, states, seed)

    def plot(
        self, at: dict[str, float] | None = None, t: float = 0.0, distribution: bool | None = None
    ) -> Any:
        """A Matplotlib figure of the value, each control and the flow.

        at: fixes other states. Beside one state with a range, each Markov value gets a line.
        distribution: whether to add the stationary density; by default, with a Markov state.
        """
        from bellmin.output.plots import plot_law

        return plot_law(self._law, at, t, distribution)

    def save(self, path: PathLike) -> None:
        """Write a NetCDF-4 file that `bellmin.load` reads back."""
        from bellmin.storage.solution_file import write_solution

        write_solution(self._calling, self.stats, path)

    def report(self, path: PathLike) -> None:
        """Write one HTML file that works offline: the problem, its maps, its error, some runs."""
        from bellmin.output.report import write_report

        write_report(self._calling, self.stats, path)

    def export(
        self,
        path: PathLike,
        max_bytes: int | None = None,
        precision: str = "double",
        value: bool | None = None,
    ) -> Any:
        """Write .nc, .mat, .vti, .c or .html, by the suffix.

        For .c, the feedback law in C99:
        max_bytes: the most that its tables may take. If the full law is larger, one of affine
            pieces is fitted, which takes some seconds.
        precision: "single" makes every double a float.
        value: whether to add `law_value`; by default, unless there is a `max_bytes`.
        Returns its `.bytes`, its `.excess_cost` (the mean relative rise in `achieved`), and its
        `.failures` (the share of runs that fail with it alone).
        """
        from bellmin.output.exports import export

        return export(self._calling, self.stats, path, max_bytes, precision, value)

    def to_xarray(self, times: bool = False) -> Any:
        """The nodal arrays at time 0, as a Dataset with the solution file's names.

        times: with a horizon, give them at every time that the solve has kept, along a first axis.
        """
        from bellmin.output.exports import to_xarray

        return to_xarray(self._law, times)

    def to_control(self) -> Any:
        """The feedback law as a python-control system, from the states to the controls."""
        from bellmin.output.exports import to_control

        return to_control(self._calling)

    def to_casadi(self, t: float = 0.0) -> Any:
        """The value as a smooth `casadi.Function` of x, as a predictive controller's end cost.

        It is finite everywhere: it rises on into infeasible states, and beyond the grid.
        """
        from bellmin.output.smooth_value import to_casadi

        return to_casadi(self._law, t)

    def __repr__(self) -> str:
        outline = self._law.outline
        title = f"Solution of {outline.name}" if outline.name else "Solution"
        lines = summary(self.stats, outline, self.nodes)
        return "\n".join([title, *(f"  {key:<16} {text}" for key, text in lines)])

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        outline = self._law.outline
        cells = (map(html.escape, line) for line in summary(self.stats, outline, self.nodes))
        rows = "".join(
            f'<tr><th>{k}</th><td style="text-align:left">{v}</td></tr>' for k, v in cells
        )
        return f"<table><caption>{html.escape(outline.name)}</caption>{rows}</table>"
