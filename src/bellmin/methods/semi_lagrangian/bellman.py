"""Bellman's equation over one long step.

    V(x) = min over u, max over d of { the cost of holding them for a time tau
                                       + exp(-discount tau) V(where that ends) }

An upwind chain interpolates, and so diffuses, at every cell that a path crosses. This scheme does
so once in several cells, and with a cubic. In return the input is held, which costs O(tau^2).

A path must keep clear of walls and obstacles, and end on the near side of the border of the finite
values. It stays within a window if any control lets it, and otherwise pays a toll for the distance
by which it leaves. Once a node's inputs are chosen, its value is

    paid + weight I[V](end),

so that policy evaluation needs only those three, and none of the user's functions.

With a period, tau is that period and the equation is the problem's own. Under chance the braces
hold a mean over the outcomes, whose steps are not stored but taken again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.node import Node
from bellmin.grid.formulas import Axes
from bellmin.grid.grid import WINDOW
from bellmin.methods.semi_lagrangian.chance import Draw
from bellmin.methods.semi_lagrangian.paths import FAR, MARGIN, Path, off_obstacle, taken
from bellmin.methods.semi_lagrangian.rests import near_rests
from bellmin.methods.semi_lagrangian.system import System
from bellmin.minimizers.lattice.search import Best, Start, Trial, played
from bellmin.scheme.records import Layout, Reading, read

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
    leaves: Any = 0.0  # under chance, the probability of ending beyond a window


def blank_step(system: System) -> Step:
    return Step([0.0] * len(system.axes.edges), 0.0, 0.0, [0.0] * system.replies)


def stored_rows(system: System, step: Step) -> list[Any]:
    """Under chance, the first three parts are means."""
    more = [step.leaves, *step.opposed] if system.chance.plays_a_part else []
    return [*step.end, step.paid, step.weight, *more]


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
    """Round a focus the step shrinks with the cells. A horizon or a period fixes it for all."""
    axes = form.system.axes
    widths = [axes.width(node, i, part) for i, part in enumerate(x) if axes.stretched[i]]
    if form.has_horizon or form.system.has_period or not widths:
        return node.number("step")
    return node.number("step") * lesser(functools.reduce(greater, widths), 1.0)


def ended(
    node: Node, form: Form, x: Sequence[Any], cells: Sequence[Any], path: Path
) -> tuple[list[Any], list[Any], Any, Any]:
    """Its last state, the same in cells, that time, and whether the run is then over."""
    y = [a + b for a, b in zip(x, path.moved, strict=True)]
    parts = enumerate(zip(x, cells, path.moved, strict=True))
    end = [form.system.axes.cells_after(node, i, *each) for i, each in parts]
    is_last = node.number("is_last") > 0 if form.has_horizon else np.False_
    return y, end, node.number("time") + path.lasted, (path.arrived > 0) | is_last


def violation_of(node: Node, form: Form, path: Path, y: list[Any], t: Any, ahead: Any) -> Any:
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


def beyond_windows(node: Node, axes: Axes, end: Sequence[Any]) -> tuple[Any, Any]:
    """The most cells by which a position is past an edge, and the share of a window in all."""
    beyond, outside = -FAR, 0.0
    for i, count in enumerate(axes.counts(node)):
        if axes.edges[i] == WINDOW:
            beyond = greater(beyond, past := greater(-end[i], end[i] - (count - 1)))
            outside += greater(past, 0.0) * (1 / (count - 1))
    return beyond, outside


def limits_of(
    node: Node, system: System, x: Sequence[Any], inputs: list[Any], path: Path, draw: Draw
) -> list[Any]:
    if system.constraint is None:
        return []
    lead = 0.0 if system.has_period else node.number("constrained_at")
    y = system.axes.on_grid(node, [a + lead * b for a, b in zip(x, path.moved, strict=True)])
    t = node.number("time") + lead * path.lasted
    return system.limits_at(node, [*(x if system.has_period else y), *inputs, *draw.shocks, t])


def drawn(
    node: Node, form: Form, x: Sequence[Any], cells: Sequence[Any], inputs: list[Any], draw: Draw
) -> Trial:
    """The step under one outcome. Its `beyond` is only that of the law's caution."""
    system, axes = form.system, form.system.axes
    path = taken(node, system, x, inputs, step_at(node, form, x), draw)
    y, end, t, is_over = ended(node, form, x, cells, path)
    past, outside = beyond_windows(node, axes, end)
    share, price = rests_at(node, form, y)
    if system.target is not None or form.has_horizon:
        terminal = system.at(node, "terminal_cost", y, t) - node.number("base")
        share, price = where(is_over, 1.0, share), where(is_over, terminal, price)
    paid = path.cost + path.fading * (price + node.number("toll") * outside)
    leaves = where(past > node.number("slack"), 1.0, 0.0) if system.chance.plays_a_part else 0.0
    step = Step(
        end, paid, path.fading * (1 - share), inputs[len(system.controls.corners) :], leaves
    )
    reading = read(node, axes, form.layout, end)
    ahead = where(reading.is_divided, 1.0, reading.margin) if form.layout.has_margin else -FAR
    value, beyond = continued(node, step, reading, must_arrive(form)), -FAR
    violation = violation_of(node, form, path, y, t, ahead)
    if form.layout.has_margin:
        # The law is wary of a border, where the values are extrapolated. It keeps off that of the
        # doomed states if it can, and overprices a step that ends beside an obstacle.
        caution, may_be_doomed = node.number("caution"), node.number("may_be_doomed") > 0
        beyond = where(~is_over & (caution > 0) & may_be_doomed, ahead + caution, beyond)
        if must_arrive(form) and not system.has_period:
            # So it does on arrival, since a sampled controller runs on a little past the target.
            on_arrival = 1 - off_obstacle(node, system, y, t) * (1 / _OVERRUN)
            nearness = clipped(where(is_over, on_arrival, ahead + 1), 0.0, 1.0)
            is_wary = (caution > 0) & ~may_be_doomed
            value += where(is_wary, 2 * caution * nearness * abs(path.cost), 0.0)
    return _or_worst(
        Trial(violation, beyond, value, step, limits_of(node, system, x, inputs, path, draw))
    )


