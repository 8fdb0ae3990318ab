"""Recompute the paper's tables and figures, and check its claims."""

import os
import platform
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from bellmin.model.errors import AccuracyWarning
from bellmin.paper import plane_figures, space_figures, tables
from bellmin.paper.page import Page

_SECTIONS = {
    "Tables 1 to 3": tables.local_tables,
    "Tables 4 and 5": tables.scheme_tables,
    "The sectors": plane_figures.sectors,
    "Inner iterations": plane_figures.inner_iterations,
    "Test 1": plane_figures.test_1,
    "Test 3": space_figures.test_3,
    "Test 4": plane_figures.test_4,
    "Test 5": space_figures.test_5,
}


def reproduce(folder: Path, quick: bool, announce: Callable[[str], None]) -> dict[str, bool]:
    """Write results.md and its pictures. Returns whether each claim holds."""
    page, started = Page(folder, quick), time.perf_counter()
    page.text(
        "# The paper's results, recomputed",
        "D. Kalise, A. Kröner and K. Kunisch, *Local minimization algorithms for dynamic "
        "programming equations*. The figures marked *printed* are theirs. The pictures are drawn "
        "from the paper's captions and text. Tests 3 to 5 use policy iteration, which has the same "
        "fixed point as the paper's value iteration.",
    )
    if quick:
        page.text(
            "This is a quick run. Its grids are coarser than the paper's, so Tables 4 and 5 "
            "have no printed figures beside them."
        )
    # The paper's grids are coarse and their edges matter; these runs keep them all the same.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for name, section in _SECTIONS.items():
            announce(name)
            section(page)
    page.text(
        f"Written by `bellmin reproduce{' --quick' * quick}` "
        f"in {time.perf_counter() - started:.0f} s, "
        f"on {os.cpu_count()} {platform.machine()} cores."
    )
    page.write()
    return page.claims
