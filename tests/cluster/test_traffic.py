"""The model of large runs counts what real ranks send."""

import pytest

from benchmarks import projection, scaling


@pytest.mark.mpi
def test_the_model_is_within_a_quarter_of_the_counts(comm):
    if comm.size == 1:
        pytest.skip("one rank sends nothing")
    run = scaling.measure(comm, 24)
    model = projection.load(run, 24, comm.size)
    for use in scaling.PURPOSES:
        assert model[f"{use} bytes"] == pytest.approx(run["bytes"][use], rel=0.25)
    assert model["messages"] == pytest.approx(sum(run["messages"].values()), rel=0.25)
