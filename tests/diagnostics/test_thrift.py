"""The check spends nothing where it has nothing to add."""

from unittest import mock

from known import DOUBLE_INTEGRATOR, saturated

import bellmin as bm
from bellmin.diagnostics import iterated
from bellmin.planning import sequence


def test_rounding_in_the_flow_of_a_fine_grid_is_no_switch():
    with mock.patch.object(iterated, "loop_checks", wraps=iterated.loop_checks) as asked:
        errors = [bm.solve(saturated(2), nodes).stats.error for nodes in (321, 641)]
    assert not asked.called and errors[1] < errors[0] / 4


def test_a_default_grid_that_is_plainly_poor_is_halved_unchecked():

    with mock.patch.object(sequence, "assess", wraps=sequence.assess) as asked:
        assert bm.solve(DOUBLE_INTEGRATOR).nodes == (401, 401)
    assert asked.call_count == 1
