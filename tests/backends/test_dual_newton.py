"""The dual Newton method, where its steps need the line search."""

import numpy as np
import pytest

import nearpoint as nr


@pytest.mark.parametrize("seed", range(4))
def test_a_far_target_costs_few_steps(seed):
    noise = 1e4 * np.random.default_rng(seed).standard_normal((40, 40))
    X = nr.Variable((40, 40), symmetric=True)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(X - (noise + noise.T))), [X >> 0, nr.diag(X) == 1])
    assert problem.solve("dual_newton", max_iter=60).status == "optimal"
