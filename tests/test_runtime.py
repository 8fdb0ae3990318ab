"""Threads, compilation, progress, Ctrl-C and installation."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from grids import ROUGH
from known import PENDULUM, paper, saturated
from numba.core import event

import bellmin as bm

ROOT = Path(__file__).parents[1]


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(("problem", "nodes"), [(saturated(3), 41), (PENDULUM, (240, 241))])
def test_the_thread_count_does_not_change_the_answer(problem, nodes):
    assert np.array_equal(*(bm.solve(problem, nodes, threads=count).values for count in (1, 3)))


def test_two_python_threads_solve_at_once():
    problems = [saturated(2), paper.eikonal(gamma1=1)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda problem: bm.solve(problem, 241), problems))
    for problem, solution in zip(problems, together, strict=True):
        assert np.array_equal(solution.values, bm.solve(problem, 241).values)


@pytest.mark.filterwarnings(ROUGH)
def test_a_new_problem_compiles_nothing():
    bm.solve(PENDULUM, (120, 121)).control([0, 0])
    with event.install_recorder("numba:compile") as recorder:
        bm.solve(paper.triple_integrator(), 21).control([0, 0, 0])
    assert not recorder.buffer


def test_importing_loads_no_heavy_library():
    code = "import sys, bellmin; bellmin.solve; print(*sys.modules)"
    assert not {"matplotlib", "plotly", "xarray", "h5py", "mpi4py", "rich"} & set(
        python(code).split()
    )
    assert "numba" not in python("import sys, bellmin.cli.main; print(*sys.modules)").split()


def test_a_terminal_gets_a_bar_and_ctrl_c_is_heard():
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "bellmin",
        "solve",
        "eikonal",
        "--method",
        "value",
        "--nodes",
        "1501",
    ]
    process = subprocess.Popen(
        command,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    try:
        seen = b""
        while "1501×1501".encode() not in seen:
            seen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 1
        assert b"%" in seen
    finally:
        process.kill()
        os.close(ours)


def test_no_bar_without_a_terminal(capsys):
    bm.solve(saturated(2), 21)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_example_runs_when_installed_elsewhere(source, tmp_path):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    shutil.copytree(ROOT / "src", checkout / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    pip, offline = (
        [sys.executable, "-m", "pip", "-q"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, checkout], check=True)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
            subprocess.run([*git, *step], check=True)
        package = f"git+{checkout.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--target", site, package], check=True)
    for name in ("py.typed", "bundled/pendulum.toml", "output/law.c", "output/report.js"):
        assert (site / "bellmin" / name).exists()
    example = (ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0]
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    env = os.environ | {"PYTHONPATH": paths, "MPLBACKEND": "agg"}
    printed = python(example + "print(bm.__file__)", env=env, cwd=tmp_path)
    assert str(site) in printed and "estimated error" in printed


def test_importing_the_module_solve_leaves_the_function_in_its_place():
    code = "from bellmin.solve import solve; import bellmin; print(bellmin.solve is solve)"
    assert python(code).split() == ["True"]
