"""The law of a solve by long steps. At each state it takes Bellman's step, just as the solver did.

That needs no slopes, which a coarse grid has only roughly, and it sees walls and targets where they
truly are. With a horizon, the step ends on the slice that is nearest to its usual end.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.feedback.jumper import Jumped
from bellmin.feedback.law import Law, needs_functions
from bellmin.grid.cells import bracket
from bellmin.grid.threads import Team, cores, spans
from bellmin.methods.semi_lagrangian.border import Border, Regions, border_of, regions_of
from bellmin.methods.semi_lagrangian.lookahead import Lookahead
from bellmin.methods.semi_lagrangian.policy import AT_THE_PRICE
from bellmin.methods.semi_lagrangian.scheme import Scheme, Tuning
from bellmin.model.arrays import Array, read_only
from bellmin.model.errors import ProblemError
from bellmin.model.periods import period_at
from bellmin.model.user_function import inside
from bellmin.terms.jumps.instant import best_choosable

_AT_ONCE = 1024  # So many states take a moment, and more are shared among threads.
_ON_NODE = 1e-9  # A state within so many cells of a node has that node's value.
_DIFFERENCE = 0.02  # The gradient is taken over so many cells to either side.
_LAST_MOMENT = 1e-6  # At the horizon, the law looks this share of a step ahead.
# The border of the doomed states is known only so well. Where it can, the law keeps so many cells
# off.
CAUTION = 0.5
_CAUTION_WITH_A_PERIOD = 0.05  # Its border is not blurred by holding the control.
_AT_ITS_WORTH = 1e-3  # A node jumps if that loses less than this share of the jump's own cost.
_SLICES = 3  # So many are kept ready.


@dataclass(frozen=True)
class LookaheadLaw(Law):
    @classmethod
    def of(
        cls, data: Any, outline: Any, functions: Any, model: Any, settings: Any, watch: Any = None
    ) -> Law:
        return cls(data, outline, functions, None, settings, watch)

    @property
    def tuning(self) -> Tuning:
        assert self.data.tuning is not None
        return self.data.tuning

    @property
    def steers(self) -> bool:
        return True

    @property
    def steering_numbers(self) -> dict[str, float]:
        """How a step that picks the control differs from one that gives the value."""
        caution = CAUTION if self.outline.period is None else _CAUTION_WITH_A_PERIOD
        step = self.tuning.foresight * self.tuning.step
        return {"caution": caution, "step": step, "constrained_at": 0.0}

    @functools.cached_property
    def _scheme(self) -> Scheme:
        if self.functions is None:
            raise needs_functions("A law of long steps")
        return Scheme.of(self.functions, self.grid, self.data.points[:, :-1], Team(), "cpu")

    @functools.cached_property
    def _still_regions(self) -> Regions:
        return regions_of(self._scheme.using(self.tuning._asdict()))

    def at_slice(self, k: int) -> tuple[Scheme, Border, Array]:
        """What a step that ends on this slice of time reads."""
        data, bounds = self.data, self.data.bounds[max(k - 2, 0) : k + 1]
        scheme = self._scheme.tuned(self.tuning, bounds[:, 0].min(), bounds[:, 1].max())
        scheme = scheme.using({"time": data.times[k]})
        regions = regions_of(scheme) if scheme.functions.has_moving_regions else self._still_regions
        border = border_of(scheme, regions, data.margins[min(k, len(data.margins) - 1)])
        values = np.where(border.given["free"], data.values[k] - scheme.given["base"], np.inf)
        return scheme, border, scheme.moved(values)

    @functools.cached_property
    def _ready(self) -> dict[int, Lookahead]:
        return {}

    def lookahead(self, k: int) -> Lookahead:
        """That which ends on a slice."""
        if (found := self._ready.get(k)) is None:
            for old in list(self._ready)[: 1 - _SLICES]:
                self._ready.pop(old, None)
            found = self._ready[k] = Lookahead.over(*self.at_slice(k))
        return found

    def ends_from(self, t: float) -> list[tuple[float, int, dict[str, float]]]:
        """Each slice that the step from t is priced on, with its weight and that step's numbers."""
        times, step = self.data.times, self.tuning.step
        if len(times) == 1:
            return [(1.0, 0, {})]
        if self.outline.period is not None:
            k = min(now := period_at(t, step), len(times) - 2)
            numbers = {"time": times[k], "is_last": k + 2 == len(times), "is_over": now > k}
            return [(1.0, k + 1, numbers)]
        k, share = bracket(times, min(t + step, times[-1]))
        length = max(times[nearest := k + (share > 0.5)] - t, _LAST_MOMENT * step)
        if abs(length - step) <= 0.501 * step or (nearest == len(times) - 1 and length < step):
            return [
                (1.0, nearest, {"time": t, "step": length, "is_last": nearest == len(times) - 1})
            ]
        found = [(1 - share, k, {"time": t}), (share, k + 1, {"time": t})]  # Slices were left out.
        return sorted(found, key=lambda each: -each[0])

    def _looked(
        self,
        x: Array,
        t: float,
        u: Array | None = None,
        for_value: Mapping[str, float] | None = None,
    ) -> Array:
        """`Lookahead`'s rows, for columns of states. A value's step may have numbers of its own."""
        own = self.steering_numbers if for_value is None else dict(for_value)

        def look(span: slice, _: int = 0) -> Array:
            given = x[:, span], None if u is None else u[:, span]
            (_share, k, numbers), *others = self.ends_from(t)
            found = self.lookahead(k)(*given, own | numbers)
            for weight, k, numbers in others * (for_value is not None):
                other = self.lookahead(k)(*given, own | numbers)[-1]
                are_finite = np.maximum(other, found[-1]) < np.inf
                found[-1] += weight * np.where(are_finite, other - found[-1], 0)
            return found

        if x.shape[1] <= _AT_ONCE:
            return look(slice(None))
        look(slice(1))  # This builds the table before the threads need it.
        with contextlib.closing(Team(cores(self.grid.ranks))) as team:
            return np.hstack(team.map(look, spans(0, x.shape[1], _AT_ONCE)))

    def _best_jumps(self, x: Array, t: float) -> tuple[Jumped, Array]:
        """A landing is priced by a step from there, unless the nodes round it jump again."""

        def value(y: Array) -> Array:
            again = Law.marked(self, "jumps", y, t)
            return np.where(again, Law.value(self, y, t), self._going_on(y, t))

        best, worth = self.jumper.best(x, t, value)
        is_over = self.outline.horizon is not None and t >= self.outline.horizon
        return best, np.where(is_over, np.inf, worth)

    def chosen_jumps(self, x: Array, t: float) -> Jumped:
        found, (best, worth) = Jumped.none(x), self._best_jumps(x, t)
        is_better = worth + AT_THE_PRICE * np.abs(worth) < self._going_on(x, t)
        found.put(is_better, best.among(is_better))
        return found

    def _or_jumping(self, x: Array, t: float, going_on: Array) -> Array:
        if self.outline.may_jump and (is_within := ~np.isnan(going_on)).any():
            y = self.grid.wrap(x[:, is_within])
            is_clear = ~inside(f, y, t) if (f := self._scheme.functions.excuse) else True
            if (target := self._scheme.functions.target) is not None:
                is_clear = is_clear & ~inside(target, y, t)
            worth = np.where(is_clear, self._best_jumps(y, t)[1], np.inf)
            going_on[is_within] = np.minimum(going_on[is_within], worth)
        return going_on

    def _values(self, x: Array, t: float) -> Array:
        return self._or_jumping(x, t, self._going_on(x, t))

    def _going_on(self, x: Array, t: float) -> Array:
        """The value of one of Bellman's steps; NaN outside the grid."""
        grid = self.grid
        is_within = (
            (grid.lower - _ON_NODE * grid.spacing <= x.T)
            & (grid.upper + _ON_NODE * grid.spacing >= x.T)
            | grid.periodic & np.isfinite(x.T)
        ).all(axis=1)
        found = np.full(x.shape[1], np.nan)
        with np.errstate(invalid="ignore"):
            found[is_within] = self._looked(x[:, is_within], t, for_value={})[-1]
        return found

    def marked(self, name: str, x: Any, t: Any = 0.0) -> Any:
        """Whether to stop is told by one more step, at the state itself."""
        if name != "stops":
            return super().marked(name, x, t)
        rows, shape = self.rows(x)
        time = self.time(t)
        price = self._scheme.functions.stopping_cost
        assert price is not None
        y = self.grid.nearest_inside(rows.T)
        (paid,) = price.given(y, t=self.ends_from(time)[0][2].get("time", time))
        going_on = self._or_jumping(y, time, self._looked(y, time, None, {"may_stop": 0})[-1])
        found = going_on > paid + AT_THE_PRICE * np.abs(paid)
        return found.reshape(shape) if shape else found[0].item()

    def with_marks(self) -> "LookaheadLaw":
        """The same, with its jumps and its stops marked at the nodes."""
        return self._with_jumps()._with_stops()

    def _with_jumps(self) -> "LookaheadLaw":
        if not self.outline.may_jump:
            return self
        marks = np.zeros(self.data.values.shape, np.uint8)
        for k, values in enumerate(self.data.values[: max(len(marks) - 1, 1)]):
            nodal = self._scheme.using({"time": self.data.times[k]}).jumps_now
            assert nodal is not None
            best = best_choosable(nodal, nodal.landings(values, True), values)
            slack = _AT_ITS_WORTH * np.abs(best.cost) + AT_THE_PRICE * np.abs(values)
            marks[k] = (best.worth(values) <= values + slack) & (slack < np.inf)
        return replace(self, data=replace(self.data, marks={"jumps": read_only(marks)}))

    def _with_stops(self) -> "LookaheadLaw":
        if self.functions is None or (price := self.functions.stopping_cost) is None:
            return self
        stops, x = np.zeros(self.data.values.shape, np.uint8), self.grid.mesh()
        for row, values, t in zip(stops, self.data.values, self.data.times.tolist(), strict=True):
            prices = np.broadcast_to(price.given(x, t=t)[0], self.grid.shape).ravel()
            nodes = np.flatnonzero(np.isclose(values, prices, AT_THE_PRICE, 0))
            row[nodes] = self.marked("stops", self.grid.positions(nodes), t)
        return replace(
            self, data=replace(self.data, marks={**self.data.marks, "stops": read_only(stops)})
        )

    def value(self, x: Any, t: Any = 0.0) -> Any:
        """At a node it is the solver's own, which differs from the law's only by the tolerance."""
        (rows, shape), time, grid = self.rows(x), self.time(t), self.grid
        with np.errstate(invalid="ignore"):
            cells = grid.cells(grid.wrap(rows.T))
            is_node = (np.abs(cells - np.rint(cells)) < _ON_NODE).all(axis=0) & (time == 0)
        found = np.empty(len(rows))
        found[is_node] = self.data.values_at(rows[is_node], 0.0) if is_node.any() else 0.0
        found[~is_node] = self._values(rows[~is_node].T, time)
        return found.reshape(shape) if shape else found[0].item()

    def gradient(self, x: Any, t: Any) -> Array:
        """By differences, which are one-sided beside an edge or an infinite value."""
        (rows, shape), time, d = self.rows(x), self.time(t), self.grid.dimension
        steps = _DIFFERENCE * self.grid.widths(rows.T)
        offsets = np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])[:, :, None] * steps[:, None]
        here, *sides = np.split(
            self._values((rows.T[:, None] + offsets).reshape(d, -1), time).reshape(2 * d + 1, -1),
            [1, 1 + d],
        )
        with np.errstate(invalid="ignore"):
            slopes = np.array([sides[0] - here, here - sides[1]]) / steps
        is_known = np.isfinite(slopes)
        found = np.where(is_known, slopes, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        return np.where(np.isfinite(here), found, np.nan).reshape(d, *shape)

    def control(self, x: Any, t: Any = 0.0) -> Array:
        rows, shape = self.rows(x)
        if not np.isfinite(rows).all():
            raise ProblemError("The state holds NaN or infinity, so it has no control.")
        return self.steering(0)(rows.T, self.time(t)).reshape(len(self.outline.controls), *shape)

    def steering(self, capacity: int) -> Callable[[Array, float], Array]:
        return lambda x, t: self.playing(capacity)(x, t)[: len(self.outline.controls)]

    def playing(self, capacity: int) -> Callable[[Array, float], Array]:
        return lambda x, t: self._looked(x, t)[:-1]

    def opposing(self, capacity: int) -> Callable[[Array, float, Array], Array]:
        if self.outline.disturbances is None:
            return lambda x, t, u: x[:0]
        return lambda x, t, u: self._looked(x, t, u)[len(u) : -1]

    def _worst(self, rows: Array, time: float, u: Array) -> Array:
        return self.opposing(0)(rows.T, time, u)

    def motion(self, rows: Array, time: float) -> Array:
        dynamics, m = self._scheme.functions.dynamics, len(self.outline.controls)
        inputs = self.playing(0)(rows.T, time)
        x = self.grid.nearest_inside(rows.T)
        flow = dynamics.unchecked(dynamics.groups(x, inputs[:m], inputs[m:], t=time))
        return np.vstack([inputs[:m], np.nan_to_num(np.broadcast_arrays(*flow, x[0])[:-1])])
