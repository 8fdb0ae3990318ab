"""The documentation's code runs, and its links lead somewhere."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import upwind_transition

import bellmin as bm
from bellmin.diagnostics.doubts import MESSAGES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def script(page):
    """The page's blocks as one program."""
    parts = []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            parts.append(block)
        elif language == "toml":
            parts.append(f"open('p.toml', 'w').write({block!r}); import bellmin as bm")
            parts.append("bm.solve(bm.read_problem('p.toml'))")
        for line in block.splitlines():
            if language == "sh" and line.startswith("bellmin "):
                command = [sys.executable, "-m", *line.split()]
                parts.append(f"import subprocess; subprocess.run({command!r}, check=True)")
    return "\n".join(parts)


def run(arguments, folder):
    env = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "AccuracyWarning" not in done.stderr and "warning:" not in done.stderr
    return done.stdout


@pytest.mark.parametrize("page", list(filter(script, PAGES)), ids=lambda page: page.name)
def test_the_code_blocks_run(page, tmp_path):
    run(["-c", script(page)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_argument_member_and_warning_has_its_line():
    text = " ".join(re.findall(r"`[^`\n]+`", " ".join(page.read_text() for page in PAGES)))
    members = [each for key, each in vars(bm.Solution).items() if not key.startswith("_")]
    callables = [*members, bm.SetSolution.wins, bm.SetSolution.filter, bm.Map.read, bm.minimize]
    callables += [bm.Problem, bm.Reachability, bm.Jump, bm.Shocks, bm.Markov, bm.solve, bm.Stats]
    names = {name for f in filter(callable, callables) for name in inspect.signature(f).parameters}
    names |= {*MESSAGES, *(key for key in dir(bm.SetSolution) if not key.startswith("_"))}
    assert [n for n in names - {"self", "others"} if not re.search(rf"\b{n}\b", text)] == []
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(bm.__all__)


@pytest.mark.slow
def test_aiyagaris_transition(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from aiyagari import transition

    coarse, fine = (
        upwind_transition.transition(20 * np.linspace(0, 1, 500 * k + 1) ** 3, 4 * k)[1]
        for k in (1, 2)
    )
    _, capital, errors = transition()
    misses = np.abs(capital - (2 * fine - coarse))
    assert misses.max() < 2e-4 * capital.min() and (misses < errors()).all()


def test_the_demo(tmp_path):
    printed = run([ROOT / "examples" / "demo.py", tmp_path], tmp_path)
    assert float(re.search(r"closed form: (\S+)", printed)[1]) < 1e-3
    assert "isotropic ball" in printed and "separable box" in printed
    assert len(list(tmp_path.glob("*.png"))) == 4
