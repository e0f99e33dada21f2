import os

import pytest

# The test processes share the cores, so BLAS threads would only contend for them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def compiled_solver():
    """Or else the method of a solve under a time limit would depend on the tests before it."""
    from nearpoint.solve.resident import FIRST_USE

    exec(FIRST_USE)


@pytest.fixture
def general(monkeypatch):
    """Have `auto` do without the row form, as it does for a model that has none."""
    monkeypatch.setattr("nearpoint.solve.resident.is_small", lambda survey: False)
    monkeypatch.setattr("nearpoint.problem.row_cost_of", lambda compiler: None)


@pytest.fixture(params=["row form", "general"])
def each_way(request):
    if request.param == "general":
        request.getfixturevalue("general")
