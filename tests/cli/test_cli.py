"""The command line, and the bundled examples."""

import csv
import json
import math
import re

import numpy as np
import pytest
from known import dubins_to_disc, paper
from scipy.linalg import solve_continuous_are

import bellmin as bm
from bellmin.cli.common import bundled
from bellmin.cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed.err if status else printed.out

    return invoke


def cart_pole_regulator(x):
    a = np.array([[0, 1, 0, 0], [0, 0, -0.981, 0], [0, 0, 0, 1], [0, 0, 10.791, 0]]) - 0.5 * np.eye(
        4
    )
    return x @ solve_continuous_are(a, [[0], [1], [0], [-1]], np.diag([1, 0.1, 10, 0.1]), 0.1) @ x


def growth_value(k, alpha=0.3, discount=0.05, delta=0.05, sigma=0.1):
    """Consumption is a fixed share of capital, as without noise."""
    share = (discount + (1 - alpha) * (delta + alpha * sigma**2 / 2)) / alpha
    return -(share**-alpha) * (k ** (1 - alpha) / (1 - alpha) + 1 / discount)


KNOWN = {
    "eikonal": ([1, 0], 0.6588723, 1e-6),
    "eikonal-3d": ([0, 0, -1], 0.6588723, 1e-5),
    "triple-integrator": ([0.5, 0, 0], 0.21665, 0.005),
    "sparse-eikonal": ([0.5, 0.05], paper.sparse_value(np.array([0.5, 0.05]), 1), 1e-3),
    # Turning on the spot: inside the bound, this is Test 4 on one axis.
    "car": ([0, 0, 0.47], paper.sparse_value(np.array([0.47]), 0.5), 0.05),
    "pendulum": ([math.pi, 0], 14.652, 0.01),
    "cart-pole": ([0.3, 0, 0.02, 0], cart_pole_regulator(np.array([0.3, 0, 0.02, 0])), 0.02),
    "dubins": ([-2, 0, 0.8], dubins_to_disc(np.array([-2, 0, 0.8]), (2, 0), 0.35, 0.5), 0.01),
    # On the v axis, braking all the way from (-0.125, 0.5) is both quickest and cheapest.
    "fuel": ([-0.125, 0.5], 3 * 0.4, 0.02),
    "growth": ([3], growth_value(3), 1e-5),
}


@pytest.mark.parametrize("name", bundled())
def test_each_example_solves_to_a_known_number(name, run):
    x, value, within = KNOWN[name]
    assert json.loads(run(f"solve {name} -o out.nc --json"))["converged"]
    found = json.loads(run(f"query out.nc --at {','.join(map(str, x))} --json"))
    assert found["value"] == pytest.approx(value, rel=within)
    assert found["trusted"] and found["error"] >= 0 and found["control"]


def test_from_an_example_to_a_controller(run, tmp_path):
    assert "pendulum" in run("examples")
    run("examples sparse-eikonal -o mine.toml")
    assert "41 × 31" in run("solve mine.toml -o mine.nc --nodes 41,31 --set gamma1=2")
    assert "u2 = 0\n" in run("query mine.nc --at -0.5,-0.15")
    outside = json.loads(run("query mine.nc --at=-5,0 --json"))
    assert outside["value"] is None and outside["status"] == "outside"
    rows = list(csv.reader(run("simulate mine.nc --from -0.5,0.1 --duration 2").splitlines()))
    assert rows[0] == ["time", "x1", "x2", "u1", "u2", "cost"] and float(
        rows[-1][0]
    ) == pytest.approx(2)
    run(
        "simulate mine.nc --from -0.5,0.1 --duration 1 -o run.csv "
        "--plot run.png --process-noise 0.1 --seed 1"
    )
    run("report mine.nc")
    run("export mine.nc -o law.c")
    assert all(
        (tmp_path / name).stat().st_size > 1000
        for name in ("run.csv", "run.png", "mine.html", "law.c")
    )


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("solve pendulm", 2, "Did you mean 'pendulum'"),
        ("solve missing.toml", 2, "Cannot read missing.toml"),
        ("solve eikonal --nodes 2", 2, "at least 3"),
        ("solve eikonal --set g", 2, "name=value"),
        ("solve eikonal --max-iterations 1 --method value", 1, "did not settle"),
        ("query missing.nc --at 0", 2, "Cannot read"),
        ("query eikonal --at 0,5,1", 2, "give 2, for x1, x2"),
        ("query eikonal --at 0,a", 2, "not a number"),
        ("simulate eikonal --from 9,0", 2, "outside the grid"),
        ("export eikonal -o law.txt", 2, r"\.mat"),
        ("examples nothing", 2, "Unknown example"),
        ("solve", 2, "Missing argument"),
    ],
)
def test_a_mistake_gets_a_message_and_a_status(line, status, words, run):
    assert re.search(words, run(line, status))


def test_nothing_is_lost_to_a_bad_output_path(run, monkeypatch):
    run("examples eikonal -o mine")
    monkeypatch.setattr(bm, "solve", lambda *a, **k: pytest.fail("solved before the check"))
    assert "Cannot write" in run("solve mine -o nowhere/out.nc", 2)
    assert "already an input" in run("solve mine -o mine", 2)
    assert "may hold your edits" in run("examples pendulum -o mine", 2)


def test_focus(run):
    run("solve eikonal --nodes 21 --focus x1=0.5,3 -o s.nc")
    nodes = bm.load("s.nc").axes[0]
    assert np.sort(abs(nodes - 0.5))[:2] == pytest.approx([0, 0.1 / 4], rel=0.05, abs=1e-12)
    assert "as in --focus x=0" in run("solve eikonal --focus 0.5", status=2)


@pytest.mark.slow
def test_reproduce_quick(run, tmp_path):
    claims = json.loads(run("reproduce --quick -o paper --json"))["claims"]
    timed = [claim for claim in claims if "equal time" in claim]
    assert len(timed) == 1 and len(claims) == 5
    assert all(holds for claim, holds in claims.items() if claim not in timed)
    page = (tmp_path / "paper" / "results.md").read_text()
    assert all(f"Table {k}" in page for k in range(1, 6))
    pictures = re.findall(r"\]\((.*\.png)\)", page)
    assert len(pictures) == 8 and all((tmp_path / "paper" / name).exists() for name in pictures)


def test_minimisation_gives_a_better_control_than_comparison():
    from bellmin.paper.page import as_printed
    from bellmin.paper.tables import NEWTON, errors

    minimised, compared = (
        as_printed(paper.eikonal(), 41, 0.35, m) for m in (NEWTON, bm.Comparison(1280))
    )
    assert errors(minimised)[1] < 0.6 * errors(compared)[1]
