from pathlib import Path
from typing import Any

import click

from bellmin.cli import common
from bellmin.model.errors import unknown
from bellmin.model.files import replacing, write_text
from bellmin.output.csv_text import run_as_csv

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


@click.command("simulate", short_help="Run the closed loop, to CSV and a plot.")
@click.argument("file")
@click.option("--from", "--at", "start", required=True, metavar="X,Y,...", help="The first state.")
@click.option("--duration", type=float, help="By default: to the target, the horizon, or rest.")
@click.option("--dt", type=float, help="The step over which the control is held.")
@click.option("--process-noise", metavar="S[,S...]", help="Sigma; by default, the problem's own.")
@click.option("--measurement-noise", metavar="S[,S...]", help="The sensor's standard deviation.")
@click.option("--open-loop", is_flag=True, help="Replay the noise-free controls.")
@click.option("--start-time", type=float, default=0.0, help="With a horizon: when the run begins.")
@click.option(
    "--disturbance",
    metavar="NAME",
    default="worst",
    help="In a game: worst (the default) or random.",
)
@click.option("--seed", type=click.IntRange(0), help="Makes the noise repeatable.")
@click.option(
    "-o", "--output", metavar="RUN.csv", help="Write the CSV here, not to standard output."
)
@click.option("--plot", metavar="RUN.png", help="Draw the run in this file.")
@common.json_option
def command(
    file: str, start: str, output: str | None, plot: str | None, as_json: bool, **options: Any
) -> None:
    """Run the closed loop of a solution. FILE may also be a problem file or an example."""
    if plot and Path(plot).suffix.lower() not in _PICTURES:
        raise unknown("suffix for --plot,", Path(plot).suffix, _PICTURES)
    common.check_outputs(file, output, plot)
    for key in ("process_noise", "measurement_noise"):
        if options[key] is not None:
            levels = common.numbers(options[key], "--" + key.replace("_", "-"))
            options[key] = levels[0] if len(levels) == 1 else levels
    solution = common.find_solution(file)
    run = solution.simulate(common.numbers(start, "--from", list(solution.state_names)), **options)
    if output:
        write_text(output, run_as_csv(run))
    if plot:
        import matplotlib

        matplotlib.use("agg")
        with replacing(plot) as partial:
            run.plot().savefig(partial, format=Path(plot).suffix[1:].lower())
    if as_json:
        end = {"time": run.time[-1], "state": run.states[:, -1].tolist(), "cost": run.cost[-1]}
        common.print_json({"status": run.status, **end})
    else:
        click.echo(f"{run!r}\n" if output or plot else run_as_csv(run), nl=False)
