"""Rescaling, reordering, duplicating or splitting constraints changes neither the answer nor the status."""

import numpy as np
import pytest

import nearpoint as nr

pytestmark = pytest.mark.usefixtures("each_way")


def solve(seed, change):
    rng, other = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    n = int(rng.integers(3, 40))
    A, E, B = (rng.standard_normal((rows, n)) for rows in (2 * n, n // 3, 4))
    b, target, weights = rng.random(2 * n), 3 * rng.standard_normal(n), 10.0 ** rng.uniform(-1, 1, n)
    if seed % 4 == 3:  # empty
        A[1], b[1] = -A[0], -b[0] - 0.1

    def factor(size=None):
        return 10.0 ** other.uniform(-8, 8, size) if change == "rescale" else 1.0

    unit = 10.0 ** other.uniform(-8, 8) if change == "units" else 1.0
    x = unit * nr.Variable(n)
    rows, equations, ball = factor(2 * n), factor(n // 3), factor()
    constraints = [rows * (A @ x) <= rows * b, equations * (E @ x) == 0, x >= -0.5]
    if change == "split":
        constraints = [
            [a @ x <= side for a, side in zip(A, b)],
            E @ x <= 0,
            E @ x >= 0,
            [e >= -0.5 for e in x],
        ]
    if seed % 2:
        constraints.append(nr.norm(ball * (B @ x), [1, 2, 3][seed % 3]) <= ball * 0.2)
    if change == "duplicate":
        constraints += [A @ x <= b, 2 * E @ x == 0, x >= -0.5, x >= -0.6]
    if change == "reorder":
        constraints.reverse()
    objective = (
        factor() * nr.sum_squares(weights * (x - target))
        if seed % 5
        else nr.sum_squares(B @ x - 1) + nr.norm(x - target)
    )
    return nr.Problem(nr.Minimize(objective), constraints).solve().status, x.value


@pytest.mark.parametrize("seed", range(24))
def test_the_answer_does_not_depend_on_how_it_is_stated(seed):
    status, point = solve(seed, None)
    assert status == ("infeasible" if seed % 4 == 3 else "optimal")
    for change in ("rescale", "units", "reorder", "duplicate", "split"):
        other_status, other = solve(seed, change)
        assert other_status == status, change
        if point is not None:
            np.testing.assert_allclose(other, point, atol=2e-6, err_msg=change)
