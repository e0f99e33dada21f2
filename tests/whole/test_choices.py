"""Sets of choices: proved by `mixed_integer`, and searched by `auto`. Each is compared with all its cells."""

import itertools

import numpy as np
import pytest
from counting import needs_scip
from scipy.optimize import lsq_linear

import nearpoint as nr
from nearpoint.sets import Box, Finite, Sparse, Union

SIZE = 7
HELD = Union(Box(0, 0), Box(0.2, 0.5))
KINDS = {
    "union": (lambda w: [w.within(HELD, axis=())], [(0, 0), (0.2, 0.5)], SIZE),
    "sparse": (lambda w: [w >= -1, w <= 1, w.within(Sparse(3))], [(0, 0), (-1, 1)], 3),
    "finite": (lambda w: [w.within(Finite([0, 0.1, 0.35]))], [(0, 0), (0.1, 0.1), (0.35, 0.35)], SIZE),
}


def tracking(kind, seed, start=None):
    """The problem, its variable, and the best point of all cells with its value."""
    rng, (rules, cells, most) = np.random.default_rng(seed), KINDS[kind]
    R = rng.standard_normal((20, SIZE)) + rng.standard_normal((20, 1))
    y, w, found = R @ rng.dirichlet(np.full(SIZE, 2.0)), nr.Variable(SIZE, value=start), []
    for sides in itertools.product(cells, repeat=SIZE):
        lower, upper = np.array(sides, float).T
        if np.count_nonzero(upper) <= most:
            x, free = lower.copy(), lower < upper
            if free.any():
                x[free] = lsq_linear(R[:, free], y - R @ (x * ~free), (lower[free], upper[free]), "bvls").x
            found.append((np.sum((R @ x - y) ** 2), x))
    return (
        nr.Problem(nr.Minimize(nr.sum_squares(R @ w - y)), rules(w)),
        w,
        *min(found, key=lambda pair: pair[0]),
    )


@needs_scip
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_proved(kind):
    problem, w, least, best = tracking(kind, 0)
    result = problem.solve("mixed_integer")
    assert result.status == "optimal"
    assert result.bound <= least * (1 + 1e-9)
    np.testing.assert_allclose(w.value, best, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_it_and_keeps_it(kind, seed):
    problem, _, least, best = tracking(kind, seed)
    result = problem.solve()
    assert result.status == "stationary"
    assert result.value == pytest.approx(least, rel=1e-6)
    assert tracking(kind, seed, best)[0].solve().value <= least * (1 + 1e-7)


def test_a_linear_model_needs_no_scip():
    x = nr.Variable(4, bounds=[-5, 5])
    result = nr.Problem(nr.Minimize(nr.norm1(x - [3, -4, 1, 7])), [x.within(Sparse(2))]).solve(
        "mixed_integer"
    )
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, [0, -4, 0, 5])


def test_an_unbounded_entry_is_named():
    x = nr.Variable(name="w", labels=["ACME", "BOLT", "CORE"])
    problem = nr.Problem(nr.Minimize(nr.norm1(x - 1)), [x >= 0, x[[0, 2]] <= 1, x.within(Sparse(2))])
    with pytest.raises(nr.ModelError, match=r"BOLT.* has no upper bound"):
        problem.solve("mixed_integer")
