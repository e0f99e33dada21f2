import threading

import dual_pool as pool
import numpy as np
import pytest

import nearpoint as nr


@pytest.mark.parametrize("model", pool.POOL)
def test_agrees_with_cvxpy(model):
    pool.assert_agrees(model, "simultaneous")


@pytest.mark.parametrize("model", [pool.balls, pool.mapped])
def test_all_options_together_agree_and_descend(model):
    options = {"weights": [1, 2, 3, 4], "tree": [[0, [3, 1]], 2], "shqp": True}
    pool.assert_agrees(model, "simultaneous", threads=2, **options)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("nearpoint")]
    pool.assert_descends(pool.started(pool.stated(model)[1], "simultaneous", **options))


def test_iterates_are_those_of_the_paper_for_a_tree_of_any_depth():
    tree = [[0, 1], [2, 3]]
    for _ in range(3000):
        tree = [tree]
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    method = pool.started(pool.stated(pool.balls)[1], "simultaneous", weights=7 * weights, tree=tree)
    x, corrections = pool.V, np.zeros_like(pool.CENTERS)
    for _ in range(10):
        arms = x + corrections - pool.CENTERS
        images = pool.CENTERS + arms * np.minimum(1, 1.2 / np.linalg.norm(arms, axis=1, keepdims=True))
        x, corrections = weights @ images, x + corrections - images
        method.step()
        np.testing.assert_allclose(method.candidate().x, x, atol=1e-12)


def test_warm_start_takes_fewer_iterations():
    pool.assert_warm_start_helps("simultaneous", 0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 1]}, "each of 4 constraints"),
        ({"weights": [1, 0, 1, 1]}, "index 1"),
        ({"threads": 0}, "threads"),
        ({"tree": 3}, "nested lists"),
        ({"tree": [[0, 1], [1, 2, 3]]}, "1 twice"),
        ({"tree": [[0, 1], 2]}, r"leaves out .*\[3\]"),
        ({"tree": [0, 1, 2, "a"]}, "'a'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nr.ModelError, match=message):
        pool.stated(pool.balls)[1].solve("simultaneous", **options)


@pytest.mark.parametrize(
    ("options", "message"), [({"weights": [1, 2, 3]}, "each of 2"), ({"tree": [0, [1, 2]]}, "only 2")]
)
def test_surplus_weights_and_positions_are_refused(options, message):
    x = nr.Variable(2)
    with pytest.raises(nr.ModelError, match=message):
        nr.Problem(nr.Minimize(nr.sum_squares(x - 2)), [x <= 1, nr.norm(x) <= 1]).solve(
            "simultaneous", **options
        )
