import re

import click

from bellmin.cli import common
from bellmin.model.errors import ProblemError

_UNITS = {"": 1, "k": 1000, "m": 1000**2, "ki": 1024, "mi": 1024**2}


def _size(text: str) -> int:
    if not (match := re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([km]i?|)b?", text.strip().lower())):
        raise ProblemError(f"--max-bytes {text} is not a size; write, say, 32000, 32kB or 32KiB.")
    return int(float(match[1]) * _UNITS[match[2]])


@click.command("export", short_help="Write a solution as C, .mat or .vti.")
@click.argument("file")
@click.option("-o", "--output", required=True, metavar="OUT", help="Its suffix picks the format.")
@click.option(
    "--max-bytes", metavar="N", help="For .c: the most for its tables, as in 32000 or 32kB."
)
@click.option("--precision", default="double", metavar="NAME", help="For .c: double or single.")
@click.option(
    "--value/--no-value",
    default=None,
    help="For .c: add law_value; by default, unless --max-bytes.",
)
@common.json_option
def command(
    file: str, output: str, max_bytes: str | None, precision: str, value: bool | None, as_json: bool
) -> None:
    """Write a solution for another tool. FILE may also be a problem file or an example.

    \b
    .c    the feedback law in C99; law.c defines law_control(x, u)
    .mat  the nodal arrays, for MATLAB
    .vti  the nodal arrays, for ParaView (up to 3 states)
    """
    from bellmin.output.exports import checked_export

    limit = None if max_bytes is None else _size(max_bytes)
    checked_export(output, limit, precision, value)
    common.check_outputs(file, output)
    solution = common.find_solution(file)
    law = solution.export(output, limit, precision, value)
    if law is None or (limit is None and precision == "double"):
        return common.announce(output, as_json)
    found = {"bytes": law.bytes}
    if solution.problem is not None:
        found |= {"excess_cost": law.excess_cost, "failures": law.failures}
    if as_json:
        return common.print_json({"output": output, **found})
    return click.echo(f"Wrote {output}: {law}.")
