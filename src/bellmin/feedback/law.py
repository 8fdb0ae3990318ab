"""The value and the feedback law at a user's states, which are component-first and unchecked."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.controller import Controller
from bellmin.feedback.data import SolutionData
from bellmin.feedback.outline import Outline
from bellmin.grid.grid import Grid
from bellmin.minimizers.settings import Settings
from bellmin.model.arrays import Array, finite_number, float_array
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.scheme.local_model import LocalModel

_ROUNDING = 1e-9  # of the horizon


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

    def __reduce__(self) -> Any:
        if self.grid.ranks.size > 1:
            raise ProblemError("A solution that is spread over ranks cannot be copied; save it.")
        return Law, (self.data, self.outline, self.functions, self.model, self.settings)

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
        return Controller(self.data, self.model)

    def value(self, x: Any, t: Any = 0.0) -> Any:
        (rows, shape), t = self.rows(x), self.time(t)
        found = self.data.across_ranks(lambda mine: self.data.values_at(mine, t), rows)
        return found.reshape(shape) if shape else float(found[0])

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

    def error(self, x: Any, t: Any = 0.0) -> Any:
        return self._doubt(x, self.time(t), 0)

    def trusted(self, x: Any, t: Any = 0.0) -> Any:
        return self._doubt(x, self.time(t), 1)

    def _doubt(self, x: Any, t: float, part: int) -> Any:
        rows, shape = self.rows(x)
        found = self.data.across_ranks(lambda mine: self.data.doubt_at(mine, t)[part], rows)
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
        if not -_ROUNDING <= time / horizon <= 1 + _ROUNDING:
            raise ProblemError(
                f"The time t = {time:g} is outside the horizon; give 0 to {horizon:g}."
            )
        return min(max(time, 0.0), horizon)


def needs_functions(what: str) -> ProblemError:
    return ProblemError(
        f"{what} needs the problem's functions, and this file lacks them: it is of format 1, or "
        "one could not be traced. Pass them in: bm.load(path, problem=problem)."
    )
