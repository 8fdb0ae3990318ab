"""The kernels that apply Bellman's step (see `bellman`) at the nodes, and at any other states."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.grid.formulas import Axes
from bellmin.methods.semi_lagrangian.bellman import (
    Form,
    Step,
    best_step,
    blank_step,
    continued,
    drawn,
    ended,
    limits_of,
    over_outcomes,
    rests_at,
    step_at,
    stored_rows,
    violation_of,
)
from bellmin.methods.semi_lagrangian.chance import Draw
from bellmin.methods.semi_lagrangian.paths import MARGIN, off_obstacle, taken
from bellmin.methods.semi_lagrangian.rests import near_rests
from bellmin.methods.semi_lagrangian.system import System
from bellmin.minimizers.lattice.search import WIDEST, Trial, chosen, played
from bellmin.scheme.records import Layout, read

_UNCHANGED = 1e-3  # A margin that rises by fewer cells is not worth a search.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread more evenly than random numbers do.


def _fails(trial: Trial) -> Any:
    return (trial.violation > 2 * MARGIN) | ~trial.is_allowed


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


@functools.lru_cache(64)
def improvement_kernel(form: Form) -> Kernel:
    """From each node's last choice, find its best. It writes that, its step, and its value.

    A strict one reports whether any node has found no step that is safe and allowed.
    """

    def formula(node: Node) -> None:
        x, cells = form.system.axes.of_node(node)
        has_upper = form.system.stopping_cost is not None
        u, reach = _last_choice(node, form.system)
        best = best_step(node, form, x, cells, (u, reach))
        share, price = rests_at(node, form, x)
        trial, step = best.trial, best.trial.more
        # A state that cannot go on must stop, if it may. Otherwise it takes the least violation.
        is_stuck = (trial.value == np.inf) | (_fails(trial) & has_upper)
        blended = [price + (1 - share) * each for each in (trial.value, step.paid)]
        value, paid, weight = chosen(
            is_stuck, [np.inf, np.inf, 0.0], [*blended, (1 - share) * step.weight]
        )
        rows = stored_rows(form.system, step._replace(paid=paid, weight=weight))
        still = stored_rows(form.system, blank_step(form.system)._replace(end=cells))
        found, idle = ([*best.inputs, best.reach], rows, value), ([*u, reach], still, 0.0)
        choices, steps, value = node.seldom(node.read("free", bool), found, idle)
        if form.system.is_strict:
            may_fail = (trial.violation > 0) | ~trial.is_allowed
            node.report(where(node.read("free", bool) & may_fail, 1.0, 0.0))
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


def _chosen_steps(node: Node, form: Form) -> tuple[list[Any], Callable[[Draw], Trial]]:
    """Under chance: the node's state, and the step that its choice takes under each outcome."""
    system, (x, cells) = form.system, form.system.axes.of_node(node)
    rows = len(stored_rows(system, blank_step(system)))
    opposed = node.locals("steps", rows)[rows - system.replies :]
    inputs = [*_last_choice(node, system)[0], *opposed]
    return x, functools.partial(drawn, node, form, x, cells, inputs)


@functools.lru_cache(64)
def averaging_kernel(form: Form) -> Kernel:
    """`carrying_kernel` under chance."""

    def formula(node: Node) -> None:
        x, one = _chosen_steps(node, form)

        def add(total: Any, draw: Draw) -> Any:
            step = one(draw).more
            ahead = read(node, form.system.axes, form.layout, step.end).value
            return total + draw.probability * step.weight * ahead

        mean = form.system.chance.folded(node, x, 0.0, add)
        found = node.read("own") + node.seldom(node.read("goes_on", bool), mean, 0.0)
        node.write("out", _bounded(node, found, False))

    return Kernel(formula, 1, single=form.single, quick=True)


