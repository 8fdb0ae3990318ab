"""Refuse a grid that cannot fit, before anything of its size is allocated.

The peak is the larger of two: building the tables, which holds them twice; and solving, which holds
them, the working arrays and any slices of time. The tables' shapes come from a sample of the nodes.
The other figures are bytes a node, fitted to what `benchmarks/memory.py` measures.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from bellmin._machine import bytes_available, shared_bytes
from bellmin.compiler.cuda_source import MOST_NODES
from bellmin.compiler.devices import free_on_gpu
from bellmin.formulations import reachability
from bellmin.formulations.long_steps.horizon import slices_kept
from bellmin.formulations.slices import even_intervals, stored_slices
from bellmin.formulations.task import Task
from bellmin.grid.grid import HALO, Grid
from bellmin.grid.ranks import ALONE, Ranks
from bellmin.linear.banded import MOST_VALUES
from bellmin.methods.coarse_to_fine import Nodes
from bellmin.model.arrays import Array
from bellmin.model.axes import discrete_axes
from bellmin.model.errors import ProblemError
from bellmin.scheme.game import Game
from bellmin.scheme.local_model import rows_of
from bellmin.scheme.sticking import mesh_beside
from bellmin.scheme.tables import compact, share

_CHECKED_FROM = 2**25  # A grid of fewer bytes is solved in less time than the check would take.
_SAMPLED = 2000  # The tables' shapes are found from about so many nodes.
# An axis of more nodes is not built for that, since it might itself fill the memory.
_LONGEST_AXIS = 10**6 + 1
# Every problem needs the first pair, and one with a target or a way to crash the second too. Each
# is a constant, and so much for each state.
_WORKING, _ENDINGS = (80, 15), (35, 15)
_ONE_STATE = 130  # With one state, the axis and the coarser grids are as large as a nodal array.
# Noise needs the first, and the second times the share that coarser levels hold.
_NOISE, _MULTIGRID = 50, 110
# A game needs this for each state and input, for last choices and rates that go both ways.
_A_GAME = 12
_A_LINK = 14
_LINKS_A_CORNER = 6  # A corner of a jump's landing takes as much as so many links.
# Fast marching needs the first, and more for a target and for an obstacle.
_MARCHING, _MARCHED_REGIONS = 48, (20, 40)
# Long steps sweep with so many arrays beside their tables and their policy. The host needs the
# first of the next, and the second too if there are regions.
_SWEPT, _LONG_STEPS, _LONG_STEP_REGIONS = 10, 50, 50
_HORIZON = 40  # A horizon keeps the error and the trust at several moments.
# Beside its slices and its errors, a `Reachability` needs the first; with no horizon, the next too.
_SETS, _UNSETTLED = 20, 16
_FEW = 9  # The layout of its tables is found on a grid of so many nodes an axis.
# On a GPU a horizon has three arrays of values, and those that say where its regions are.
_HORIZON_ON_GPU = 56
_POOLED = 1.25
# If a crash can be forced, its risk makes the slices about so many times as large.
_WITH_RISKS = 1.4


class TooLarge(ProblemError):
    pass


def _held_nodes(nodes: Nodes, ranks: int) -> int:
    return (nodes[0] if ranks == 1 else -(-nodes[0] // ranks) + 2 * HALO) * math.prod(nodes[1:])


def _random_parts(task: Task) -> float:
    """Links, a band's factors, and the terms' own arrays."""
    states, functions = task.problem.states, task.functions
    jumping = [axis.moves > 0 for axis in discrete_axes(states).values()]
    links, values = sum(each.sum(axis=1).max() for each in jumping), math.prod(map(len, jumping))
    links += len(states) * min(len(states) + 1, 6) * functions.is_correlated
    links += sum(2 ** len(jump.changed) for jump in functions.jumps) * _LINKS_A_CORNER
    is_banded = len(states) - len(jumping) == 1 < values <= MOST_VALUES
    band = (24 * values + _ONE_STATE / 2) * is_banded
    return float(_A_LINK * links + band + sum(term.BYTES_A_NODE for term in task.terms))


def _without_tables(task: Task, nodes: Nodes, ranks: int, noisy_axes: int) -> float:
    problem, is_timed = task.problem, task.functions.is_timed
    d, walls = len(nodes), any(axis.edge == "walls" for axis in problem.states.values())
    crashes = walls or problem.obstacle is not None
    each: float = _WORKING[0] + _WORKING[1] * d + _ONE_STATE * (d == 1)
    if crashes or problem.target is not None:
        each += _ENDINGS[0] + _ENDINGS[1] * d
    if noisy_axes and d > 1:
        each += _NOISE + _MULTIGRID / (2**noisy_axes - 1)
    each += _random_parts(task)
    each += _A_GAME * (d + 3) * problem.is_game
    if problem.horizon is None:
        return each * _held_nodes(nodes, ranks)
    # The error estimate keeps two coarser grids, and a variant of the finer of them.
    half, quarter = (tuple(count // k + 1 for count in nodes) for k in (2, 4))
    slices = sum(
        8
        * _held_nodes(grid, ranks)
        * min(
            stored_slices(grid, ranks, is_timed),
            (even_intervals(task, grid, final) + 4) * (1 + 3 * task.functions.has_moving_regions),
        )
        for grid, final in ((nodes, True), (half, False), (half, False), (quarter, False))
    )
    return (each + _HORIZON) * _held_nodes(nodes, ranks) + slices * (_WITH_RISKS if crashes else 1)


def _sampled_mesh(task: Task, nodes: Nodes) -> list[Array]:
    counts = [min(count, _LONGEST_AXIS) for count in nodes]
    grid = Grid(task.problem.states, counts, ALONE, task.options.focus)
    return _sampled(mesh_beside(grid, task.structure.sticking_points))


def _sampled(mesh: list[Array]) -> list[Array]:
    count = max(3, round(_SAMPLED ** (1 / len(mesh))))
    return [
        x.take(np.linspace(0, x.size - 1, min(count, x.size)).astype(int), axis)
        for axis, x in enumerate(mesh)
    ]


def _table_bytes(sampled: list[Array], nodes: Nodes, ranks: int) -> float:
    held = np.array([_held_nodes(nodes, ranks) // math.prod(nodes[1:]), *nodes[1:]], float)
    return sum(8 * held[np.array(row.shape) > 1].prod() for row in sampled if row.size > 1)


def bytes_needed(task: Task, nodes: Nodes, ranks: int = 1) -> int:
    """One process's peak, above what it holds before."""
    x, noise = _sampled_mesh(task, nodes), task.functions.noise
    rows, sigma = rows_of(task.structure, x, ALONE) or x, [] if noise is None else noise(x)
    size = functools.partial(_table_bytes, nodes=nodes, ranks=ranks)
    kept = size([*share(rows, ALONE)[1], *map(compact, sigma)]) * (1 + 2 / 2 ** len(nodes))
    working = _without_tables(task, nodes, ranks, sum(bool(np.any(s)) for s in sigma))
    return int(max(working + kept, (2 + 1 / 2 ** len(nodes)) * size(rows)))


