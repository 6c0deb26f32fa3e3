import warnings
from functools import partial

import pytest

import dasksparc


@pytest.fixture
def solve(client):
    """`ground_state` on the shared client. Small boxes draw warnings, which are still in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
        yield partial(dasksparc.ground_state, client=client)


@pytest.fixture
def tiny():
    """For comparing two ways to solve the same discrete problem, which need not be a good one."""
    return {"spacing": 0.45, "vacuum": 4.0}
