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

With a period, tau is that period and the equation is the problem's own. Under chance the braces
hold a mean over the outcomes, whose steps are not stored but taken again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.grid.grid import WINDOW
from bellmin.methods.semi_lagrangian.chance import Draw
from bellmin.methods.semi_lagrangian.paths import FAR, MARGIN, Path, off_obstacle, taken
from bellmin.methods.semi_lagrangian.reading import Layout, Reading, read
from bellmin.methods.semi_lagrangian.rests import near_rests
from bellmin.methods.semi_lagrangian.search import WIDEST, Best, Start, Trial, chosen, played
from bellmin.methods.semi_lagrangian.system import Axes, System

_UNCHANGED = 1e-3  # A margin that rises by fewer cells is not worth a search.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread more evenly than random numbers do.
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


def beyond_windows(node: Node, axes: Axes, end: Sequence[Any]) -> tuple[Any, Any]:
    """The most cells by which a position is past an edge, and the share of a window in all."""
    beyond, outside = -FAR, 0.0
    for i, count in enumerate(axes.counts(node)):
        if axes.edges[i] == WINDOW:
            beyond = greater(beyond, past := greater(-end[i], end[i] - (count - 1)))
            outside += greater(past, 0.0) * (1 / (count - 1))
    return beyond, outside


def _limits(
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
    y, end, t, is_over = _ended(node, form, x, cells, path)
    past, outside = beyond_windows(node, axes, end)
    share, price = _rests_at(node, form, y)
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
    violation = _violation(node, form, path, y, t, ahead)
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
        Trial(violation, beyond, value, step, _limits(node, system, x, inputs, path, draw))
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


def _over_outcomes(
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
    trial = _over_outcomes(node, system, x, one, blank_step(system))
    beyond = greater(beyond_windows(node, system.axes, trial.more.end)[0], trial.beyond)
    # An opponent would otherwise push the state out at any cost to itself.
    return trial._replace(beyond=(-FAR if system.opponent else beyond) - node.number("slack"))


def must_arrive(form: Form) -> bool:
    return form.system.target is not None and not form.has_horizon


def best_step(node: Node, form: Form, x: list[Any], cells: list[Any], start: Start = None) -> Best:
    system, objective = form.system, functools.partial(_priced, node, form, x, cells)
    like = Trial(0.0, 0.0, 0.0, blank_step(system), system.no_limits)
    return played(node, system.controls, system.opponent, objective, like, start)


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


def _rests_at(node: Node, form: Form, x: Sequence[Any]) -> tuple[Any, Any]:
    """Their share in the value, and their part of it."""
    m = len(form.system.controls.corners)
    return (0.0, 0.0) if form.has_horizon else near_rests(node, form.system.axes, x, m)[:2]


@functools.lru_cache(64)
def improvement_kernel(form: Form) -> Kernel:
    """From each node's last choice, find its best. It writes that, its step, and its value.

    A strict one reports whether any node has found no step that is safe and allowed.
    """

    def formula(node: Node) -> None:
        (x, cells), has_upper = (
            form.system.axes.of_node(node),
            form.system.stopping_cost is not None,
        )
        u, reach = _last_choice(node, form.system)
        best, (share, price) = (
            best_step(node, form, x, cells, (u, reach)),
            _rests_at(node, form, x),
        )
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
            y, end, t, _ = _ended(node, form, x, cells, path)
            found = _violation(
                node, form, path, y, t, read(node, system.axes, form.layout, end, True).value
            )
            found = where((found < cap) & (abs(sum(end)) < np.inf), found, cap)
            return Trial(found, 0.0, 0.0, (), _limits(node, system, x, inputs, path, draw))

        def objective(inputs: list[Any]) -> Trial:
            found = _over_outcomes(node, system, x, functools.partial(under, inputs), ())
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