def _surely_small(task: Task, nodes: Nodes) -> bool:
    controls, d = task.problem.controls, len(nodes)
    most_rows = (d + len(controls) + 1) * (len(getattr(controls, "points", controls.names)) + 1)
    most = _without_tables(task, nodes, 1, 1) + 16 * most_rows * math.prod(nodes)
    return most < _CHECKED_FROM


def check_memory(task: Task, nodes: Nodes, ranks: Ranks) -> int | None:
    """Returns the bytes that the grid needs, unless they are few."""
    if task.is_of_sets:
        return _check_set_memory(task, nodes, ranks)
    if task.options.device == "cuda":
        rows = rows_of(task.structure, _sampled_mesh(task, nodes), ALONE) or []
        _check_gpu(_HORIZON_ON_GPU * math.prod(nodes) + _table_bytes(rows, nodes, 1), nodes)
    if _surely_small(task, nodes):
        return None
    return _checked(bytes_needed(task, nodes, ranks.size), nodes, ranks)


def long_step_bytes(task: Task, nodes: Nodes) -> tuple[float, float]:
    """What long steps need on their device, and beside that on the host."""
    d = len(nodes)
    m = len(task.problem.controls)
    functions = task.functions
    count = math.prod(nodes)
    has_regions = functions.excuse or task.problem.target is not None or functions.prices
    numbers = _SWEPT + (d + 3) * 2 + 2 * (m + 1) + (d + 2) * task.keeps_steps
    host = _LONG_STEPS + 16 * m + _LONG_STEP_REGIONS * bool(has_regions)
    if task.problem.horizon is not None:
        host += 14 * slices_kept(task, nodes)
    is_double = functions.problem.period is not None or functions.constraint is not None
    return (8.0 if is_double else 4.0) * numbers * count, host * count


