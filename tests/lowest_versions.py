"""Print each lower bound in pyproject.toml as an exact pin, for `make lowest`."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    project = settings["project"]
    groups = [project["dependencies"], settings["build-system"]["requires"]]
    groups += [each for extra, each in project["optional-dependencies"].items() if extra != "test"]
    for requirement in (each for group in groups for each in group):
        print("==".join(re.fullmatch(r"([\w-]+)>=([\d.]+)", requirement).groups()))
