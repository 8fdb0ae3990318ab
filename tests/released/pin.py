"""Writes the files that stand for a release, into tests/data/<commit>. Run it on that release:

git archive <commit> src | tar -x -C <folder>
PYTHONPATH=<folder>/src:tests python tests/released/pin.py <commit>
"""

import json
import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from unittest import mock

import numpy as np
from interface import describe_interface
from released.readings import readings
from stored_problems import STORED

import bellmin as bm
from bellmin.storage import checkpoint


def solved_with_every_checkpoint(problem, options, nodes, path):
    """The solution, and the checkpoint after each step on the grid of these nodes."""
    write, versions = checkpoint.write_checkpoint, []

    def remembered(path, grid, *rest):
        write(path, grid, *rest)
        if grid.nodes == nodes:
            versions.append(path.read_bytes())

    changes = {"write_checkpoint": remembered, "SECONDS_BETWEEN": 0, "SHARE_OF_TIME": np.inf}
    with mock.patch.multiple(checkpoint, **changes):
        return bm.solve(problem, checkpoint=path, **options), versions


def halfway_checkpoint(problem, options, nodes, path):
    _, versions = solved_with_every_checkpoint(problem, options, nodes, path)
    if versions:  # Fast marching leaves the file empty.
        path.write_bytes(versions[(len(versions) - 1) // 2])


def some_states(problem, solution):
    random = np.random.default_rng(0)
    return np.array(
        [
            random.choice(axis, 12)
            if isinstance(stated, bm.Markov)
            else random.uniform(axis[0], axis[-1], 12).round(3)
            for stated, axis in zip(problem.states.values(), solution.axes, strict=True)
        ]
    )


def pin(release):
    folder, found = Path(__file__).parents[1] / "data" / release, {}
    folder.mkdir()
    (folder / "interface.json").write_text(json.dumps(describe_interface()))
    for name, (problem, options) in STORED[release].items():
        solution = bm.solve(problem, **options)
        solution.save(folder / f"{name}.nc")
        halfway_checkpoint(problem, options, solution.nodes, folder / f"{name}.checkpoint")
        x = some_states(problem, solution)
        found[name] = {"states": x.tolist(), "stats": asdict(solution.stats)}
        found[name] |= {door: each.tolist() for door, each in readings(solution, x).items()}
    (folder / "readings.json").write_text(json.dumps(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pin(sys.argv[1])
