"""Whatever two features a problem has, its solution is saved, and opens as it was."""

import numpy as np
import pytest
from features import FEATURES, pairs_of, problem_with
from released.readings import readings

import bellmin as bm

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning", "ignore:cost had to be")


def pairs():
    for has in pairs_of(FEATURES):
        marks = () if "stopping" in has else pytest.mark.slow
        yield pytest.param(has, id=" and ".join(has), marks=marks)


@pytest.mark.parametrize("has", list(pairs()))
def test_a_solution_opens_as_it_was_saved(has, tmp_path):
    problem = problem_with(has)
    solution = bm.solve(problem, nodes=21)
    x = np.array([np.resize(axis, 9) for axis in solution.axes])
    x[0] = np.linspace(-2.8, 2.8, 9)
    then = readings(solution, x)
    solution.save(tmp_path / "s.nc")
    for given in [problem] if "untraced" in has else [problem, None]:
        opened = bm.load(tmp_path / "s.nc", given)
        for door, now in readings(opened, x).items():
            assert now * 1.0 == pytest.approx(then[door] * 1.0, nan_ok=True), door
        opened.save(tmp_path / "again.nc")
        assert bm.load(tmp_path / "again.nc").values == pytest.approx(solution.values)
        for label in ("terminal_cost", "terminal_set", "stopping_cost", "target", "obstacle"):
            stated, kept = getattr(problem, label), getattr(opened.problem, label)
            assert kept is None if stated is None else kept(x) == pytest.approx(stated(x))