def _joined(total: Trial, trial: Trial, probability: Any) -> Trial:
    """The worst of what must hold, and the mean of the rest."""

    def mean(so_far: Any, own: Any) -> Any:
        return so_far + probability * own

    old, new = total.more, trial.more
    more: Any = ()
    if new:
        sums = mean(old.paid, new.paid), mean(old.weight, new.weight)
        more = Step(
            [*map(mean, old.end, new.end)], *sums, new.opposed, mean(old.leaves, new.leaves)
        )
    return Trial(
        greater(total.violation, trial.violation),
        greater(total.beyond, trial.beyond),
        mean(total.value, trial.value),
        more,
        [*map(greater, total.limits, trial.limits)],
    )


def over_outcomes(
    node: Node, system: System, x: Sequence[Any], one: Callable[[Draw], Trial], more: Any
) -> Trial:
    if not system.chance.plays_a_part:
        return one(Draw(1.0, [], {}))
    first = Trial(-FAR, -FAR, 0.0, more, system.no_limits)
    return system.chance.folded(
        node, x, first, lambda total, draw: _joined(total, one(draw), draw.probability)
    )


def _priced(
    node: Node, form: Form, x: Sequence[Any], cells: Sequence[Any], inputs: list[Any]
) -> Trial:
    """Under chance, the mean of the ends keeps to the windows, and each end pays its own toll."""
    system, one = form.system, functools.partial(drawn, node, form, x, cells, inputs)
    trial = over_outcomes(node, system, x, one, blank_step(system))
    beyond = greater(beyond_windows(node, system.axes, trial.more.end)[0], trial.beyond)
    # An opponent would otherwise push the state out at any cost to itself.
    return trial._replace(beyond=(-FAR if system.opponent else beyond) - node.number("slack"))


def must_arrive(form: Form) -> bool:
    return form.system.target is not None and not form.has_horizon


def best_step(node: Node, form: Form, x: list[Any], cells: list[Any], start: Start = None) -> Best:
    system, objective = form.system, functools.partial(_priced, node, form, x, cells)
    like = Trial(0.0, 0.0, 0.0, blank_step(system), system.no_limits)
    return played(node, system.controls, system.opponent, objective, like, start)


def rests_at(node: Node, form: Form, x: Sequence[Any]) -> tuple[Any, Any]:
    """Their share in the value, and their part of it."""
    m = len(form.system.controls.corners)
    return (0.0, 0.0) if form.has_horizon else near_rests(node, form.system.axes, x, m)[:2]
