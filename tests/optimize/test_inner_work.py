"""The limits on the two-level preconditioner's coarse solves."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from claire_mpi.registration.model import preconditioners


@pytest.mark.parametrize(("inner_tolerance", "bounded"), [(0.5, True), (0.1, False)])
def test_coarse_products_of_a_newton_step_are_bounded(comm, inner_tolerance, bounded):
    chosen = {"preconditioner": "two-level", "inner_solver": "cg"}
    settings = SimpleNamespace(inner_tolerance=inner_tolerance, **chosen)
    work, values = Counter(coarse_hessian_products=1000), np.geomspace(1, 1e5, 100)
    inverse = preconditioners.inverse(comm, settings, work, 1e-3, lambda x: values * x)
    last = [inverse(np.ones(100)) for _ in range(10)][-1]
    assert (work["coarse_hessian_products"] == 1096) == bounded == (last == 1).all()
