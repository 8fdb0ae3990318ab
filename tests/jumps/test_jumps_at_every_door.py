"""Jumps in files, in C, in pictures, on a GPU and at the command line."""

import ctypes
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from in_c import built, caller
from known import bundled
from known_jumps import KNOWN, THERMOSTAT

import bellmin as bm
from bellmin.cli.main import cli
from bellmin.storage import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
LONG = {"method": "semi-lagrangian"}
FILES = {
    "menu cost": 'discount = 0.04\ncost = "20*x^2"\n[states]\nx = [-0.5, 0.5]\n[dynamics]\nx = 0\n'
    '[noise]\nx = 0.15\n[[jumps]]\nto = { x = "p" }\ncost = 0.01\nchoices = { p = [-0.5, 0.5] }',
    "shot noise": 'discount = 0.05\ncost = "x^2"\n[states]\nx = [-1, 8]\n[dynamics]\nx = "-x"\n'
    '[[Jumps]]\nRate = 1\nTo = { x = "x + 0.5" }',
    "ball": 'discount = 0.5\ncost = "h"\n[states]\nh = [-0.1, 2]\nv = [-2.5, 2.5]\n[dynamics]\n'
    'h = "v"\nv = -1\n[[jumps]]\nwhen = "h <= 0 and v <= 0"\nto = { v = "-0.8*v" }',
    "dividend": 'horizon = "28/365"\nmaximize = true\nterminal_cost = "max(S - 2800, 0)"\n'
    'stopping_cost = "max(S - 2800, 0)"\n[states]\nS = [1500, 5000]\n[dynamics]\nS = 0\n[noise]\n'
    'S = "0.2*S"\n[[jumps]]\nat = ["27/365"]\nto = { S = "S - 40" }',
    "hazard": 'discount = "1 + x"\ncost = 1\n[states]\nx = [0, 2]\n[dynamics]\nx = "-x"',
    "search": 'discount = 0.1\nmaximize = true\ncost = "works - effort^2/2 - x^2"\n[states]\n'
    'x = [-1, 1]\nworks = { values = [0, 1], rates = [[0, "effort"], [0.5, 0]] }\n[controls]\n'
    'effort = [0, 5]\n[dynamics]\nx = "-x"',
}


def solved(problem, **options):
    ranged = [name for name, axis in problem.states.items() if axis.has_range]
    return bm.solve(problem, dict.fromkeys(ranged, 61), **options)


def cases(quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in KNOWN]


@pytest.mark.parametrize("name", [*FILES, "thermostat"])
def test_a_problem_file_says_the_same(name, tmp_path):
    (path := tmp_path / "p.toml").write_text(FILES.get(name, ""))
    found = solved(bm.read_problem(path) if name in FILES else bundled(name))
    assert found.values == pytest.approx(solved(KNOWN[name].problem).values, 1e-7, 1e-7)
    found.save(tmp_path / "s.nc")
    assert np.array_equal(bm.load(tmp_path / "s.nc").values, found.values)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('x = "p"', 'y = "p"', "jumps.0.*y"),
        ("cost = 0.01", "price = 0.01", "jumps.0.*price"),
        ('to = { x = "p" }', "", "to"),
        ("choices = { p =", "choices = { x =", "x"),
        ('"20*x^2"', '"p"', "'p'"),
    ],
)
def test_a_mistake_in_a_file_is_placed(old, new, words, tmp_path):
    (path := tmp_path / "p.toml").write_text(FILES["menu cost"].replace(old, new))
    with pytest.raises(bm.ProblemError, match=words):
        bm.read_problem(path)


def test_a_rate_that_names_both_a_constant_and_a_control_is_warned_of(tmp_path):
    (path := tmp_path / "p.toml").write_text(FILES["search"].replace("effort", "e"))
    with pytest.warns(bm.AccuracyWarning, match="read as the constant"):
        assert bm.read_problem(path).states["works"].rates[0][1] == pytest.approx(np.e)


