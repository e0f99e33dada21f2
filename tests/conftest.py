import os

import pytest

# The test processes share the cores, so BLAS threads would only contend for them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def general(monkeypatch):
    """Have `auto` treat a small model as it does a large one, with no row form."""
    for limit in ("FIRST_UNKNOWNS", "MOST_UNKNOWNS"):
        monkeypatch.setattr(f"nearpoint.solve.resident.{limit}", -1)


@pytest.fixture(params=["row form", "general"])
def each_way(request):
    if request.param == "general":
        request.getfixturevalue("general")
