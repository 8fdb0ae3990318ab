"""The value and the feedback law at a user's states, which are component-first and unchecked."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.controller import Controller
from bellmin.feedback.data import SolutionData
from bellmin.feedback.jumper import NONE, Jumped, Jumper
from bellmin.feedback.outline import Outline
from bellmin.formulations.timetable import times_of_change
from bellmin.grid.grid import Grid
from bellmin.grid.threads import spans
from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array, finite_array, finite_number, float_array, read_only
from bellmin.model.errors import ProblemError, warn
from bellmin.model.functions import Functions
from bellmin.model.probes import POINTS
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.scales import find_scales
from bellmin.scheme.varying import model_without_tables

_AT_ONCE = 4096  # So many states are asked at a time.


@dataclass(frozen=True)
class Law:
    """A file may lack the `functions`; and then the `model` too, if that is a search."""

    data: SolutionData
    outline: Outline
    functions: Functions | None  # as they were when it was solved
    model: LocalModel | None
    settings: Settings  # of the minimiser
    watch: Callable[[], None] | None = None  # raises if a file under the arrays has changed

    def intact(self) -> "Law":
        if self.watch is not None:
            self.watch()
        return self

    def unchanged(self, points: int = POINTS) -> "Law":
        """Warn if a function that has no tape no longer gives what it gave at the solve."""
        for label, probe in self.functions.probes.items() if self.functions else ():
            if probe.differs_now(points):
                warn(
                    f"{label} has changed since the solve, perhaps through a global that it reads. "
                    "It could not be traced, so it is called as it is now, while the values are "
                    "those of the old problem. Change it back, or solve again."
                )
        return self

    def __reduce__(self) -> Any:
        if self.grid.ranks.size > 1:
            raise ProblemError("A solution that is spread over ranks cannot be copied; save it.")
        model = None if self.model and self.model.minimizer.reads_states else self.model
        return type(self).of, (self.data, self.outline, self.functions, model, self.settings)

    @classmethod
    def of(
        cls,
        data: SolutionData,
        outline: Outline,
        functions: Any,
        model: LocalModel | None,
        settings: Settings,
        watch: Callable[[], None] | None = None,
    ) -> "Law":
        """A model that has no tables is built again from the functions."""
        if model is None and isinstance(functions, Functions):
            model = model_without_tables(functions, data.grid, settings)
        return cls(data, outline, functions, model, settings, watch)

    @property
    def grid(self) -> Grid:
        return self.data.grid

    @property
    def axes(self) -> list[Array]:
        first, *others = self.grid.local_axes
        return [first[self.grid.own_planes].copy(), *(axis.copy() for axis in others)]

    @functools.cached_property
    def controller(self) -> Controller:
        if self.model is None:
            raise needs_functions("The control of a problem of this general form")
        has_rates = self.functions is not None and self.functions.controlled_rates
        return Controller(self.data, self.model, self.jumper if has_rates else None)

    @functools.cached_property
    def jumper(self) -> Jumper:
        if self.functions is None:
            raise needs_functions("A jump")
        return Jumper(self.data, self.functions)

    def chosen_jumps(self, x: Array, t: float) -> Jumped:
        """Those that the law chooses, at columns of states on the grid."""
        found = Jumped.none(x)
        if (is_marked := self.marked("jumps", x, t)).any():
            best, worth = self.jumper.best(y := x[:, is_marked], t, lambda z: self.value(z, t))
            # Between the nodes a mark may be wrong, but no circle of jumps can pass this test.
            is_sound = worth <= self.value(y, t) + np.abs(best.cost) / 2 + NEGLIGIBLE * np.abs(
                worth
            )
            found.put(np.flatnonzero(is_marked)[is_sound], best.among(is_sound))
        return found

    def jump(self, x: Any, t: Any) -> Array:
        if not self.outline.jumps:
            raise ProblemError("This problem has no jumps; state them with jumps=.")
        (rows, shape), time, grid = self.rows(x), self.time(t), self.grid
        if not np.isfinite(rows).all():
            raise ProblemError("The state holds NaN or infinity, so it has no jump.")
        ends = rows.T.copy()
        if self.outline.may_jump:
            found = self.chosen_jumps(grid.nearest_inside(ends), time)
            ends = np.where(found.number == NONE, ends, grid.wrap(found.ends))
        return ends.reshape(len(ends), *shape)

    @functools.cached_property
    def nodal_controls(self) -> Array:
        """The controls at time 0. After fast marching they are found when first asked for."""
        grid, m = self.grid, len(self.outline.controls)
        if len(self.data.controls) == m:
            return self.data.controls
        found = np.zeros((m, grid.size))
        for part in spans(grid.own.start, grid.own.stop, 64 * _AT_ONCE):
            nodes = np.arange(part.start, part.stop)
            nodes = nodes[
                (self.data.values[0, part] < np.inf)
                & (self.data.values[0, part] > self.data.bounds[0, 0])
            ]
            found[:, nodes] = self.controller.motion(grid.positions(nodes).T.copy(), 0.0)[:m]
        return read_only(found)

    def value(self, x: Any, t: Any = 0.0) -> Any:
        return self._read_by(self.data.values_at, x, t)

    def control(self, x: Any, t: Any = 0.0) -> Array:
        (rows, shape), t, controller = self.rows(x), self.time(t), self.controller
        if not math.isfinite(sum(rows[0].tolist()) if not shape else rows.sum()):
            raise ProblemError("The state holds NaN or infinity, so it has no control.")
        if not shape and self.data.grid.ranks.size == 1:
            return controller.at_one(rows, t)
        m = len(self.outline.controls)
        found = self.data.across_ranks(lambda mine: controller.motion(mine, t)[:m], rows)
        return found.reshape(m, *shape)

    @property
    def steers(self) -> bool:
        """Whether it knows its control between the nodes."""
        return self.model is not None

    @property
    def is_slow(self) -> bool:
        return self.model is not None and self.model.minimizer.calls_functions

    def motion(self, rows: Array, time: float) -> Array:
        """Rows of the controls, then of the closed loop's flow."""
        return self.data.across_ranks(lambda mine: self.controller.motion(mine, time), rows)

    def gradient(self, x: Any, t: Any) -> Array:
        (rows, shape), time, d = self.rows(x), self.time(t), self.grid.dimension
        found = self.data.across_ranks(lambda mine: self.data.descent_at(mine, time, 1.0), rows)
        slopes = found[d : 2 * d] / self.data.beta
        return np.where(np.isfinite(self.value(rows.T, t)), slopes, np.nan).reshape(d, *shape)

    def steering(self, capacity: int) -> Callable[[Array, float], Array]:
        """`control` for a loop: unchecked, for up to so many columns, valid until the next call."""
        if self.grid.ranks.size > 1:
            return self.control
        controller, batch = self.controller, self.controller.batch(capacity)
        return lambda x, t: controller.controls(np.ascontiguousarray(x.T), t, batch)

    def opposing(self, capacity: int) -> Callable[[Array, float, Array], Array]:
        """`disturbance` for a loop, like `steering`. With no disturbance it gives no rows."""
        if self.outline.disturbances is None:
            return lambda x, t, u: x[:0]
        if self.grid.ranks.size > 1 or not (self.model and self.model.minimizer.is_game):
            return self.disturbance
        controller, batch = self.controller, self.controller.batch(capacity)
        return lambda x, t, u: controller.disturbances(np.ascontiguousarray(x.T), t, u, batch)

    def playing(self, capacity: int) -> Callable[[Array, float], Array]:
        """`steering`, with the worst disturbances as further rows."""
        steer, oppose = self.steering(capacity), self.opposing(capacity)
        if self.outline.disturbances is None:
            return steer
        return lambda x, t: np.vstack([u := steer(x, t), oppose(x, t, u)])

    def admitted(self, x: Array, wanted: Array, t: float, margin: Any, rate: Any) -> Array:
        """The controls that a run takes, where a user's own policy wants these."""
        return self.outline.controls.project(wanted)

    def users_time(self, time: float) -> float:
        """The problem's own time, from the data's."""
        return time

    def check_backward(self, what: str) -> None:
        """Refuse to do this with a solution that has no law."""

    def disturbance(self, x: Any, t: Any, u: Any) -> Array:
        if (opposed := self.outline.disturbances) is None:
            raise ProblemError("This problem has no disturbance; state it with disturbances=.")
        rows, shape = self.rows(x)
        if not math.isfinite(rows.sum()):
            raise ProblemError("The state holds NaN or infinity, so it has no disturbance.")
        against = self.control(rows.T, t) if u is None else self.checked_controls(u, shape)
        return self._worst(rows, self.time(t), against).reshape(len(opposed), *shape)

    def _worst(self, rows: Array, time: float, u: Array) -> Array:
        controller, opposed, d = self.controller, self.outline.disturbances, self.grid.dimension
        assert opposed is not None

        def read(mine: Array) -> Array:
            found = opposed.idle[:, None].repeat(len(mine), 1)
            for part in spans(0, len(mine) * controller.model.minimizer.is_game, _AT_ONCE):
                x, batch = mine[part, :d].copy(), controller.batch(part.stop - part.start)
                found[:, part] = controller.disturbances(x, time, mine[part, d:].T, batch)
            return found

        return self.data.across_ranks(read, np.hstack([rows, u.T]))

    def checked_controls(self, u: Any, shape: tuple[int, ...]) -> Array:
        """A user's controls as columns, one for each state of a batch."""
        names, u = self.outline.controls.names, finite_array(u, "The control")
        u = u[None] if len(names) == 1 and u.shape in ((), shape) and u.shape != (1,) else u
        if u.shape not in ((len(names),), (len(names), *shape)):
            raise ProblemError(
                f"The control has shape {u.shape}; give the {len(names)} component(s) "
                f"({', '.join(names)}) along the first axis, for one state or for each."
            )
        columns = u.reshape(len(names), -1)
        return columns.repeat(math.prod(shape), 1) if u.ndim == 1 and shape else columns

    @functools.cached_property
    def crossing_time(self) -> float:
        if self.functions is None:
            raise needs_functions("A simulation")
        return find_scales(self.functions).crossing_time

    @functools.cached_property
    def times_of_change(self) -> Array:
        """The times at which the functions change so quickly that no step should span one."""
        if self.functions is None or not self.functions.is_timed:
            return np.zeros(0)
        return times_of_change(self.functions, ("dynamics", "cost", "noise"), max(self.grid.nodes))

    @property
    def may_stop(self) -> bool:
        return "stops" in self.data.marks

    def stops(self, x: Any, t: Any = 0.0) -> Any:
        if not self.may_stop:
            raise ProblemError("This problem has no stopping; state it with stopping_cost=.")
        if np.isnan(self.rows(x)[0]).any():
            raise ProblemError("The state holds NaN, so there is no saying whether to stop.")
        return self.marked("stops", x, t)

    def marked(self, name: str, x: Any, t: Any = 0.0) -> Any:
        """Whether the nodes round the nearest state on the grid mostly have this mark."""
        (rows, shape), time, data = self.rows(x), self.time(t), self.data
        rows = np.where(self.grid.periodic, rows, rows.clip(self.grid.lower, self.grid.upper))
        found = data.across_ranks(lambda mine: data.holds_at(mine, time, data.marks[name]), rows)
        return found.reshape(shape) if shape else found[0].item()

    def error(self, x: Any, t: Any = 0.0) -> Any:
        return self._read_by(self.data.error_at, x, t)

    def trusted(self, x: Any, t: Any = 0.0) -> Any:
        return self._read_by(self.data.trusted_at, x, t)

    def _read_by(self, read: Callable[[Array, float], Array], x: Any, t: Any) -> Any:
        (rows, shape), time = self.rows(x), self.time(t)
        found = self.data.across_ranks(lambda mine: read(mine, time), rows)
        return found.reshape(shape) if shape else found[0].item()

    def rows(self, x: Any) -> tuple[Array, tuple[int, ...]]:
        """States as rows, and the shape of their batch."""
        d = self.data.grid.dimension
        x = float_array(x, "The state")
        if x.shape == (d,):
            return x[None], ()
        if d == 1 and x.ndim < 2:
            x = x[None]
        if x.shape[:1] != (d,):
            raise ProblemError(
                f"The state has shape {x.shape}; give the {d} components "
                f"({', '.join(self.grid.names)}) along the first axis."
            )
        return np.ascontiguousarray(x.reshape(d, -1).T), x.shape[1:]

    def time(self, t: Any) -> float:
        if type(t) is float and t == 0:
            return t
        time, horizon = finite_number(t, "The time t"), self.outline.horizon
        if horizon is None:
            return 0.0
        if not -NEGLIGIBLE <= time / horizon <= 1 + NEGLIGIBLE:
            raise ProblemError(
                f"The time t = {time:g} is outside the horizon; give 0 to {horizon:g}."
            )
        return min(max(time, 0.0), horizon)


def needs_functions(what: str) -> ProblemError:
    return ProblemError(
        f"{what} needs the problem's functions, and this file lacks them: it is of format 1, or "
        "one could not be traced. Pass them in: bm.load(path, problem=problem)."
    )
