"""Refuse a grid that cannot fit, before anything of its size is allocated."""

import math
from pathlib import Path

import psutil

from bellmin.model.errors import ProblemError
from bellmin.model.problem import Problem
from bellmin.scheme.grid import HALO
from bellmin.scheme.ranks import Ranks
from bellmin.solvers.horizon import slice_count

_CHECKED_FROM = 2**25  # bytes


class TooLarge(ProblemError):
    pass


def bytes_needed(problem: Problem, nodes: tuple[int, ...], ranks: int = 1) -> int:
    """One process's peak: the values, the chain, the Krylov vectors, and a table or two."""
    per_node = 130 + 8 * len(nodes) + 8 * len(problem.controls)
    per_node += 30 * sum(
        getattr(problem, key) is not None for key in ("target", "obstacle", "noise")
    )
    if problem.horizon is not None:
        per_node += 8 * slice_count(nodes, ranks)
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
