from pathlib import Path

import click

from bellmin.cli import common
from bellmin.model.errors import ProblemError


@click.command("reproduce", short_help="Recompute the paper's tables and figures.")
@click.option("-o", "--output", required=True, metavar="DIR", help="For the page and its pictures.")
@click.option("--quick", is_flag=True, help="Smaller grids, in under a minute.")
@common.json_option
def command(output: str, quick: bool, as_json: bool) -> None:
    """Recompute the results of Kalise, Kröner and Kunisch, as PNG files and one Markdown page."""
    folder = Path(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ProblemError(
            f"Cannot make the folder {output}: {error.strerror}. Choose another."
        ) from None
    common.check_outputs("", str(folder / "results.md"))
    import matplotlib

    matplotlib.use("agg")
    from bellmin.paper.reproduce import reproduce

    claims = reproduce(folder, quick, lambda stage: click.echo(stage, err=True))
    if as_json:
        common.print_json({"output": str(folder / "results.md"), "claims": claims})
    else:
        click.echo(
            f"Wrote {folder / 'results.md'}: {sum(claims.values())} of {len(claims)} claims hold."
        )
