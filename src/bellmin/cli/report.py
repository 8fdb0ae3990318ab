from pathlib import Path

import click

from bellmin.cli import common


@click.command("report", short_help="Write one HTML page about a solution.")
@click.argument("file")
@click.option("-o", "--output", metavar="OUT.html", help="By default, FILE's name with .html.")
@common.json_option
def command(file: str, output: str | None, as_json: bool) -> None:
    """Write a report that works offline. FILE may also be a problem file or an example."""
    output = output or str(Path(file).parent / f"{Path(file).stem}.html")
    common.check_outputs(file, output)
    common.find_solution(file).report(output)
    common.announce(output, as_json)
