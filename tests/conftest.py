import functools
import os
import sys

import matplotlib
import matplotlib.pyplot as plt
import pytest
import simulated_gpu
from hypothesis import settings

import bellmin as bm

matplotlib.use("agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cuda", "simulated"],
        help="solve on a GPU, or a simulated one, wherever a test's problem can run there",
    )


def pytest_configure(config):
    if config.getoption("device") == "simulated":
        sys.modules["cupy"] = simulated_gpu
    if config.getoption("device"):
        bm.solve = _on_the_gpu_if_possible(bm.solve)


def _on_the_gpu_if_possible(solve):
    @functools.wraps(solve)
    def solve_there(*given, **options):
        try:
            return solve(*given, **{"device": "cuda"} | options)
        except bm.ProblemError as error:
            if "device" in options or 'device="cuda"' not in str(error) or "CuPy" in str(error):
                raise
            assert "no GPU" not in str(error), error
        return solve(*given, **options)

    return solve_there


@pytest.fixture
def cupy(request, monkeypatch):
    """The real one with --device cuda, and otherwise the simulated one."""
    if request.config.getoption("device") == "cuda":
        return __import__("cupy")
    monkeypatch.setitem(sys.modules, "cupy", simulated_gpu)
    return simulated_gpu
