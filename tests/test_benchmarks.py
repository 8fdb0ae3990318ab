"""Each benchmark runs, at a size too small to measure anything."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

RUN = Path(__file__).parents[1] / "benchmarks" / "run.py"
NAMES = re.findall(r"^        (\w+),$", RUN.read_text(), re.MULTILINE)


def test_the_benchmarks_are_found():
    assert {"core", "peers", "tables", "gpu"} <= set(NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_runs(name):
    tiny = os.environ | {"BELLMIN_TINY": "1"}
    done = subprocess.run([sys.executable, RUN, name], env=tiny, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert re.search(r"\d", done.stdout)
