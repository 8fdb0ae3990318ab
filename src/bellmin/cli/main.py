"""The `bellmin` command. Each subcommand imports the solver only when it runs."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

import bellmin
from bellmin.cli import examples, export, query, report, reproduce, simulate, solve
from bellmin.cli.launcher import another_rank_speaks
from bellmin.model.errors import NotConverged, ProblemError
from bellmin.output.encoding import never_fail_to_encode


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(bellmin.__version__, prog_name="bellmin")
def cli() -> None:
    """Turn an optimal control problem into its optimal feedback law.

    \b
    To begin:
      bellmin solve pendulum -o pendulum.nc
      bellmin simulate pendulum.nc --from 3.14,0 --plot swing.png
      bellmin examples pendulum -o mine.toml

    Exit status: 0 on success, 2 for wrong input, 1 for a solve that failed.
    """


for _module in (solve, query, simulate, report, export, examples, reproduce):
    cli.add_command(_module.command)


def _tell(kind: str, message: Any) -> None:
    if not another_rank_speaks():
        click.echo(f"{kind}: {message}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    never_fail_to_encode(sys.stdout, sys.stderr)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *place, **more: _tell("warning", message)
        try:
            cli.main(arguments, "bellmin")
        except ProblemError as error:
            _tell("error", error)
            sys.exit(2)
        except (NotConverged, OSError, MemoryError) as error:
            _tell(
                "error",
                str(error).partition(" The last iterate")[0] or "Memory ran out; use fewer nodes.",
            )
            sys.exit(1)
