"""A solve holds BLAS to one thread, and gives the caller's setting back."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nearpoint as nr


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("fails", [False, True])
def test_the_setting_is_restored(fails):
    x, seen = nr.Variable((100, 100), symmetric=True), []
    target = np.random.default_rng(0).standard_normal((100, 100))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.diag(x) == 1, x >> 0])

    def watch(*_):
        seen.append(counts())
        if fails:
            raise KeyboardInterrupt

    with threadpool_limits(2, "blas"):
        before = counts()
        try:
            problem.solve(callback=watch)
        except KeyboardInterrupt:
            assert fails
        assert seen[0] == {1} and counts() == before
