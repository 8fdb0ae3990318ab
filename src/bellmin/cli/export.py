import click

from bellmin.cli import common


@click.command("export", short_help="Write a solution as C, .mat or .vti.")
@click.argument("file")
@click.option("-o", "--output", required=True, metavar="OUT", help="Its suffix picks the format.")
@common.json_option
def command(file: str, output: str, as_json: bool) -> None:
    """Write a solution for another tool. FILE may also be a problem file or an example.

    \b
    .c    the feedback law in C99; law.c defines law_control(x, u)
    .mat  the nodal arrays, for MATLAB
    .vti  the nodal arrays, for ParaView (up to 3 states)
    """
    from bellmin.output.exports import checked_suffix

    checked_suffix(output)
    common.check_outputs(file, output)
    common.find_solution(file).export(output)
    common.announce(output, as_json)
