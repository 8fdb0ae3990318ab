"""Run the benchmarks named on the command line, or all of them. Pictures go to build/benchmarks."""

import sys
import warnings

import matplotlib
from against_peers import peers
from checking import check
from chip import chip
from economics import economics
from general import general
from horizons import horizons
from kernels import core, phases, threads
from large import mpi, scale
from limits import limits
from machines import machines, machines_on_gpu
from maps import maps
from memory import memory
from periods import periods
from released import released
from sets import gpu, sets
from sizes import IS_TINY, ROOT
from tables import tables
from transition import transition

import bellmin as bm

BENCHMARKS = {
    part.__name__: part
    for part in (
        core,
        phases,
        limits,
        threads,
        general,
        check,
        peers,
        released,
        machines,
        machines_on_gpu,
        horizons,
        scale,
        memory,
        mpi,
        chip,
        sets,
        gpu,
        economics,
        transition,
        periods,
        maps,
        tables,
    )
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {', '.join(BENCHMARKS)}.")
    matplotlib.use("agg")
    warnings.simplefilter("ignore", bm.AccuracyWarning)  # coarse grids are measured on purpose
    folder = ROOT / "build" / ("benchmarks-tiny" if IS_TINY else "benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name](folder)
