import dual_pool as pool
import pytest

import nearpoint as nr


@pytest.mark.parametrize("shqp", [False, True])
@pytest.mark.parametrize("model", pool.POOL)
def test_agrees_with_cvxpy(model, shqp):
    pool.assert_agrees(model, "accelerated", shqp=shqp)


def test_momentum_restarts_and_qp_steps_each_save_iterations():
    def iterations(method, **options):
        result = pool.lens(0.99)[2].solve(method, **options)
        assert result.status == "optimal"
        return result.iterations

    restarted = iterations("accelerated")
    assert iterations("accelerated", shqp=True) < restarted < iterations("accelerated", restart=False)
    assert restarted < iterations("simultaneous")


def test_warm_start_takes_fewer_iterations():
    pool.assert_warm_start_helps("accelerated", 0.99)


@pytest.mark.parametrize("shqp", [False, True])
@pytest.mark.parametrize("model", pool.POOL)
def test_tsengs_variant_agrees_with_cvxpy(model, shqp):
    pool.assert_agrees(model, "accelerated", variant="tseng", shqp=shqp)


def test_an_unknown_variant_is_named():
    with pytest.raises(nr.ModelError, match="variant"):
        pool.lens()[2].solve("accelerated", variant="nesterov")
