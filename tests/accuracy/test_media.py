"""The estimate of fast marching on random media. `make accuracy-maps` tries many more."""

import pytest
from accuracy.media import KINDS, drawn, scored

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")]


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_is_covered(kind):
    *case, counts = drawn(kind, 100)
    assert min(score[0] for nodes in counts if (score := scored(*case, nodes))) >= 0.95


MISSED = pytest.mark.xfail(strict=True, raises=AssertionError, reason="it covers under 95%")


@pytest.mark.parametrize(
    ("kind", "seed", "nodes"),
    [
        ("smooth", 13, 150),
        ("current+R", 2, 109),
        ("smooth+D", 24, 235),
        pytest.param("rough", 51, 275, marks=MISSED),
        pytest.param("rough", 8, 204, marks=MISSED),
        pytest.param("blocks", 12, 61, marks=MISSED),
        pytest.param("smooth", 23, 148, marks=MISSED),
        pytest.param("smooth", 37, 127, marks=MISSED),
        pytest.param("blocks", 50, 43, marks=MISSED),
        pytest.param("blocks", 69, 70, marks=MISSED),
    ],
)
def test_grids_that_agree_by_luck_are_covered(kind, seed, nodes):
    assert scored(*drawn(kind, seed)[:3], nodes)[0] >= 0.95
