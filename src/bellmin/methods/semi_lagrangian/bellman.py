"""Bellman's equation over one long step, and the kernels that apply it.

    V(x) = min over u, max over d of { the cost of holding them for a time tau
                                       + exp(-discount tau) V(where that ends) }

An upwind chain interpolates, and so diffuses, at every cell that a path crosses. This scheme does
so once in several cells, and with a cubic. In return the input is held, which costs O(tau^2).

A path must keep clear of walls and obstacles, and end on the near side of the border of the finite
values. It stays within a window if any control lets it, and otherwise pays a toll for the distance
by which it leaves. Once a node's inputs are chosen, its value is

    paid + weight I[V](end),

so that policy evaluation needs only those three, and none of the user's functions.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.grid.grid import WINDOW
from bellmin.methods.semi_lagrangian.paths import FAR, MARGIN, Path, held, off_obstacle
from bellmin.methods.semi_lagrangian.reading import Layout, Reading, read
from bellmin.methods.semi_lagrangian.rests import near_rests
from bellmin.methods.semi_lagrangian.search import WIDEST, Best, Trial, best_of, chosen
from bellmin.methods.semi_lagrangian.system import Axes, System

_UNCHANGED = 1e-3  # A margin that rises by fewer cells is not worth a search.
_OVERRUN = 0.25  # The law would rather arrive so many cells clear of an obstacle.


class Form(NamedTuple):
    """All that a kernel is compiled for."""

    system: System
    layout: Layout
    has_horizon: bool
    single: bool


class Step(NamedTuple):
    end: list[Any]  # in cells
    paid: Any
    weight: Any
    opposed: list[Any]  # the worst disturbance


def continued(node: Node, step: Step, reading: Reading, must_arrive: bool) -> Any:
    """A step's value.

    A cubic may dip below all its corners. Beside a jump of the value, a path would then gain a
    little in every step, or even sustain itself with no way to the target. So with one, it may not
    dip.
    """
    least = node.number("floor")
    if must_arrive:
        least = where(reading.lowest < np.inf, greater(least, reading.lowest), least)
    return step.paid + step.weight * greater(reading.value, least)


def step_at(node: Node, form: Form, x: Sequence[Any]) -> Any:
    """Round a focus the step shrinks with the cells. With a horizon, all states take the same."""
    axes = form.system.axes
    widths = [axes.width(node, i, part) for i, part in enumerate(x) if axes.stretched[i]]
    if form.has_horizon or not widths:
        return node.number("step")
    return node.number("step") * lesser(functools.reduce(greater, widths), 1.0)


def _ended(
    node: Node, form: Form, x: Sequence[Any], cells: Sequence[Any], path: Path
) -> tuple[list[Any], list[Any], Any, Any]:
    """Its last state, the same in cells, that time, and whether the run is then over."""
    y = [a + b for a, b in zip(x, path.moved, strict=True)]
    parts = enumerate(zip(x, cells, path.moved, strict=True))
    end = [form.system.axes.cells_after(node, i, *each) for i, each in parts]
    is_last = node.number("is_last") > 0 if form.has_horizon else np.False_
    return y, end, node.number("time") + path.lasted, (path.arrived > 0) | is_last


def _violation(node: Node, form: Form, path: Path, y: list[Any], t: Any, ahead: Any) -> Any:
    """`ahead` is the margin at its end."""
    if form.has_horizon:
        missed: Any = -FAR
        if form.system.terminal_set is not None:
            missed = form.system.at(node, "terminal_set", y, t) * node.number("per_terminal_set")
        ahead = where(node.number("is_last") > 0, missed + MARGIN, ahead)
    return greater(-path.clearance, where(path.arrived > 0, -FAR, ahead))


def _or_worst(trial: Trial) -> Trial:
    """A path along which a function is undefined is no choice."""
    is_defined = (abs(trial.value) < np.inf) & (abs(trial.violation) < np.inf)
    violation, value = (where(is_defined, each, np.inf) for each in (trial.violation, trial.value))
    return trial._replace(violation=violation, value=value)


def _priced(
    node: Node, form: Form, x: Sequence[Any], cells: Sequence[Any], inputs: list[Any]
) -> Trial:
    system, axes = form.system, form.system.axes
    path = held(node, system, x, inputs, step_at(node, form, x))
    y, end, t, is_over = _ended(node, form, x, cells, path)
    beyond, outside = -FAR, 0.0
    for i, count in enumerate(axes.counts(node)):
        if axes.edges[i] == WINDOW:
            beyond = greater(beyond, past := greater(-end[i], end[i] - (count - 1)))
            outside += greater(past, 0.0) * (1 / (count - 1))
    share, price = _rests_at(node, form, y)
    if system.target is not None or form.has_horizon:
        terminal = system.at(node, "terminal_cost", y, t) - node.number("base")
        share, price = where(is_over, 1.0, share), where(is_over, terminal, price)
    paid = path.cost + path.fading * (price + node.number("toll") * outside)
    step = Step(end, paid, path.fading * (1 - share), inputs[len(system.controls.corners) :])
    reading = read(node, axes, form.layout, end)
    ahead = where(reading.is_divided, 1.0, reading.margin) if form.layout.has_margin else -FAR
    value = continued(node, step, reading, must_arrive(form))
    violation = _violation(node, form, path, y, t, ahead)
    if form.layout.has_margin:
        # The law is wary of a border, where the values are extrapolated. It keeps off that of the
        # doomed states if it can, and overprices a step that ends beside an obstacle.
        caution, may_be_doomed = node.number("caution"), node.number("may_be_doomed") > 0
        is_wary = ~is_over & (caution > 0)
        beyond = where(is_wary & may_be_doomed, greater(beyond, ahead + caution), beyond)
        if must_arrive(form):
            # So it does on arrival, since a sampled controller runs on a little past the target.
            on_arrival = 1 - off_obstacle(node, system, y, t) * (1 / _OVERRUN)
            nearness = clipped(where(is_over, on_arrival, ahead + 1), 0.0, 1.0)
            is_wary = (caution > 0) & ~may_be_doomed
            value += where(is_wary, 2 * caution * nearness * abs(path.cost), 0.0)
    if system.opponent is not None:  # It would otherwise push the state out at any cost to itself.
        beyond = -FAR
    return _or_worst(Trial(violation, beyond - node.number("slack"), value, step))


def must_arrive(form: Form) -> bool:
    return form.system.target is not None and not form.has_horizon


def _played(node: Node, system: System, objective: Any, like: Any, start: Any = None) -> Best:
    """The best control, against the worst reply to it."""
    if system.opponent is None:
        return best_of(node, system.controls, objective, like, start)
    opponent = system.opponent

    def against(u: list[Any]) -> Trial:
        return best_of(node, opponent, lambda d: objective([*u, *d]), like, sign=-1).trial

    return best_of(node, system.controls, against, like, start)


def _best_step(node: Node, form: Form, x: list[Any], cells: list[Any], start: Any = None) -> Best:
    opponent = form.system.opponent
    like = Step([0.0] * len(x), 0.0, 0.0, [0.0] * len(opponent.corners if opponent else ()))
    return _played(node, form.system, functools.partial(_priced, node, form, x, cells), like, start)


def _bounded(node: Node, value: Any, has_upper: bool) -> Any:
    """A node that is not free has no value of its own."""
    value = clipped(value, node.number("floor"), node.number("ceiling"))
    value = lesser(value, node.read("upper") - node.number("base")) if has_upper else value
    return where(node.read("free", bool), value, np.inf)


def _last_choice(node: Node, system: System) -> tuple[list[Any], Any]:
    """Its reach is widened, since the values have moved meanwhile."""
    *u, reach = (node.read("choices", row=j) for j in range(len(system.controls.corners) + 1))
    return u, lesser(4 * reach, WIDEST)


def _stored_step(node: Node, axes: Axes) -> Step:
    *end, paid, weight = node.locals("steps", len(axes.edges) + 2)
    return Step(end, paid, weight, [])


def _rests_at(node: Node, form: Form, x: Sequence[Any]) -> tuple[Any, Any]:
    """Their share in the value, and their part of it."""
    m = len(form.system.controls.corners)
    return (0.0, 0.0) if form.has_horizon else near_rests(node, form.system.axes, x, m)[:2]


@functools.lru_cache(64)
def improvement_kernel(form: Form) -> Kernel:
    """From each node's last choice, find its best. It writes that, its step, and its value."""

    def formula(node: Node) -> None:
        (x, cells), has_upper = (
            form.system.axes.of_node(node),
            form.system.stopping_cost is not None,
        )
        u, reach = _last_choice(node, form.system)
        best, (share, price) = (
            _best_step(node, form, x, cells, (u, reach)),
            _rests_at(node, form, x),
        )
        trial, step = best.trial, best.trial.more
        # A state that cannot go on must stop, if it may. Otherwise it takes the least violation.
        is_stuck = (trial.value == np.inf) | ((trial.violation > 2 * MARGIN) & has_upper)
        blended = [price + (1 - share) * each for each in (trial.value, step.paid)]
        value, paid, weight = chosen(
            is_stuck, [np.inf, np.inf, 0.0], [*blended, (1 - share) * step.weight]
        )
        found = [*best.inputs, best.reach], [*step.end, paid, weight], value
        idle = [*u, reach], [*cells, 0.0, 0.0], 0.0
        choices, steps, value = node.seldom(node.read("free", bool), found, idle)
        node.write_rows("chosen", choices)
        node.write_rows("steps", steps, local=True)
        node.write("out", _bounded(node, value, has_upper))

    return Kernel(formula, 1, single=form.single, quick=True)