def _sampled_step(node: Node, form: Form) -> Step:
    """Under chance: one outcome's, which differs from node to node as if drawn at random.

    Its `paid` makes up the node's value. Along the paths the draws average out, at the cost of one
    search a node and not one an outcome.
    """
    x, one = _chosen_steps(node, form)
    unit = node.index(0) * _GOLDEN - np.floor(node.index(0) * _GOLDEN)

    def add(state: Any, draw: Draw) -> Any:
        (before, kept), trial = state, one(draw)
        step = trial.more._replace(paid=node.read("values") - trial.value + trial.more.paid)
        return before + draw.probability, chosen(before <= unit, step, kept)

    return form.system.chance.folded(node, x, (0.0, blank_step(form.system)), add)[1]


@functools.lru_cache(64)
def residual_kernel(form: Form) -> Kernel:
    """What interpolation adds at the end of each node's path, over Bellman's own step there."""

    def formula(node: Node) -> None:
        axes, is_random = form.system.axes, form.system.chance.plays_a_part
        step = _sampled_step(node, form) if is_random else _stored_step(node, axes)
        x = axes.on_grid(node, [axes.state(node, i, each) for i, each in enumerate(step.end)])
        cells = [axes.cells(node, i, part) for i, part in enumerate(x)]
        trial = best_step(node, form, x, cells, _last_choice(node, form.system)).trial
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

        def under(inputs: list[Any], draw: Draw) -> Trial:
            path = taken(node, system, x, inputs, step_at(node, form, x), draw)
            y, end, t, _ = ended(node, form, x, cells, path)
            found = violation_of(
                node, form, path, y, t, read(node, system.axes, form.layout, end, True).value
            )
            found = where((found < cap) & (abs(sum(end)) < np.inf), found, cap)
            return Trial(found, 0.0, 0.0, (), limits_of(node, system, x, inputs, path, draw))

        def objective(inputs: list[Any]) -> Trial:
            found = over_outcomes(node, system, x, functools.partial(under, inputs), ())
            return Trial(0.0, 0.0, found.violation, (), found.limits)

        least, (u, _) = node.read("least"), _last_choice(node, system)
        is_open = node.read("free", bool) & (least < cap)
        last, best = (
            played(node, each, system.opponent, objective, like, (u, WIDEST))
            for like in [Trial(0.0, 0.0, 0.0, (), system.no_limits)]
            for each in (system.controls._replace(name="held"), system.controls)
        )
        found = where(last.trial.is_allowed, last.trial.value, cap)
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
    u, trial, _ = best_step(node, form, x, cells, (rows[d:], WIDEST))
    value = clipped(trial.value, node.number("floor"), node.number("ceiling"))
    value = where(_fails(trial), np.inf, value)
    if not form.has_horizon:
        share, price, steers, regulated = near_rests(node, system.axes, x, len(u))
        searched = u
        u = [(1 - steers) * own + other for own, other in zip(u, regulated, strict=True)]
        bounds = [node.item(("controls", "bounds"), k) for k in range(2 * len(u))]
        u = [clipped(each, *bounds[j :: len(u)]) for j, each in enumerate(u)]
        if system.constraint is not None and not system.has_period:
            limits = system.limits_at(node, [*x, *u, *trial.more.opposed, t])
            u = chosen(trial._replace(limits=limits).is_allowed, u, searched)
        value = price + where(share < 1, (1 - share) * value, 0.0)
    value += node.number("base")
    if system.has_period and form.has_horizon:
        is_met = (
            system.at(node, "terminal_set", x, node.number("horizon")) <= 0
            if system.terminal_set
            else np.True_
        )
        last = where(is_met, system.at(node, "terminal_cost", x, node.number("horizon")), np.inf)
        value = where(node.number("is_over") > 0, last, value)
    if system.stopping_cost is not None:
        price = system.at(node, "stopping_cost", x, t)
        value = where(node.number("may_stop") > 0, lesser(value, price), value)
    if system.target is not None:
        is_there = system.at(node, "target", x, t) <= 0
        value = where(is_there, system.at(node, "terminal_cost", x, t), value)
    value = where(off_obstacle(node, system, x, t) <= -MARGIN, np.inf, value)
    node.write_rows("out", [*u, *trial.more.opposed, value])


@functools.lru_cache(64)
def steering_kernel(form: Form) -> Kernel:
    return Kernel(functools.partial(steering, form), 1, quick=True)
