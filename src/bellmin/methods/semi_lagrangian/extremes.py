"""What the controls can do at a state, whatever follows: the cost's range, and the constraint."""

import functools
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import greater, where
from bellmin.compiler.devices import on_host
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.node import Node
from bellmin.grid.formulas import numbers_of_grid
from bellmin.grid.grid import Grid
from bellmin.methods.semi_lagrangian.chance import Draw
from bellmin.methods.semi_lagrangian.scheme import SOLVING, Effort, Scheme
from bellmin.methods.semi_lagrangian.system import System
from bellmin.minimizers.lattice.search import ALLOWED, Trial, lattice_of, played
from bellmin.model.arrays import Array

# The least cost is sought so hard at a few states, and at the nodes of a grid of up to so many.
_PRECISELY, _CAREFULLY, _FEW = Effort((17, 7, 3), 24), Effort((7, 3), 8), 200_000
_SAMPLED = (7, 3)  # For one control and for more, so many points an axis give the greatest cost.
INFINITE_COST, UNDEFINED = 1.0, 2.0


class Costs(NamedTuple):
    """At each node, on the host. With shocks, the least is that of the mean."""

    least: Array
    greatest: Array  # of a sample of the controls
    faults: Array  # 0, or the worst that an allowed control of that sample meets


def sampled_controls(scheme: Scheme) -> Array:
    """As rows."""
    controls = scheme.functions.problem.controls
    return lattice_of(controls, _SAMPLED[len(controls) > 1])


def _at_once(node: Node, system: System, x: list[Any], inputs: list[Any]) -> Trial:
    """Its value is the mean cost, and its `more` is the sum of the motion's other components."""

    def add(total: Trial, draw: Draw) -> Trial:
        at = [*x, *inputs, *draw.shocks, node.number("time")]
        *motion, cost = system.motion.traced(node, at, "motion")
        limits = map(greater, total.limits, system.limits_at(node, at))
        mean = total.value + draw.probability * cost
        return Trial(0.0, 0.0, mean, total.more + sum(motion), [*limits])

    return system.chance.folded(node, x, Trial(0.0, 0.0, 0.0, 0.0, system.no_limits), add)


@functools.lru_cache(64)
def _costs_kernel(system: System) -> Kernel:
    def formula(node: Node) -> None:
        x, m = system.axes.of_node(node)[0], len(system.controls.corners)
        # A control that is held was allowed at the period's start, and need not be so here.
        counted = slice(0 if system.has_period and not system.is_staged else None)

        def cost(inputs: list[Any]) -> Trial:
            found = _at_once(node, system, x, inputs)
            value = where(abs(found.value) < np.inf, found.value, np.inf)
            return Trial(0.0, 0.0, value, (), found.limits[counted])

        def sample(k: Any, state: Any) -> Any:
            u = [node.entry("sampled", k * m + j) for j in range(m)]
            d = [node.item("idle", j) for j in range(system.replies)]
            found = _at_once(node, system, x, [*u, *d])
            is_defined = (abs(found.more) < np.inf) & (found.value > -np.inf)
            fault = where(is_defined, where(found.value < np.inf, 0.0, INFINITE_COST), UNDEFINED)
            highest = greater(state[0], where(fault > 0, np.inf, found.value))
            return highest, greater(state[1], where(found.is_allowed, fault, 0.0))

        like = Trial(0.0, 0.0, 0.0, (), system.no_limits[counted])
        best = played(node, system.controls, system.opponent, cost, like).trial
        others = node.repeat(node.number("sampled_count"), (-np.inf, 0.0), sample)
        node.write_rows("out", [where(best.is_allowed, best.value, np.inf), *others])

    return Kernel(formula, 1, quick=True)


def _numbers(scheme: Scheme, effort: Effort) -> Scheme:
    sampled, opposed = sampled_controls(scheme), scheme.functions.problem.disturbances
    given = {"sampled": np.ascontiguousarray(sampled).ravel(), "sampled_count": len(sampled)}
    return scheme.trying(effort).using(given | {"idle": opposed.idle if opposed else np.zeros(1)})


def costs_of(scheme: Scheme) -> Costs:
    out = scheme.new(len(Costs._fields), dtype=float)
    effort = _CAREFULLY if scheme.grid.size <= _FEW else SOLVING
    _numbers(scheme, effort).run(_costs_kernel(scheme.system), {"out": out})
    return Costs(*on_host(out))


def least_costs_on(scheme: Scheme, mesh: list[Array]) -> Array:
    """At the combinations of three coordinates an axis."""
    small = Grid(scheme.grid.states, [3] * len(mesh))
    given = numbers_of_grid(small) | {("nodes", i): x.ravel() for i, x in enumerate(mesh)}
    given["out"] = out = np.empty((len(Costs._fields), small.size))
    _costs_kernel(scheme.system)(
        Domain((small.size,)), {**_numbers(scheme, _PRECISELY).given, **given}
    )
    return out[0].reshape(small.nodes)


@functools.lru_cache(64)
def _shortfall_kernel(system: System) -> Kernel:
    def formula(node: Node) -> None:
        x = system.axes.of_node(node)[0]

        def worst(inputs: list[Any]) -> Trial:
            limits = _at_once(node, system, x, inputs).limits
            return Trial(0.0, 0.0, functools.reduce(greater, limits))

        best = played(node, system.controls, system.opponent, worst, Trial(0.0, 0.0, 0.0))
        node.write("out", best.trial.value - ALLOWED)

    return Kernel(formula, 1, quick=True)


def shortfalls_of(scheme: Scheme) -> Array:
    """By how much each node's best control misses the constraint; at most 0 if it meets it."""
    out = scheme.new(dtype=float)
    scheme.run(_shortfall_kernel(scheme.system), {"out": out})
    return on_host(out)
