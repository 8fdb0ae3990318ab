"""What the kinds of problem share: the scheme on a grid, and the parts of an outcome."""

from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.costs import Least, least_of
from bellmin.formulations.placing import (
    boolean_regions,
    check_target,
    cut_cells,
    paid_within,
    small_targets,
)
from bellmin.formulations.task import Feasible, Finding, GridTooCoarse, Task
from bellmin.grid.grid import WALLS, Grid
from bellmin.methods.semi_lagrangian.border import Regions, regions_of
from bellmin.methods.semi_lagrangian.extremes import (
    INFINITE_COST,
    UNDEFINED,
    costs_of,
    least_costs_on,
    sampled_controls,
    shortfalls_of,
)
from bellmin.methods.semi_lagrangian.policy import AT_THE_PRICE, Policy
from bellmin.methods.semi_lagrangian.scheme import STAND_IN, Scheme, Tuning
from bellmin.methods.semi_lagrangian.tuning import check_density, scales_of_regions, tuning_for
from bellmin.minimizers.lattice.search import lattice_of
from bellmin.model.arrays import Array
from bellmin.model.controls import combinations, extreme_controls
from bellmin.model.linear_limits import NO_CONTROL
from bellmin.model.user_function import general_points

_PROBES = 200  # A system is tried at so many states, to see if it can always stand still.
_CHECKED = 20_000  # So many points at which a function seems undefined are looked into.
_ON_A_BOUND = 1e-6  # Single precision leaves a control within this share of its range of a bound.


class Posed(NamedTuple):
    scheme: Scheme  # not yet tuned
    regions: Regions  # at time 0
    density: float  # see `check_density`
    points: Array  # as in `Outcome`
    paid: tuple[float, float]  # the least and the greatest that ending the run can cost
    costs: Array  # each node's least running cost; inf where it is blocked
    dearest: float  # the greatest running cost
    findings: tuple[Finding, ...]

    def regions_at(self, t: float) -> Regions:
        functions = self.scheme.functions
        if not (t and (functions.has_moving_regions or functions.terminal_cost.is_timed)):
            return self.regions
        return regions_of(self.scheme.using({"time": t}))

    @property
    def least_cost(self) -> Least:
        """Also between the nodes."""
        rate = _rate_of_cost(self.scheme)
        return least_of(
            self.scheme.grid, self.costs, lambda x: rate * least_costs_on(self.scheme, x)
        )


def _rate_of_cost(scheme: Scheme) -> float:
    """The running cost that comes to as much over a period as 1 does at its start."""
    problem = scheme.functions.problem
    if problem.period is None or not scheme.system.is_staged:
        return 1.0
    return (
        problem.discount / (1 - scheme.given["factor"]) if problem.discount else 1 / problem.period
    )


