"""One small registration with a known answer, for the tests of what Python users touch."""

import numpy as np
import pytest

import claire_mpi


@pytest.fixture(scope="session")
def blobs():
    """A fixed and a moving array: what lies at (i, j) in the first is at (i + 3, j - 2)."""
    i, j = np.indices((36, 30))

    def scene(i, j):
        spots = (17, 15, 50), (11, 11, 8), (22, 19, 12)
        return sum(np.exp(-((i - a) ** 2 + (j - b) ** 2) / size) for a, b, size in spots)

    return scene(i, j), scene(i - 3, j + 2)


@pytest.fixture(scope="session")
def quick():
    return {"distance": "ssd", "max_iterations": 3, "quiet": True}


@pytest.fixture(scope="session")
def found(blobs, quick):
    return claire_mpi.register(*blobs, **quick)
