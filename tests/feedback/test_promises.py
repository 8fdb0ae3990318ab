"""From a state with a finite value, the run ends as it should."""

import numpy as np
import pytest
from accuracy.classics import CLASSICS
from grids import seeded

import bellmin as bm


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
@pytest.mark.parametrize(
    ("name", "nodes", "focus"),
    [
        ("oscillator", 101, {"x": 0, "y": 0}),
        ("soft landing", 101, {"height": 0, "speed": 0}),
        ("car to a pose", (41, 41, 40), None),
        ("turn at a wall", 61, None),
    ],
)
def test_runs_end_properly(name, nodes, focus):
    case = CLASSICS[name]
    solution = bm.solve(case.problem, nodes, focus=focus)
    x = seeded(name).uniform(*np.transpose(case.region)[:, :, None], (len(case.region), 24))
    x = x[:, np.isfinite(solution.value(x) + solution.error(x))]
    assert x.shape[1] >= 16
    assert {run.status for run in solution.simulate(x)} == {
        "finished" if case.problem.target is None else "reached"
    }


def test_a_noisy_run_that_steps_over_the_last_node_has_arrived():
    solution = bm.solve(CLASSICS["leaving an interval"].problem, 61)
    runs = solution.simulate(np.linspace(-0.9, 0.9, 12)[None], dt=0.02, seed=0)
    assert {run.status for run in runs} == {"reached"}
