"""Periods, constraints and products in files, in C, in plans and in pictures."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from grids import seeded
from in_c import built, caller, valuer
from known import scatter
from known_periods import (
    CURVED_LIMIT,
    GEARBOX,
    GROWTH,
    HELD,
    HELD_GAIN,
    POWER_LIMIT,
    REGIMES,
    STAGED,
    STAGED_GAIN,
    gearbox_value,
    power_limit_value,
)

import bellmin as bm
from bellmin.planning.progress import Progress
from bellmin.storage import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
PROBLEMS = {
    "growth": GROWTH,
    "gearbox": GEARBOX,
    "regimes": REGIMES,
    "held": replace(HELD, horizon=2, terminal_set=lambda x: abs(x[0] - 2) - 0.5),
    "linear limit": replace(POWER_LIMIT, horizon=2),
    "curved limit": CURVED_LIMIT,
}
each_problem = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if k > 1 else ())
        for k, name in enumerate(PROBLEMS)
    ],
)


def solved(name, **options):
    ranged = [key for key, axis in PROBLEMS[name].states.items() if axis.has_range]
    return bm.solve(PROBLEMS[name], dict.fromkeys(ranged, 81), **options)


@each_problem
def test_it_is_saved_pickled_and_drawn(name, tmp_path):
    solution = solved(name)
    x, t = scatter(solution, 20), min(1.0, solution.problem.horizon or 0.0)
    solution.save(tmp_path / "s.nc")
    given = bm.load(tmp_path / "s.nc", problem=PROBLEMS[name])
    for copy in (bm.load(tmp_path / "s.nc"), given, pickle.loads(pickle.dumps(solution))):
        for door in ("value", "control", "error", "trusted"):
            assert np.array_equal(getattr(copy, door)(x, t), getattr(solution, door)(x, t)), door
        runs = (each.simulate(x[:, 0], 2, seed=1) for each in (copy, solution))
        assert np.array_equal(*(run.states for run in runs))
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.load(tmp_path / "s.nc", problem=replace(PROBLEMS[name], period=0.25))
    assert solution.plot().axes and solution.simulate(x[:, 0], 2).plot().axes
    solution.report(tmp_path / "r.html")
    assert ("period" in (tmp_path / "r.html").read_text()) or not solution.problem.period


@each_problem
def test_the_law_in_c(name, tmp_path):
    solution = solved(name)
    solution.export(tmp_path / "law.c")
    library, x, horizon = built(tmp_path / "law.c"), scatter(solution, 50), solution.problem.horizon
    within = 1e-3 if solution.stats.method == "policy" else 1e-5  # That writes a table of values.
    for t in (None, 1.0, 1.7, horizon) if horizon else (None,):
        assert valuer(library)(x, t) == pytest.approx(
            solution.value(x, t or 0.0), within, within / 10
        )
        u = caller(library, len(solution.control_names))(x, t)
        assert u == pytest.approx(solution.control(x, t or 0.0), abs=1e-4)


@pytest.mark.parametrize("name", ["growth", "gearbox"])
def test_a_small_law_might_not_be_allowed(name, tmp_path):
    with pytest.raises(bm.ProblemError, match="would interpolate"):
        solved(name).export(tmp_path / "law.c", max_bytes=300)


@pytest.mark.usefixtures("cupy")
@each_problem
def test_a_gpu_agrees(name):
    cpu, gpu = (solved(name, device=device) for device in ("cpu", "cuda"))
    x = scatter(cpu, 300)
    is_finite = np.isfinite(cpu.value(x))
    assert np.array_equal(np.isfinite(gpu.value(x)), is_finite)
    x = x[:, is_finite]
    assert (np.abs(gpu.value(x) - cpu.value(x)) <= 0.3 * cpu.error(x)).all()


@each_problem
def test_an_interrupted_solve_resumes(name, tmp_path, monkeypatch):
    whole, shares = solved(name), []

    def update(bar, text, share):
        shares.extend([share] * ("81" in text))
        if len(shares) == 2:
            shares.append(None)
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)
    with pytest.raises(KeyboardInterrupt):
        solved(name, checkpoint=tmp_path / "c")
    assert solved(name, checkpoint=tmp_path / "c").values == pytest.approx(whole.values, 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("problem", "nodes", "start", "least", "within"),
    [
        (STAGED, 41, [1.0], STAGED_GAIN, 1e-4),
        (HELD, 41, [1.0], HELD_GAIN, 2e-4),
        (GEARBOX, (9, 2), [2.5, 0.3], gearbox_value(2.5, 0.3), 1e-8),
        (CURVED_LIMIT, 101, [1.5], power_limit_value(1.5), 1e-3),
        (POWER_LIMIT, 101, [1.5], power_limit_value(1.5), 1e-3),
    ],
)
def test_a_plan_has_the_least_cost_and_keeps_the_rules(problem, nodes, start, least, within):
    focus = {"x": (1.5, 3)}  # On even cells the law of a quadratic value would be exact already.
    solution = bm.solve(problem, nodes, focus=focus)
    plan = solution.plan(start)
    assert plan.cost[-1] == pytest.approx(least, within)
    assert plan.cost[-1] <= solution.achieved(start) * (1 + 1e-9)
    changes = plan.time[1:][np.diff(plan.controls).any(axis=0)]
    if problem.period:
        assert changes / problem.period == pytest.approx(np.rint(changes / problem.period))
        assert solution.plan(start, duration=2).time[-1] == pytest.approx(2)
    else:
        assert (problem.constraint(plan.states, plan.controls)[:-1] < 1e-8).all()


def test_shocks_are_verified_by_runs_and_have_no_plan():
    solution = solved("growth")
    assert np.abs(solution.verify(seeded("k").uniform(0.1, 0.5, (1, 4))).errors).max() < 2e-3
    with pytest.raises(bm.ProblemError, match="shocks"):
        solution.plan([0.3])
