"""Refuse a grid that cannot fit, before anything of its size is allocated."""

import math
from pathlib import Path

import psutil

from bellmin.formulations.kinds import formulation_of
from bellmin.grid.grid import HALO
from bellmin.grid.ranks import Ranks
from bellmin.model.errors import ProblemError
from bellmin.model.problem import Problem

_CHECKED_FROM = 2**25  # bytes; asking the system takes longer than solving a smaller grid
# Bytes a node, as `benchmarks` measures them; and more for a target, an obstacle or noise.
_PER_NODE, _PER_PART = 100, 30


class TooLarge(ProblemError):
    pass


def bytes_needed(problem: Problem, nodes: tuple[int, ...], ranks: int = 1) -> int:
    """One process's peak: the values, the chain, the Krylov vectors, and a table or two."""
    per_node = _PER_NODE + 4 * len(nodes) + 8 * len(problem.controls)
    per_node += _PER_PART * sum(
        part is not None for part in (problem.target, problem.obstacle, problem.noise)
    )
    per_node += 8 * formulation_of(problem).stored_slices(nodes, ranks)
    planes = nodes[0] if ranks == 1 else -(-nodes[0] // ranks) + 2 * HALO
    return per_node * planes * math.prod(nodes[1:])


def bytes_available() -> int:
    limits = [psutil.virtual_memory().available]
    process = psutil.Process()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's limit
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()) - process.memory_info().rss)
        except (OSError, ValueError):
            continue
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(most - process.memory_info().vms)
    return int(min(limits))


def check_memory(problem: Problem, nodes: tuple[int, ...], ranks: Ranks) -> None:
    needed = bytes_needed(problem, nodes, ranks.size)
    if needed < _CHECKED_FROM:
        return
    available = min(ranks.gather(bytes_available() // len(ranks.on_this_host(None))))
    if needed > available:
        shrink = (max(available, 0) / needed) ** (1 / len(nodes))
        raise TooLarge(
            f"A grid of {'×'.join(map(str, nodes))} nodes needs about {needed / 1e9:,.1f} GB of "
            f"memory a process, and {available / 1e9:,.1f} GB is available. Use at most about "
            f"{'×'.join(str(int(n * shrink)) for n in nodes)} nodes, or more machines with MPI."
        )