@pytest.mark.parametrize("name", cases(["thermostat", "menu cost", "dividend", "search"]))
def test_it_is_saved_pickled_and_drawn(name, tmp_path):
    problem, x = KNOWN[name].problem, KNOWN[name].states(9)
    (solution := solved(problem)).save(path := tmp_path / "s.nc")
    duration = min(problem.horizon or 2, 2)
    for copy in (bm.load(path), bm.load(path, problem), pickle.loads(pickle.dumps(solution))):
        for door in ("value", "control", "error", "trusted", *["jump"] * bool(problem.jumps)):
            assert np.array_equal(getattr(copy, door)(x), getattr(solution, door)(x)), door
        runs = (each.simulate(x[:, 0], duration, seed=1) for each in (copy, solution))
        assert np.array_equal(*(run.states for run in runs))
    assert solution.plot().axes and solution.simulate(x[:, 0], duration).plot().axes
    solution.report(tmp_path / "r.html")
    assert (">jump<" in (tmp_path / "r.html").read_text()) == bool(problem.jumps)


@pytest.mark.parametrize(
    "jump",
    [
        bm.Jump(lambda x: [x[0], 1 - x[1]], 2),
        bm.Jump(lambda x: [20, 1 - x[1]], 1),
        bm.Jump(lambda x: [x[0], 1 - x[1]], 1, rate=1),
    ],
)
def test_a_file_is_not_opened_with_other_jumps(jump, tmp_path):
    solved(THERMOSTAT).save(tmp_path / "s.nc")
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.load(tmp_path / "s.nc", replace(THERMOSTAT, jumps=[jump]))


@pytest.mark.parametrize("options", [{}, LONG], ids=str)
@pytest.mark.parametrize("name", ["thermostat", "stock", "idling", "ferry"])
def test_the_law_in_c_jumps_alike(name, options, tmp_path):
    solution, x = solved(KNOWN[name].problem, **options), KNOWN[name].states(200)
    x[0, 0] *= name != "stock"  # It orders only when it has run out.
    solution.export(tmp_path / "law.c")
    found = caller(built(tmp_path / "law.c"), len(x), ctypes.c_double, "law_jump")(x)
    assert (found != x).any() and (found == x).all(axis=0).any()
    assert np.mean(np.abs(found - solution.jump(x)).max(axis=0) < 0.05) >= 0.95


@pytest.mark.parametrize("name", ["search", "repair"])
def test_the_law_in_c_sets_a_rate_alike(name, tmp_path):
    solution, x = solved(KNOWN[name].problem), KNOWN[name].states()
    solution.export(tmp_path / "law.c")
    assert caller(built(tmp_path / "law.c"), 1)(x) == pytest.approx(solution.control(x), abs=2e-3)


@pytest.mark.usefixtures("cupy")
@pytest.mark.parametrize(
    ("name", "options"), [("thermostat", LONG), ("idling", LONG), ("patient", {})], ids=str
)
def test_a_gpu_agrees(name, options):
    cpu, gpu = (solved(KNOWN[name].problem, device=each, **options) for each in ("cpu", "cuda"))
    x = KNOWN[name].states()
    assert (np.abs(gpu.value(x) - cpu.value(x)) <= 0.3 * cpu.error(x) + 1e-5).all()


@pytest.mark.parametrize("name", cases(["thermostat", "dividend"]))
def test_an_interrupted_solve_resumes(name, tmp_path, monkeypatch):
    whole, write = solved(KNOWN[name].problem), checkpoint.write_checkpoint

    def interrupted(path, grid, *rest):
        write(path, grid, *rest)
        if grid.nodes == whole.nodes:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write_checkpoint", interrupted)
        patch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
        patch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)
        solved(whole.problem, checkpoint=tmp_path / "c")
    resumed = solved(whole.problem, checkpoint=tmp_path / "c")
    assert resumed.values == pytest.approx(whole.values, 1e-5, 1e-5)


def test_the_command_line_tells_of_a_jump():
    def asked(at):
        return json.loads(CliRunner().invoke(cli, f"query thermostat --at {at} --json").stdout)

    assert asked("18,0")["jump"] == [18, 1] and asked("20,0")["jump"] == [20, 0]
