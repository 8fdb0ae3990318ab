"""Damaged input to every parser of ours. Only a `ProblemError` may come out.

`make fuzz` runs many more rounds. A failure's traceback has the seed.
"""

import contextlib
import os
import random
import shutil
import warnings
from pathlib import Path

import mutations
import numpy as np
import pytest
from stored_problems import STORED

import bellmin as bm
from bellmin.cli.common import bundled
from bellmin.model.problem_file import parse_problem

ROUNDS = int(os.environ.get("BELLMIN_FUZZ", 1))
RELEASED = Path(__file__).parent / "data" / "0f8a264"
SMALL = 'discount = 1\n{}\n[states]\nx = [-1, 1]\n[controls]\nu = [-1, 1]\n[dynamics]\nx = "u"'


def fuzz(count, attempt):
    """Returns how many attempts were refused."""
    refused = 0
    for seed in range(count * ROUNDS):
        try:
            with warnings.catch_warnings():  # damage that passes may well spoil the answer
                warnings.simplefilter("ignore", bm.AccuracyWarning)
                attempt(random.Random(seed))
        except bm.ProblemError:
            refused += 1
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    return refused / (count * ROUNDS)


def test_formulas():
    def attempt(draw):
        key = draw.choice(["cost", "cost", "obstacle", "horizon"])
        line = f"{key} = '''{mutations.formula(draw)}'''" + '\ncost = "1"' * (key != "cost")
        parse_problem(SMALL.format(line), "test").cost([0.5], [0.25])

    assert 0.1 < fuzz(600, attempt) < 0.95


def test_problem_files(tmp_path):
    texts = list(bundled().values())

    def attempt(draw):
        text = draw.choice(texts)
        for _ in range(draw.randrange(3)):
            text = mutations.of_toml(text, draw)
        data = text.encode(draw.choice(["utf-8"] * 5 + ["utf-16", "utf-8-sig"]))
        data = mutations.of_bytes(data, draw) if draw.random() < 0.4 else data
        (tmp_path / "p.toml").write_bytes(data)
        bm.read_problem(tmp_path / "p.toml")

    assert 0.1 < fuzz(800, attempt) < 0.95


def use(solution):
    x = np.array([axis[[0, 1, -1]] for axis in solution.axes])
    with np.errstate(all="ignore"):
        return solution.value(x, 0.1), solution.error(x), solution.control(x), repr(solution)


@pytest.mark.parametrize("part", ["tapes", "header"])
@pytest.mark.parametrize("name", ["search", "point-and-obstacle", "doomed-horizon"])
def test_solution_files(name, part, tmp_path):
    bm.load(RELEASED / f"{name}.nc", STORED[RELEASED.name][name][0]).save(tmp_path / "whole.nc")

    def attempt(draw):
        def edit(header):
            if part == "header":
                return mutations.of_json(header, draw)
            signature = header["problem"]["signature"]
            signature["tapes"] = mutations.of_json(signature["tapes"], draw)
            return header

        mutations.edit_solution_header(shutil.copy(tmp_path / "whole.nc", tmp_path / "s.nc"), edit)
        use(bm.load(tmp_path / "s.nc"))

    assert 0.1 < fuzz(25, attempt) < 1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["noise", "horizon", "doomed-horizon"])
def test_checkpoints(name, version, tmp_path):
    (problem, options), path = STORED[RELEASED.name][name], tmp_path / "c"
    if version == 2:
        fuzz(1, lambda draw: bm.solve(problem, checkpoint=path, **options))
    whole = (path if version == 2 else RELEASED / f"{name}.checkpoint").read_bytes()

    def attempt(draw):
        def edit(header):
            part = draw.choice([list(header), ["state"], ["arrays", "stage"]])
            changed = mutations.of_json({key: header.pop(key) for key in part}, draw)
            return header | changed

        path.write_bytes(mutations.with_checkpoint_header(whole, edit))
        with contextlib.suppress(bm.NotConverged):  # it may say that its iterations are used up
            bm.solve(problem, checkpoint=path, **options)

    assert 0.1 < fuzz(12, attempt) <= 1
