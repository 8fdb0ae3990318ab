from pathlib import Path

import click

from bellmin.cli import common
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import write_text


@click.command("examples", short_help="List the bundled problems, or write one out.")
@click.argument("name", required=False)
@click.option("-o", "--output", metavar="FILE.toml", help="Write here, not to standard output.")
@common.json_option
def command(name: str | None, output: str | None, as_json: bool) -> None:
    """List the bundled problems. With a NAME, write that one out to edit."""
    texts = common.bundled()
    if name is None:
        if output:
            raise ProblemError(
                "-o needs the name of an example: bellmin examples pendulum -o FILE."
            )
        titles = {key: text.partition("\n")[0].lstrip("# ") for key, text in texts.items()}
        if as_json:
            return common.print_json(titles)
        return click.echo("\n".join(f"{key:<18} {title}" for key, title in titles.items()))
    if name not in texts:
        raise unknown("example", name, texts)
    if output is None:
        return (
            common.print_json({name: texts[name]}) if as_json else click.echo(texts[name], nl=False)
        )
    if Path(output).exists():
        raise ProblemError(f"{output} exists, and may hold your edits; choose another name.")
    beside = {Path(output).with_name(file.name): file for file in common.maps_of(name)}
    for copy, file in beside.items():
        if copy.exists() and copy.read_bytes() != file.read_bytes():
            raise ProblemError(
                f"The example needs the name {copy}, which is taken; move that file."
            )
    write_text(output, texts[name])
    for copy, file in beside.items():
        write_text(copy, file.read_text(encoding="utf-8"))
    return common.announce(output, as_json)
