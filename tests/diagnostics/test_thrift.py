"""The check spends nothing where it has nothing to add."""

from unittest import mock

from known import DOUBLE_INTEGRATOR

import bellmin as bm
from bellmin.planning import sequence


def test_a_default_grid_that_is_plainly_poor_is_halved_unchecked():
    with mock.patch.object(sequence, "assess", wraps=sequence.assess) as asked:
        assert bm.solve(DOUBLE_INTEGRATOR).nodes == (401, 401)
    assert asked.call_count == 1
