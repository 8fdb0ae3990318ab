"""Each feature and some pairs, by long steps. BELLMIN_SEEDS sets how many pairs are drawn."""

import os
import pickle

import numpy as np
import pytest
from features import FEATURES, pairs_of, problem_with
from grids import seeded
from in_c import built, caller, valuer
from released.readings import readings

import bellmin as bm

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
POSSIBLE = [f for f in FEATURES if f not in ("noise", "chosen noise", "markov", "untraced")]
QUICK = ("time", "terminal set", "stopping", "obstacle", "game", "bounds that vary", "map")
X = np.linspace(-2.83, 2.79, 30)[None]


def cases():
    pairs = pairs_of(POSSIBLE)
    drawn = seeded("pairs").permutation(len(pairs))[: int(os.environ.get("BELLMIN_SEEDS", 6))]
    for has in [*zip(POSSIBLE), *(pairs[k] for k in drawn)]:
        marks = () if has in zip(QUICK) else pytest.mark.slow
        yield pytest.param(has, id=" and ".join(has), marks=marks)


@pytest.mark.parametrize("has", list(cases()))
def test_it_is_solved_saved_and_written_in_c(has, tmp_path, request):
    problem = problem_with(has)
    solution = bm.solve(problem, 121, method="semi-lagrangian")
    solution.save(tmp_path / "s.nc")
    for copy in (bm.load(tmp_path / "s.nc"), pickle.loads(pickle.dumps(solution))):
        for door, then in readings(solution, X).items():
            assert readings(copy, X)[door] * 1.0 == pytest.approx(then * 1.0, nan_ok=True), door
    if solution.control_names:
        check_in_c(solution, tmp_path)
    if has == ("terminal set",):
        reason = "beside the border of the finite values it is up to 10% low, beyond its error"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    check_against_the_upwind_scheme(solution, bm.solve(problem, 801))


def check_against_the_upwind_scheme(solution, other):
    for t in (0.0, 0.4 * (solution.problem.horizon or 0)):
        found, expected = solution.value(X, t), other.value(X, t)
        slack = solution.error(X, t) + other.error(X, t)
        is_finite = np.isfinite(found + expected)
        assert np.mean(np.isfinite(found) == np.isfinite(expected)) > 0.9
        misses = np.abs(found[is_finite] - expected[is_finite])
        assert np.mean(misses <= slack[is_finite] + 1e-6) >= 0.9
        assert np.median(misses) < 0.01 * np.median(np.abs(expected[is_finite]))


def check_in_c(solution, folder):
    solution.export(folder / "law.c")
    library = built(folder / "law.c")
    for t in (None, 0.23) if solution.problem.horizon else (None,):
        value = solution.value(X, t or 0.0)
        assert valuer(library)(X, t) == pytest.approx(value, rel=1e-4, abs=1e-5)
        apart = caller(library, 1)(X, t) - solution.control(X, t or 0.0)
        assert np.mean(np.abs(apart[0, np.isfinite(value)]) < 0.01) > 0.9
