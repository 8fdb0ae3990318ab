"""The command line, and the bundled examples."""

import csv
import io
import json
import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from grids import ROUGH
from known import dubins_to_disc, paper
from known_jumps import thermostat_value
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


LARGE = ("cart-pole", "drone", "dubins", "hybrid-car")
# These are solved by `long_steps/test_machines.py`, at length.
MACHINES = ("swing-up", "parking", "quadrotor")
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
    "air3d": ([15, 0, math.pi], -2.2304, 0.05),
    # Flying away from the mast; and 0.1 from the middle of a car that is 0.6 in radius.
    "drone": ([3, 0, 1, 0], 2, 1e-3),
    "crossing": ([0.8, -3.4, 0], 0.5, 0.15),
    "growth": ([3], growth_value(3), 1e-5),
    # In the charger's room, 2 m along from it, the way is straight at 0.5 m/s.
    "office": ([9.5, 0.7], 3.6, 1e-3),
    "hybrid-car": ([0.55], 232.47, 1e-3),
    "merton": ([1], -26.3728, 1e-4),
    "american-put": ([36], 4.4867, 1e-3),
    "thermostat": ([20, 0], thermostat_value(20, 0), 1e-4),
    "huggett": ([0, 0.1], -135.205, 1e-4),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in LARGE))
        for name in bundled()
        if name not in MACHINES
    ],
)
@pytest.mark.filterwarnings(ROUGH)
def test_each_example_solves_to_a_known_number(name, run, request):
    x, value, within = KNOWN[name]
    assert json.loads(run(f"solve {name} -o out.nc --json"))["converged"]
    found = json.loads(run(f"query out.nc --at {','.join(map(str, x))} --json"))
    assert found["value"] == pytest.approx(value, rel=within)
    assert found["trusted"] and found["error"] >= 0
    assert found["control"] or "[controls]" not in bundled()[name]
    if name == "dubins":
        request.applymarker(pytest.mark.xfail(reason="it is right, yet warns", strict=True))
    assert "inaccurate" not in bm.load("out.nc").stats.doubts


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


def test_export_reports_what_a_smaller_law_loses(run, tmp_path):
    run("solve eikonal --nodes 41 -o s.nc")
    found = json.loads(run("export s.nc -o law.c --max-bytes 1.5kB --precision single --json"))
    assert found["bytes"] <= 1500 and abs(found["excess_cost"]) < 0.01 and not found["failures"]
    assert "const float *x" in (tmp_path / "law.c").read_text()
    assert "32kB" in run("export s.nc -o law.c --max-bytes small", 2)


GAME = """avoid = "x >= 1.5 + {drift}"
horizon = 4
[states]
x = [-3, 3]
{speed} = [-2, 2]
[controls]
u = [-1, 1]
[disturbances]
d = [-0.5, 0.5]
[dynamics]
x = "{speed}"
{speed} = "u + d"
"""


def test_a_game_from_a_file(run, tmp_path):
    (tmp_path / "g.toml").write_text(GAME.format(drift="0.25*t", speed="v"))
    run("solve g.toml --nodes 61 -o g.nc")
    found = json.loads(run("query g.nc --at 0,1.25 -t 1 --json"))
    assert found["wins"] and found["value"] == pytest.approx(0.75, abs=0.01)
    assert "wins     no" in run("query g.nc --at 1,1.25")
    rows = run("simulate g.nc --from 0,1 --disturbance random --seed 1").splitlines()
    assert rows[0] == "time,x,v,u,d,cost" and len(rows) > 100
    (tmp_path / "g.toml").write_text(GAME.format(drift="t", speed="t"))  # a state, and not the time
    assert bm.read_problem("g.toml").avoid([0, 0.5]) == 2


def write_named(folder, states, control="u"):
    keys = [json.dumps(name) for name in states]
    lines = ['name = "маятник ☃"', "discount = 1", 'cost = "1"', "[states]"]
    lines += [f"{key} = [-1, 1]" for key in keys]
    lines += ["[controls]", f"{json.dumps(control)} = [-1, 1]", "[dynamics]"]
    lines += [f"{key} = 0" for key in keys]
    (folder / "p.toml").write_text("\n".join([*lines, "[solve]", "nodes = 5"]), encoding="utf-8")


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "cp437"])
def test_every_command_prints_in_any_encoding(encoding, run, tmp_path, monkeypatch):
    write_named(tmp_path, ["θ", "я"], "ü")
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    print(bm.solve(bm.read_problem("p.toml")))
    stream.reconfigure(errors="strict")
    for line in ["solve p.toml -o ☃.nc", "query ☃.nc --at 0,0", "reproduce --help", "examples"]:
        run(line)
    run("simulate ☃.nc --from 0,0 --duration 1")
    stream.flush()
    printed = stream.buffer.getvalue().decode(encoding)
    assert len(re.findall("5 [x×] 5 nodes", printed)) == 2
    assert "time,\\u03b8," in printed and ("маятник" in printed) == (encoding == "cp1251")


@pytest.mark.parametrize(
    "names", [["\r=1+1", "a\n@b"], ["a;=1", "\t+2"], ["time", "cost"], ["=a", "'=a"], ['"=1', "-"]]
)
def test_names_in_a_csv_stay_distinct_and_stay_text(names, run, tmp_path):
    write_named(tmp_path, names)
    run("simulate p.toml --from 0.5,0.25 --duration 1 -o run.csv")
    with open("run.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert len(set(header)) == 5 and (header[0], header[-1]) == ("time", "cost")
    assert [float(cell) for cell in rows[-1][:3]] == pytest.approx([1, 0.5, 0.25])
    cells = [cell for heading in header for cell in re.split("[;\t\r\n]", heading)]
    assert not any(cell.strip(' "').startswith(tuple("=+-@")) for cell in cells)


BATCH_SCRIPT = {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SRUN = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}


@pytest.mark.filterwarnings("error:This was started")
@pytest.mark.parametrize(
    "variables", [BATCH_SCRIPT, SRUN | {"SLURM_PTY_PORT": "1"}, {"PMIX_RANK": "3"}]
)
def test_a_lone_process_on_a_cluster_solves_and_reports(variables, run, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert "41 × 41" in run("solve eikonal --nodes 41")
    assert "Unknown order" in run("solve eikonal --order 3", 2)


def test_srun_is_recognised():
    def stderr(*flags):
        command = [sys.executable, "-m", "bellmin", "solve", "eikonal", "--order", "3", *flags]
        return subprocess.run(command, env=os.environ | SRUN, capture_output=True, text=True).stderr

    assert re.search("warning: .* 4 ranks.*Add --mpi.*\nerror: Unknown order", stderr())
    assert stderr("--no-mpi").startswith("error: Unknown order")
    assert "sees only one" in stderr("--mpi")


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


@pytest.mark.slow
@pytest.mark.filterwarnings(ROUGH)
def test_minimisation_gives_a_better_control_than_comparison():
    from bellmin.paper.page import as_printed
    from bellmin.paper.tables import NEWTON, errors

    minimised, compared = (
        as_printed(paper.eikonal(), 41, 0.35, m) for m in (NEWTON, bm.Comparison(1280))
    )
    assert errors(minimised)[1] < 0.6 * errors(compared)[1]
