"""What the commands share: finding their inputs, and printing for scripts."""

import json
import math
import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import click

import bellmin as bm
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import check_writable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def _bundled_folder() -> Path:
    return Path(str(resources.files("bellmin") / "bundled"))


def bundled() -> dict[str, str]:
    """The bundled examples' texts, by name."""
    files = sorted(_bundled_folder().iterdir(), key=lambda file: file.name)
    return {f.name[:-5]: f.read_text(encoding="utf-8") for f in files if f.name.endswith(".toml")}


def maps_of(example: str) -> list[Path]:
    return sorted(_bundled_folder().glob(f"{example}.csv"))


def find_problem(source: str, settings: Sequence[str] = ()) -> "bm.Problem":
    """A problem file, or else the bundled example of that name."""
    from bellmin.model.problem_file import parse_problem

    parameters = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise ProblemError(f"--set {setting}: write it as name=value, such as --set g=1.62.")
        parameters[name.strip()] = value
    if source in bundled() and not Path(source).is_file():
        return parse_problem(bundled()[source], source, parameters, _bundled_folder())
    if not Path(source).exists() and Path(source).name == source and "." not in source:
        raise ProblemError(f"There is no file {source}. {unknown('example', source, bundled())}")
    return bm.read_problem(source, parameters)


def find_solution(source: str) -> "bm.Solution":
    """A solution file; a problem file or an example is solved first."""
    is_problem = source.lower().endswith(".toml") or (
        source in bundled() and not Path(source).is_file()
    )
    return bm.solve(find_problem(source)) if is_problem else bm.load(source)


def check_outputs(source: str, *outputs: str | None) -> None:
    """Find a path that cannot be written before the work, not after it."""
    taken = [Path(os.path.realpath(source))] if Path(source).is_file() else []
    for output in filter(None, outputs):
        if (path := check_writable(output)) in taken:
            raise ProblemError(f"{output} is already an input or output here; choose another name.")
        taken.append(path)


def numbers(text: str, option: str, names: Sequence[str] = ()) -> list[float]:
    """A list such as -0.5,pi/2. With `names`, it must have one entry for each."""
    from bellmin.model.expressions import CONSTANTS, Formula

    found = []
    for part in text.strip().strip("[]").split(",") if "," in text else text.split():
        try:
            formula = Formula(part)
            found.append(float(formula.evaluate([CONSTANTS[name] for name in formula.names])))
        except (ProblemError, KeyError, ArithmeticError, TypeError):
            found.append(math.nan)
        if not math.isfinite(found[-1]):
            raise ProblemError(f"{option} {text}: {part!r} is not a number; write, say, 0.5,-1.")
    if names and len(found) != len(names):
        raise ProblemError(
            f"{option} {text} has {len(found)} number(s); give {len(names)}, for "
            f"{', '.join(names)}, with commas between them and a point in decimals."
        )
    return found


def print_json(result: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    click.echo(json.dumps(json.loads(json.dumps(result), parse_constant=lambda name: None)))


def announce(output: str, as_json: bool) -> None:
    if as_json:
        print_json({"output": output})
    else:
        click.echo(f"Wrote {output}.")
