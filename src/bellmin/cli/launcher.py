"""Whether mpiexec or srun started this process, and the communicator that follows."""

import os
import sys
from typing import Any

from bellmin.model.errors import ProblemError, warn


def _number(*names: str) -> int:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdecimal()), 0)


def _mpi_ranks() -> int:
    """MPICH and its kin set the first, as does srun --mpi=pmi2; Open MPI sets the second."""
    return _number("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def _srun_tasks() -> int:
    """The tasks that srun has started, where a shell from --pty counts as one.

    SLURM_NTASKS would not do, since a batch script's one process has it too.
    """
    return 0 if "SLURM_PTY_PORT" in os.environ else _number("SLURM_STEP_NUM_TASKS")


def another_rank_speaks() -> bool:
    """Ranks that share a solve share its errors. Any other process must report its own."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.COMM_WORLD.Get_rank() > 0


def world(wanted: bool | None) -> Any:
    """The communicator for --mpi, --no-mpi, or neither."""
    if wanted is None and (count := _mpi_ranks() or _srun_tasks()) > 1:
        message = (
            f"This was started as {count} ranks, and each solves a whole problem. Add --mpi to "
            "share one grid between them, or --no-mpi if each has a problem of its own."
        )
        if _mpi_ranks():
            raise ProblemError(message)
        warn(message, UserWarning)  # srun also starts tasks that have nothing to do with MPI
    if not wanted:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ProblemError(
            f'--mpi needs mpi4py and an MPI library; install the "mpi" extra: {error}'
        ) from None
    started, joined = _mpi_ranks() or _srun_tasks(), MPI.COMM_WORLD.Get_size()
    if joined == 1 and max(started - 1, _number("PMIX_RANK")) > 0:
        raise ProblemError(
            "Several ranks were started, but the MPI library that mpi4py loads sees only one. Use "
            "that library's own mpiexec, or give srun the plugin that it needs: --mpi=pmix for "
            "Open MPI, --mpi=pmi2 for MPICH."
        )
    return MPI.COMM_WORLD