@functools.lru_cache(64)
def evaluation_kernel(
    axes: Axes, layout: Layout, arrives: bool, has_upper: bool, single: bool
) -> Kernel:
    """One sweep along the stored steps."""

    def formula(node: Node) -> None:
        step = _stored_step(node, axes)
        found = continued(node, step, read(node, axes, layout, step.end), arrives)
        node.write(
            "out", _bounded(node, node.seldom(node.read("free", bool), found, 0.0), has_upper)
        )

    return Kernel(formula, 1, single=single)


@functools.lru_cache(64)
def carrying_kernel(axes: Axes, layout: Layout, single: bool) -> Kernel:
    """The same for any other quantity, of which each node that goes on adds its `own` part."""

    def formula(node: Node) -> None:
        step = _stored_step(node, axes)
        ahead = step.weight * read(node, axes, layout, step.end).value
        found = node.read("own") + node.seldom(node.read("goes_on", bool), ahead, 0.0)
        node.write("out", _bounded(node, found, False))

    return Kernel(formula, 1, single=single)


@functools.lru_cache(64)
def residual_kernel(form: Form) -> Kernel:
    """What interpolation adds at the end of each node's path, over Bellman's own step there."""

    def formula(node: Node) -> None:
        axes, step = form.system.axes, _stored_step(node, form.system.axes)
        x = axes.on_grid(node, [axes.state(node, i, each) for i, each in enumerate(step.end)])
        cells = [axes.cells(node, i, part) for i, part in enumerate(x)]
        trial = _best_step(node, form, x, cells, _last_choice(node, form.system)).trial
        truly = clipped(trial.value, node.number("floor"), node.number("ceiling"))
        if form.system.stopping_cost is not None:
            truly = lesser(
                truly, form.system.at(node, "stopping_cost", x, 0.0) - node.number("base")
            )
        found = node.read("values") - step.paid - step.weight * truly
        found = where(abs(found) < np.inf, found, 0.0)
        node.write("out", node.seldom(node.read("goes_on", bool) & (step.weight > 0), found, 0.0))

    return Kernel(formula, 1, single=form.single, quick=True)