def within_memory(task: Task, nodes: Nodes, ranks: Ranks) -> Task:
    """Long steps keep each node's path if there is room, and else integrate it in every sweep."""
    if math.prod(nodes) < _CHECKED_FROM // 2**10 and not task.problem.period:
        return task
    try:
        swept, host = long_step_bytes(task, nodes)
        if on_gpu := task.options.device == "cuda":
            _check_gpu(swept, nodes)
        _checked(int(host + swept * (not on_gpu)), nodes, ranks)
    except TooLarge:
        if not task.keeps_steps:
            raise
        return within_memory(replace(task, keeps_steps=False), nodes, ranks)
    return task


def check_march_memory(task: Task, nodes: Nodes, ranks: Ranks) -> int | None:
    """Each rank holds the whole grid. If that is too much, slabs may still fit."""
    has_regions = (task.functions.target, task.functions.obstacle)
    each = _MARCHING + sum(more for more, f in zip(_MARCHED_REGIONS, has_regions, strict=True) if f)
    if math.prod(nodes) * each < _CHECKED_FROM:
        return None
    return _checked(math.prod(nodes) * each, nodes, ranks)


def _set_bytes(task: Task, nodes: Nodes, ranks: int) -> tuple[float, float]:
    """What a set needs where it is solved, and what its solution holds."""
    players, held = task.players, _held_nodes(nodes, ranks)
    is_timed = task.problem.horizon or players.functions.reach
    slices = reachability.stored_slices(nodes, ranks) if is_timed else 1
    moments = min(slices, reachability.MOMENTS) if task.problem.horizon else 1
    kept = (4 * slices + 5 * moments) * held
    if players.affine is not None and held * 8 * len(players.affine.outputs) < _CHECKED_FROM:
        return kept + _SETS * held, kept
    few = Grid(task.problem.states, [min(n, _FEW) for n in nodes], ALONE, task.options.focus)
    game = Game(players.functions, players, few, players.samples(max(nodes)), 2, nodes)
    tables = sum(each.planned_bytes() for each in (game.hoisted_flows, game.hoisted_limits) if each)
    if game.hoisted_flows is None:  # They come in double precision, are scaled, and then rounded.
        rows = players.rows(_sampled(few.mesh()), 0.0, game.samples)
        tables += int(
            2.5
            * ranks
            * _table_bytes([part for row in rows for part in row if part is not None], nodes, ranks)
        )
    return kept + (_SETS + _UNSETTLED * (not task.problem.horizon)) * held + tables / ranks, kept


def _check_set_memory(task: Task, nodes: Nodes, ranks: Ranks) -> int | None:
    needed, kept = _set_bytes(task, nodes, ranks.size)
    if task.options.device == "cuda":
        _check_gpu(needed, nodes)
        needed = kept + _SETS * math.prod(nodes)
    return None if needed < _CHECKED_FROM else _checked(int(needed), nodes, ranks)


def _check_gpu(needed: float, nodes: Nodes) -> None:
    """CuPy's pool keeps freed arrays for others of their size, so it holds more than is in use."""
    needed, free, shape = _POOLED * needed, free_on_gpu(), "×".join(map(str, nodes))
    if (share := min(free / needed, MOST_NODES / math.prod(nodes))) < 1:
        fewer = "×".join(str(int(n * share ** (1 / len(nodes)))) for n in nodes)
        raise TooLarge(
            f"A grid of {shape} nodes needs about {needed / 1e9:,.2f} GB on the GPU, which has "
            f"{free / 1e9:,.2f} GB free and takes up to {MOST_NODES:.1e} nodes. Use at most about "
            f"{fewer} nodes, or the CPU."
        )


def _checked(needed: int, nodes: Nodes, ranks: Ranks) -> int:
    share_of_host = shared_bytes() // len(ranks.on_this_host(None))
    available = min(ranks.gather(min(share_of_host, bytes_available())))
    if needed > available:
        shrink = (max(available, 0) / needed) ** (1 / len(nodes))
        raise TooLarge(
            f"A grid of {'×'.join(map(str, nodes))} nodes needs about {needed / 1e9:,.2f} GB of "
            f"memory a process, and {available / 1e9:,.2f} GB is available. Use at most about "
            f"{'×'.join(str(int(n * shrink)) for n in nodes)} nodes, or more machines with MPI."
        )
    return needed
