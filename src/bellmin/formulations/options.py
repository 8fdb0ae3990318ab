"""The options of `solve`, checked."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.compiler.devices import DEVICES, not_on_gpu
from bellmin.grid.ranks import Ranks
from bellmin.grid.stretch import MOST_STRENGTH, Focus
from bellmin.grid.threads import cores
from bellmin.minimizers.settings import Settings, checked_settings
from bellmin.model.arrays import finite_number, positive_number, whole_number
from bellmin.model.axes import Discrete
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.statement import Statement

LONG_STEPS = "semi-lagrangian"
METHODS = ("policy", "value", "fast-marching", LONG_STEPS)
EDGES = ("inward", "clamp")
_AS_MARCHED = {"method": "fast-marching", "order": "2", "minimizer": "exact", "edges": "inward"}
MOST_NODES = 10**15
MOST_THREADS = 1024  # Each thread has buffers of its own.


@dataclass(frozen=True)
class Options:
    nodes: tuple[int, ...] | None
    accuracy: float | None
    focus: Mapping[str, Focus]
    order: int
    method: str
    minimizer: Settings
    step: float | None
    edges: str
    tol: float | None
    max_iterations: int | None
    threads: int
    checkpoint: Path | None
    device: str
    leaves_grid_open: bool  # whether the solver may crowd and refine it
    leaves_method_open: bool = False  # whether nothing was asked for that long steps cannot give
    names_method: bool = False
    may_march: bool = False  # whether nothing was asked for that fast marching cannot give


def checked_options(problem: Statement, given: Mapping[str, Any], ranks: Ranks) -> Options:
    """Options left as None come from the problem's file, if it has them, or else are defaults."""
    chosen = dict(problem.source.options) if problem.source else {}
    if given["nodes"] is not None or given["accuracy"] is not None:
        chosen = {key: value for key, value in chosen.items() if key not in ("nodes", "accuracy")}
    chosen |= {key: value for key, value in given.items() if value is not None}

    def optional(key: str, check: Any) -> Any:
        return check(chosen[key], key) if key in chosen else None

    def one_of(key: str, valid: tuple[Any, ...]) -> Any:
        value = chosen.get(key, valid[0])
        if isinstance(value, bool | np.ndarray) or value not in valid:
            raise unknown(key, value, map(str, valid))
        return valid[valid.index(value)]

    if not isinstance(chosen.get("checkpoint", ""), str | os.PathLike):
        raise ProblemError(f"checkpoint must be a file's path, not {chosen['checkpoint']!r}.")
    available = cores(ranks)
    options = Options(
        nodes=_nodes(chosen["nodes"], problem) if "nodes" in chosen else None,
        accuracy=optional("accuracy", positive_number),
        focus=_focus(chosen.get("focus", {}), problem),
        order=one_of("order", (2, 1)),
        method=one_of("method", METHODS),
        minimizer=checked_settings(chosen.get("minimizer", "exact")),
        step=optional("step", positive_number),
        edges=one_of("edges", EDGES[::-1] if "step" in chosen else EDGES),
        tol=optional("tol", positive_number),
        max_iterations=optional("max_iterations", whole_number),
        threads=optional("threads", whole_number) or available,
        checkpoint=Path(chosen["checkpoint"]) if "checkpoint" in chosen else None,
        device=one_of("device", DEVICES),
        leaves_grid_open=not {"nodes", "step", "tol", "max_iterations"} & set(chosen)
        and chosen.get("method") != "value",
        leaves_method_open=not {"method", "step", "minimizer", "edges", "comm"} & set(chosen)
        and chosen.get("order") != 1,
        names_method="method" in chosen,
        may_march=not {"step", "tol", "max_iterations"} & set(chosen)
        and all(str(chosen.get(key, usual)) == usual for key, usual in _AS_MARCHED.items()),
    )
    if "threads" in chosen and options.threads > MOST_THREADS:
        raise ProblemError(f"threads is past the limit of {MOST_THREADS:,}; leave it out.")
    _check_combination(options)
    if options.device == "cuda" and ranks.size > 1:
        raise not_on_gpu("a grid that is cut into slabs, as comm asks")
    return options


def _check_combination(options: Options) -> None:
    if options.accuracy is not None and options.nodes is not None:
        raise ProblemError("nodes and accuracy both choose the grid; give one of them.")
    if options.accuracy is not None and (options.step is not None or options.method == "value"):
        raise ProblemError(
            'accuracy refines the grid, while step and method="value" belong to one grid; '
            "give nodes instead, or leave those out."
        )


def _focus(given: Any, problem: Statement) -> dict[str, Focus]:
    if not isinstance(given, Mapping):
        example = {next(iter(problem.states)): 0}
        raise ProblemError(f"focus must name a point for each state, as in {example}: {given!r}")
    for name in set(given) - set(problem.states):
        raise unknown("state in focus", name, problem.states)
    found = {}
    for name, axis in ((name, axis) for name, axis in problem.states.items() if name in given):
        entry = given[name]
        if isinstance(axis, Discrete):
            raise ProblemError(
                f"{name!r} is a {axis.kind} state, with no nodes to crowd; leave it out."
            )
        parts = list(entry) if isinstance(entry, list | tuple) or np.ndim(entry) == 1 else [entry]
        if len(parts) not in (1, 2):
            raise ProblemError(f"The focus of {name!r} must be a point, or (point, strength).")
        found[name] = focus = Focus(*(finite_number(x, f"The focus of {name!r}") for x in parts))
        if axis.edge != "periodic" and not axis.lo <= focus.point <= axis.hi:
            raise ProblemError(
                f"The focus of {name!r} is at {focus.point:g}, outside its range; give a point "
                f"from {axis.lo:g} to {axis.hi:g}."
            )
        if not 0 <= focus.strength <= MOST_STRENGTH:
            raise ProblemError(
                f"The focus of {name!r} has a strength of {focus.strength:g}; give 0 to "
                f"{MOST_STRENGTH:g}."
            )
    return found


def _nodes(given: Any, problem: Statement) -> tuple[int, ...]:
    names, states = list(problem.states), problem.states
    fixed = {name: len(axis.values) for name, axis in states.items() if isinstance(axis, Discrete)}
    if isinstance(given, Mapping):
        for name in set(given) - set(names):
            raise unknown("state in nodes", name, names)
        given = [{**fixed, **given}[name] for name in names if name in given or name in fixed]
    listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    counts = list(given) if listed else [fixed.get(name, given) for name in names]
    if len(counts) != len(names):
        raise ProblemError(
            f"nodes has {len(counts)} entries; give one number, or one for each of the "
            f"{len(names)} states ({', '.join(names)})."
        )
    nodes = tuple(
        whole_number(count, f"nodes for {name!r}", 1 if name in fixed else 3)
        for count, name in zip(counts, names, strict=True)
    )
    for name in (name for name in fixed if nodes[names.index(name)] != fixed[name]):
        raise ProblemError(
            f"{name!r} is a {states[name].kind} state, with a node for each of its values; make "
            f"its entry in nodes {fixed[name]}."
        )
    if math.prod(nodes) > MOST_NODES:
        raise ProblemError(
            f"A grid of {' × '.join(f'{n:.3g}' for n in nodes)} nodes is past the limit of "
            f"{MOST_NODES:.0e} in all, and no memory holds it. Use fewer nodes."
        )
    return nodes
