"""Large images are read in the solver's voxels, and in larger ones where memory is short."""

import numpy as np
import pytest

from claire_mpi.io.geometry import Geometry
from claire_mpi.registration.sizing import size_run

GB = 2**30
LARGE, HUGE = Geometry((512,) * 3), Geometry((4000, 4000, 1000), np.diag([1, 1, 4, 1]))


def test_an_ordinary_pair_is_read_as_it_is():
    head = Geometry((256, 300, 256))
    sizing = size_run(head, head, {}, 2, 2 * GB)
    assert (sizing.plan.fixed, sizing.spacings, sizing.notice) == (head, (0, 0), None)
    assert size_run(HUGE, HUGE, {"preset": "claire"}, 2, GB).plan.fixed == HUGE


def test_a_large_pair_is_read_in_the_solvers_voxels():
    sizing = size_run(LARGE, LARGE, {}, 2, 64 * GB)
    assert sizing.plan.fixed.shape == sizing.plan.moving.shape == (256,) * 3
    assert sizing.plan.settings.max_coarsening == 1 and sizing.notice is None
    assert size_run(LARGE, LARGE, {"max_voxels": 2e8}).plan.fixed == LARGE
    assert size_run(Geometry((100,) * 3, np.diag([5.0] * 3 + [1])), LARGE, {}).spacings == (0, 5)


@pytest.mark.parametrize("room", [2 * GB, 16 * GB])
def test_the_default_gives_way_to_memory_and_says_so(room):
    sizing = size_run(HUGE, HUGE, {}, 2, room)
    assert room / 5 < sizing.plan.memory(2) < room and "to fit the memory" in sizing.notice
    assert max(sizing.plan.fixed.spacing) < 1.5 * min(sizing.plan.fixed.spacing)
    assert size_run(HUGE, HUGE, {"max_coarsening": 2.0}, 2, room).notice is None
