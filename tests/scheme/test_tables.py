"""Tables against broadcasting."""

import numpy as np
import pytest
from grids import SHAPES

from bellmin.scheme.tables import Tables


@pytest.mark.parametrize("shape", SHAPES)
def test_tables_gather_what_broadcasting_gives(shape):
    rng = np.random.default_rng(2)
    rows = [rng.normal(size=np.where(rng.random(len(shape)) < 0.5, shape, 1)) for _ in range(12)]
    tables, size = Tables.pack(rows, shape), int(np.prod(shape))
    found = np.empty((12, size - 1))
    tables.fill_constants(found)
    tables.fill(1, size - 1, found)
    assert np.array_equal(found, [np.broadcast_to(row, shape).ravel()[1:] for row in rows])