@functools.lru_cache(64)
def margin_kernel(form: Form) -> Kernel:
    """One step of the least violation that the best play must meet. See `doomed`."""

    def formula(node: Node) -> None:
        (x, cells), system, cap = form.system.axes.of_node(node), form.system, node.number("cap")

        def objective(inputs: list[Any]) -> Trial:
            path = held(node, system, x, inputs, step_at(node, form, x))
            y, end, t, _ = _ended(node, form, x, cells, path)
            found = _violation(
                node, form, path, y, t, read(node, system.axes, form.layout, end).value
            )
            return Trial(0.0, 0.0, where((found < cap) & (abs(sum(end)) < np.inf), found, cap))

        least, (u, _) = node.read("least"), _last_choice(node, system)
        is_open = node.read("free", bool) & (least < cap)
        same = system._replace(controls=system.controls._replace(name="held"))
        found = _played(node, same, objective, (), (u, WIDEST)).trial.value
        best = _played(node, system, objective, (), (u, WIDEST))
        # At most nodes the last control is still good enough, and no search is needed.
        found = node.seldom(is_open, found, -cap)
        found, u = node.seldom(
            found > least + _UNCHANGED, (best.trial.value, best.inputs), (found, u)
        )
        node.write_rows("chosen", [*u, WIDEST])
        node.write("out", clipped(greater(found, least), -cap, cap))

    return Kernel(formula, 1, single=form.single, quick=True)


def steering(form: Form, node: Node) -> None:
    """The law at any states, below which are rows of a control to start from.

    It writes rows of the control, the worst reply to it, and the value.
    """
    system, d, t = form.system, len(form.system.axes.edges), node.number("time")
    rows = [node.read("states", row=i) for i in range(d + len(system.controls.corners))]
    x = system.axes.on_grid(node, rows[:d])
    cells = [system.axes.cells(node, i, part) for i, part in enumerate(x)]
    u, trial, _ = _best_step(node, form, x, cells, (rows[d:], WIDEST))
    value = clipped(trial.value, node.number("floor"), node.number("ceiling"))
    value = where(trial.violation > 2 * MARGIN, np.inf, value)
    if not form.has_horizon:
        share, price, steers, regulated = near_rests(node, system.axes, x, len(u))
        u = [(1 - steers) * own + other for own, other in zip(u, regulated, strict=True)]
        bounds = [node.item(("controls", "bounds"), k) for k in range(2 * len(u))]
        u = [clipped(each, *bounds[j :: len(u)]) for j, each in enumerate(u)]
        value = price + where(share < 1, (1 - share) * value, 0.0)
    value += node.number("base")
    if system.stopping_cost is not None:
        value = lesser(value, system.at(node, "stopping_cost", x, t))
    if system.target is not None:
        is_there = system.at(node, "target", x, t) <= 0
        value = where(is_there, system.at(node, "terminal_cost", x, t), value)
    value = where(off_obstacle(node, system, x, t) <= -MARGIN, np.inf, value)
    node.write_rows("out", [*u, *trial.more.opposed, value])


@functools.lru_cache(64)
def steering_kernel(form: Form) -> Kernel:
    return Kernel(functools.partial(steering, form), 1, quick=True)