def _check_functions(scheme: Scheme, faults: Array) -> None:
    """The kernels take what is undefined for no choice. The functions say if that is an error."""
    controls = sampled_controls(scheme).T
    for fault in (UNDEFINED, INFINITE_COST):
        if len(nodes := np.flatnonzero(faults == fault)):
            x = scheme.grid.positions(nodes[:: len(nodes) * controls.shape[1] // _CHECKED + 1])
            both = combinations([x, controls])
            scheme.functions.check_motion(both[: len(x)], both[len(x) :], 0.0)


def posed_on(task: Task, grid: Grid) -> Posed:
    functions, points = task.functions, np.zeros((grid.dimension, 0))
    cuts = cut_cells(functions, grid, 0.0)
    if task.problem.target is not None:
        points = small_targets(task, grid, cuts)
    # A transition must land in the target itself, so nothing stands in for a small one.
    is_exact = functions.transition or (functions.target and functions.target.is_timed)
    count, points = points.shape[1], points[:, : 0 if is_exact else None]
    scheme = Scheme.of(functions, grid, points.T, task.team, task.options.device)
    scheme = scheme.using(scales_of_regions(scheme))
    regions = regions_of(scheme)
    check_target(task, grid, count + grid.count(regions.reached), regions.blocked)
    at_points = np.broadcast_to(functions.terminal_cost(points)[0], points.shape[1])
    prices = regions.levels.get("stopping_cost", np.zeros(0))
    prices = np.append(at_points, prices[np.isfinite(prices)])
    least, most = paid_within(grid, cuts)
    costs, rate = costs_of(scheme), _rate_of_cost(scheme)
    _check_functions(scheme, np.where(regions.blocked, 0.0, costs.faults))
    if functions.constraint and costs.least.min() == np.inf and shortfalls_of(scheme).min() > 0:
        raise GridTooCoarse(NO_CONTROL)
    return Posed(
        scheme,
        regions,
        check_density(scheme, regions),
        np.vstack([points, at_points]).T.copy(),
        (prices.min(initial=least), prices.max(initial=most)),
        np.where(regions.blocked, np.inf, rate * costs.least),
        np.inf if task.problem.is_game else rate * float(costs.greatest.max()),
        boolean_regions(functions),
    )


def tuning_of(task: Task, posed: Posed, step: float) -> Tuning:
    found = tuning_for(posed.scheme, step, posed.density, task.scales)
    return found._replace(may_be_doomed=_may_be_doomed(task))


def _may_be_doomed(task: Task) -> bool:
    """Whether a state outside the obstacle might be unable to avoid failing."""
    functions, problem = task.functions, task.problem
    has_walls = any(axis.edge == "walls" for axis in problem.states.values())
    is_limited = functions.excuse or has_walls or functions.terminal_set or functions.constraint
    if task.has_escape or not is_limited:
        return False
    if functions.terminal_set or functions.is_timed or functions.constraint or problem.period:
        return True
    x, u = general_points(problem, _PROBES)[0], lattice_of(problem.controls, 3).T
    opposed = (
        [extreme_controls(problem.disturbances)[:, :, None, None]] if problem.disturbances else []
    )
    flow = functions.dynamics.unchecked(
        functions.dynamics.groups(x, u[:, :, None], *opposed, t=0.0)
    )
    moves = np.abs(np.broadcast_arrays(*flow, np.zeros((1, u.shape[1], _PROBES)))).max(axis=(0, 1))
    return bool((moves > 0).all(axis=0).any())


def controls_of(scheme: Scheme, policy: Policy) -> Array:
    """The nodal controls, with the bounds and the points that rounding has blurred."""
    controls = scheme.functions.problem.controls
    found = on_host(policy.choices)[:-1].astype(float)
    slack = _ON_A_BOUND * (controls.upper - controls.lower)
    for row, lo, hi, near in zip(found, controls.lower, controls.upper, slack, strict=True):
        row[row < lo + near], row[row > hi - near] = lo, hi
    return np.hstack([controls.project(found[:, span]) for span in scheme.batches])


def true_values(scheme: Scheme, regions: Regions, values: Array) -> Array:
    """On the host and from 0, with the terminal cost in the target."""
    found = on_host(values).astype(float) + scheme.given["base"]
    if "stopping_cost" in regions.levels:  # Where it is best to stop, the price is met exactly.
        price = regions.levels["stopping_cost"]
        is_met = (found < np.inf) & (
            on_host(values) >= (price - scheme.given["base"]) - AT_THE_PRICE * np.abs(price)
        )
        found[is_met] = price[is_met]
    return np.where(regions.reached, regions.levels["terminal_cost"], found)


def parts_of_outcome(posed: Posed, values: Array, margins: Array) -> dict[str, Any]:
    """`values` and `margins` have a row for each slice."""
    grid = posed.scheme.grid
    may_fail = margins.size or np.isinf(values).any()
    may_fail = may_fail or (WALLS in grid.edges and not posed.scheme.system.is_strict)
    # The margin is read as a chance of failure, which is in doubt within a cell of the border.
    risks = (0.5 + 0.5 * margins).clip(0, 1) if margins.size else np.isinf(values)
    if posed.scheme.system.is_strict and margins.size:  # A wall's own margin is 0, and is no doubt.
        risks *= [grid.grown(np.isinf(each)) for each in values]
    return {
        "scheme": posed.scheme,
        "values": values,
        "feasible": Feasible(np.isinf(values[0]), np.zeros(0)),
        "risks": risks[:, : None if may_fail else 0].astype(np.float32),
        "points": posed.points,
        "stand_in": (STAND_IN,) * grid.dimension * bool(len(posed.points)),
        "obstacle": posed.regions.blocked,
    }
