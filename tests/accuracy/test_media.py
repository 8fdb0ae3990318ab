"""The estimate of fast marching on random media. `make accuracy-maps` tries many more."""

import pytest
from accuracy.media import KINDS, drawn, scored
from grids import UNCOVERED

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")]


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[UNCOVERED] * (k == "current")) for k in KINDS]
)
def test_the_error_is_covered(kind):
    *case, counts = drawn(kind, 100)
    assert min(score[0] for nodes in counts if (score := scored(*case, nodes))) >= 0.95


@pytest.mark.parametrize(
    ("kind", "seed", "nodes"),
    [
        pytest.param("smooth", 13, 150, marks=UNCOVERED),
        ("current+R", 2, 109),
        ("smooth+D", 24, 235),
        pytest.param("rough", 51, 275, marks=UNCOVERED),
        ("rough", 8, 204),
        ("blocks", 12, 61),
        ("smooth", 23, 148),
        pytest.param("smooth", 37, 127, marks=UNCOVERED),
        ("blocks", 50, 43),
        ("blocks", 69, 70),
    ],
)
def test_grids_that_agree_by_luck_are_covered(kind, seed, nodes):
    assert scored(*drawn(kind, seed)[:3], nodes)[0] >= 0.95
