from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import bellmin as bm
from bellmin.cli import common, launcher
from bellmin.model.errors import ProblemError


def _focus(text: str) -> tuple[str, list[float]]:
    name, equals, numbers = text.rpartition("=")
    if not equals:
        raise ProblemError(f"--focus {text}: name the state and the point, as in --focus x=0.")
    return name.strip(), common.numbers(numbers, "--focus")


@click.command("solve", short_help="Solve a problem file, or a bundled example.")
@click.argument("file")
@click.option("-o", "--output", metavar="OUT.nc", help="Save the solution here.")
@click.option("--nodes", metavar="N[,N...]", help="Nodes an axis: one number, or one a state.")
@click.option("--accuracy", type=float, help="Refine until the estimated error is below this.")
@click.option(
    "--focus", multiple=True, metavar="STATE=POINT[,STRENGTH]", help="Crowd nodes round this point."
)
@click.option("--initial", metavar="OLD.nc", help="Start from the solution of a similar problem.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Change a parameter.")
@click.option("--order", type=int, help="2 (the default) or 1.")
@click.option(
    "--method",
    metavar="NAME",
    help="fast-marching, policy, semi-lagrangian or value; by default, the best.",
)
@click.option("--minimizer", metavar="NAME", help="exact (the default), newton, comparison, ...")
@click.option("--step", type=float, help="The paper's step h; by default, the limit h -> 0.")
@click.option("--edges", metavar="NAME", help="At a window's edge: inward or clamp.")
@click.option("--tol", type=float, help="Stop when no value changes by more than this.")
@click.option("--max-iterations", type=int, help="Give up after this many iterations.")
@click.option("--threads", type=int, help="All cores by default.")
@click.option("--device", metavar="NAME", help="cpu (the default), or cuda for a GPU.")
@click.option("--checkpoint", metavar="PATH", help="Write progress here, and resume from it.")
@click.option("--progress/--no-progress", default=None, help="By default, on a terminal only.")
@click.option(
    "--mpi/--no-mpi", default=None, help="Share the grid between mpiexec's or srun's ranks."
)
@common.json_option
def command(
    file: str,
    output: str | None,
    nodes: str | None,
    focus: tuple[str, ...],
    settings: tuple[str, ...],
    mpi: bool | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve the problem in FILE, or the bundled example of that name.

    Options given here replace those in the file's [solve] section.
    """
    from bellmin.grid.ranks import Ranks

    comm = launcher.world(mpi)
    ranks = Ranks(comm)
    with ranks.together():
        if output and Path(output).suffix.lower() in (".toml", ".mat", ".vti", ".c", ".html"):
            raise ProblemError(
                f"solve writes NetCDF, not {output}: give OUT.nc, then use `bellmin export`."
            )
        if ranks.rank == 0:
            common.check_outputs(file, output, options["checkpoint"])
        problem = common.find_problem(file, settings)
        counts: Any = None if nodes is None else common.numbers(nodes, "--nodes")
        options["initial"] = options["initial"] and bm.load(options["initial"])
        options["focus"] = dict(map(_focus, focus)) or None
    solution = bm.solve(
        problem, counts[0] if counts and len(counts) == 1 else counts, comm=comm, **options
    )
    if output:
        solution.save(output)
    if ranks.rank == 0 and as_json:
        common.print_json({"nodes": solution.nodes, "output": output, **asdict(solution.stats)})
    elif ranks.rank == 0:
        click.echo(solution)
        click.echo(f"Saved to {output}." if output else "Not saved: add -o OUT.nc to keep it.")
