"""When long steps are taken, and when they are refused."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from accuracy.classics import CLASSICS
from accuracy.scoring import score
from grids import COARSE, NARROW, seeded
from known import PENDULUM, cube, least_time, scatter

import bellmin as bm
from bellmin.planning import memory
from bellmin.storage import header

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)
MASSES = replace(CLASSICS["two masses"].problem, discount=0.5)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "semi-lagrangian"),
        ({"order": 2, "max_iterations": 50}, "semi-lagrangian"),
        ({"order": 1}, "policy"),
        ({"step": 0.01}, "policy"),
        ({"edges": "inward"}, "policy"),
        ({"minimizer": "exact"}, "policy"),
        ({"method": "policy"}, "policy"),
    ],
    ids=str,
)
def test_four_states_take_them_unless_the_call_speaks_of_the_upwind_scheme(options, method):
    assert bm.solve(MASSES, 7, **options).stats.method == method


def test_they_are_not_the_default_where_nothing_swings_or_the_control_may_chatter():
    free = least_time(4, target=None, cost=lambda x, u: x @ x, discount=1, states=cube(4, 1))
    chattering = replace(MASSES, controls=bm.Finite("u", [-1, 0, 1]))
    for problem in (
        free,
        chattering,
        replace(MASSES, horizon=0.1),
        replace(MASSES, noise=[0.1] * 4),
    ):
        assert bm.solve(problem, 7).stats.method == "policy"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["circling", "sliding", "car to a pose", "lander"])
def test_in_few_states_they_replace_a_poor_default_answer(name, request):
    case = CLASSICS[name]
    found = score(case, *case.sample(seeded(name, 0)))
    assert found.off < case.within and found.covered >= 0.95
    if reason := case.misses.get("warns"):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert not found.doubts


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"noise": [0.1, 0.1]}, {}, "no noise"),
        ({"cost": lambda x, u: scipy.special.j0(x[0])}, {}, "cost cannot"),
        ({}, {"step": 0.01}, "without step"),
        ({}, {"order": 1}, "without order=1"),
    ],
)
def test_what_they_cannot_do_is_said(changes, options, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(replace(PENDULUM, **changes), 21, method="semi-lagrangian", **options)


@pytest.mark.parametrize(("problem", "method"), [(MASSES, "policy"), (PENDULUM, "semi-lagrangian")])
def test_a_checkpoint_resumes_under_the_method_that_wrote_it(problem, method, tmp_path):
    first = bm.solve(problem, 9, method=method, checkpoint=tmp_path / "c")
    again = bm.solve(problem, 9, checkpoint=tmp_path / "c")
    assert again.stats.method == method and again.values == pytest.approx(first.values)


def test_with_little_memory_paths_are_not_kept_and_with_less_it_is_refused(monkeypatch):
    kept, needs = bm.solve(MASSES, 15), []
    checked = memory._checked
    monkeypatch.setattr(memory, "_checked", lambda n, *rest: (needs.append(n), checked(n, *rest)))
    bm.solve(MASSES, 15)
    monkeypatch.setattr(memory, "bytes_available", lambda: needs[0] - 1)
    assert bm.solve(MASSES, 15).values == pytest.approx(kept.values, rel=1e-4, abs=1e-5)
    assert needs[2] < needs[1] == needs[0]
    monkeypatch.setattr(memory, "bytes_available", lambda: needs[0] // 2)
    with pytest.raises(bm.ProblemError, match="Use at most about"):
        bm.solve(MASSES, 15)


@pytest.mark.parametrize("wrong", [{"substeps": 10**9}, {"step": 0}, {"rests": [{"value": 0}]}])
def test_a_file_whose_steps_make_no_sense_is_refused(wrong, monkeypatch, tmp_path):
    entry = header._tuning_entry
    monkeypatch.setattr(header, "_tuning_entry", lambda tuning: entry(tuning) | wrong)
    bm.solve(PENDULUM, 21, method="semi-lagrangian").save(tmp_path / "s.nc")
    with pytest.raises(bm.ProblemError, match="damaged"):
        bm.load(tmp_path / "s.nc")


@pytest.mark.parametrize(
    "changes",
    [{}, {"horizon": 0.5}, {"discount": 0, "target": [0, 0], "obstacle": lambda x: 6 - x[1]}],
    ids=["discounted", "horizon", "regions"],
)
def test_a_gpu_agrees(changes, cupy, tmp_path):
    problem = replace(PENDULUM, **changes)
    found = bm.solve(
        problem, 25, method="semi-lagrangian", device="cuda", checkpoint=tmp_path / "c"
    )
    expected, x = bm.solve(problem, 25, method="semi-lagrangian"), scatter(found, 200, 0.6)
    assert found.stats.device == "cuda" and isinstance(found.values, np.ndarray)
    assert np.median(abs(found.value(x) - expected.value(x)) / expected.error(x)) < 0.01


@pytest.mark.slow
def test_the_default_law_to_a_target_pays_no_more_than_that_of_the_upwind_scheme():
    problem = least_time(
        states=cube(4, 2),
        controls=bm.Box({"a": (-1, 1), "b": (-1, 1)}),
        dynamics=lambda x, u: [x[2], x[3], u[0], u[1]],
        target=lambda x: np.sqrt(x @ x) - 0.3,
    )
    new, old = bm.solve(problem), bm.solve(problem, method="policy")
    x = scatter(new, 64, 0.4)
    assert new.stats.method == "semi-lagrangian"
    assert np.median(new.achieved(x) - old.achieved(x)) < 0
