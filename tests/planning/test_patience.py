"""A default solve that will take minutes says so early."""

import warnings
from types import SimpleNamespace

import pytest
from known import saturated

import bellmin as bm
from bellmin.planning import patience

pytestmark = pytest.mark.filterwarnings("error::bellmin.PerformanceWarning")


def watched(monkeypatch, seconds):
    """Follow a stage whose hundredths are done at these times."""
    clock = iter([0, *seconds])
    monkeypatch.setattr(patience, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    watch = patience.Patience(True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k, now in enumerate(seconds):
            watch.update("9×9 nodes", k / 100)
            if caught:
                return now, str(caught[0].message)
    return None


def test_it_is_said_within_seconds(monkeypatch):
    when, words = watched(monkeypatch, range(0, 600, 6))
    assert when < 20 and "10 minutes" in words and "fewer nodes" in words


def test_a_slow_start_is_not_taken_for_the_pace(monkeypatch):
    assert watched(monkeypatch, [0, *(40 + k / 2 for k in range(99))]) is None


def test_only_a_default_grid_is_watched(monkeypatch):
    monkeypatch.setattr(patience, "_WATCHED", 0)
    monkeypatch.setattr(patience, "_LONG", 0)
    bm.solve(saturated(1), 401)
    with pytest.warns(bm.PerformanceWarning, match="may take"):
        bm.solve(saturated(1))
