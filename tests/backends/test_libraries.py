"""The conventions of OSQP, PIQP, qdldl, Numba and Dask are met where we call them."""

import contextlib
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

import nearpoint as nr
from nearpoint.backends.distributed.transports import OnDask
from nearpoint.backends.engines.halfspaces import solve_osqp
from nearpoint.backends.engines.piqp import solve_piqp
from nearpoint.linalg.active_set import best_multipliers
from nearpoint.linalg.kkt import Rows, solve_refined
from nearpoint.linalg.sparse import symmetric_factors, unpivoted_factors
from nearpoint.reductions.flat import Flat


def by_piqp(qp):
    answer = solve_piqp(qp, 1e-8)
    assert answer.solved
    return answer.v, answer.rows


def by_osqp(qp):
    return solve_osqp(qp.P, qp.q, qp.A, qp.lower, qp.upper, 1e-8)


def centring(n, far=np.inf):
    """The projection of all ones on Σx ≤ 0, which is 0, with a second row and bounds that are `far` away."""
    rows, wide = sp.csr_array(np.r_[np.ones((1, n)), np.eye(1, n)]), np.full(n, far)
    return Flat(sp.eye_array(n, format="csr"), -np.ones(n), rows, -wide[:2], np.r_[0, far], -wide, wide)


@pytest.mark.parametrize("solve", [by_piqp, by_osqp])
@pytest.mark.parametrize("n", [3, 40], ids=["dense", "sparse"])
@pytest.mark.parametrize("far", [1e10, 1e20, 1e29, 1e30, 1e300])
def test_far_sides_change_nothing_and_print_nothing(solve, n, far, capfd):
    x, y = solve(centring(n, far))
    assert_allclose(x, 0, atol=1e-7)
    assert_allclose(y, [1, 0], atol=1e-7)
    assert capfd.readouterr() == ("", "")


def test_a_far_side_that_binds_is_kept():
    qp = centring(3, 1e9)._replace(q=np.array([0, 2e9, 0]))
    assert solve_piqp(qp, 1e-8).v[1] == pytest.approx(-1e9, rel=1e-6)


@pytest.mark.parametrize("solve", [by_piqp, by_osqp])
@pytest.mark.parametrize("n", [3, 40], ids=["dense", "sparse"])
def test_entries_may_be_repeated_unsorted_and_indexed_by_int64(solve, n):
    columns = np.r_[0, np.arange(n)[::-1], 0].astype(np.int64)
    rows = sp.csr_array((np.r_[0.5, np.ones(n - 1), 0.5, 1], columns, np.array([0, n + 1, n + 2])))
    halves = sp.csr_array((np.full(2 * n, 0.5), np.repeat(np.arange(n), 2), 2 * np.arange(n + 1)))
    x, y = solve(centring(n)._replace(P=halves, A=rows))
    assert_allclose(x, 0, atol=1e-7)
    assert_allclose(y, [1, 0], atol=1e-7)
    assert rows.nnz == n + 2


def test_a_sparse_saddle_system_may_lack_a_diagonal():
    weights = np.linspace(1, 2, 200)
    found = solve_refined(np.zeros(200), Rows(sp.eye_array(200, format="csr"), weights), np.ones(200))
    assert_allclose(found, 1 / weights)


@pytest.mark.parametrize("shape", [(4, 9), (9, 4), (30, 30)])
def test_the_compiled_pivots_agree_with_nnls_on_read_only_and_strided_data(shape):
    rng = np.random.default_rng(0)
    normals, point = rng.normal(size=shape[::-1]).T, rng.normal(size=shape[1])
    zeros = np.broadcast_to(0.0, shape[0])
    weights = best_multipliers(normals, -normals @ point, zeros + 1e-14, zeros)
    assert (weights >= 0).all()
    assert_allclose(weights @ normals, scipy.optimize.nnls(normals.T, point)[0] @ normals, atol=1e-10)


def test_the_pivots_give_up_on_numbers_that_are_not_finite():
    assert best_multipliers(np.full((2, 2), np.inf), -np.ones(2), np.zeros(2), np.ones(2)) is None


def test_cleaning_up_after_the_client_has_closed_keeps_the_first_error():
    dask = pytest.importorskip("distributed")
    settings = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with dask.LocalCluster(**settings) as cluster, dask.Client(cluster) as client:
        transport = OnDask([], 1, client)
    with pytest.raises(KeyboardInterrupt), contextlib.closing(transport):
        raise KeyboardInterrupt


@pytest.mark.parametrize("fault", ["empty index", "full disk"])
def test_a_numba_cache_that_fails_is_done_without(fault, tmp_path):
    script = "import nearpoint as nr; assert list(nr.sets.Ellipsoid([2, 2], 0, 1).project([2, 0])) == [1, 0]"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    if fault == "empty index":
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        (index,) = tmp_path.rglob("*.nbi")
        index.write_bytes(b"")
    else:
        pytest.importorskip("resource")
        script = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (10, 10)); {script}"
    done = subprocess.run(
        [sys.executable, "-B", "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert fault != "empty index" or index.stat().st_size


def test_pivots_are_read_only_if_superlu_has_exchanged_no_rows():
    matrix = sp.csr_array([[0.0, 1], [1, 0]])
    assert (symmetric_factors(matrix).U.diagonal() > 0).all() and unpivoted_factors(matrix) is None


@pytest.mark.parametrize("seed", range(3))
def test_pivots_mend_the_digits_that_a_far_target_costs(seed):
    rng, x = np.random.default_rng(seed), nr.Variable(6)
    rows, vertex = rng.standard_normal((6, 6)), rng.standard_normal(6)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 1e9 * rows.sum(axis=0))), [rows @ x <= rows @ vertex])
    assert problem.solve("pivoting").status == "optimal"
    assert (rows @ (x.value - vertex)).max() < 1e-8
    assert_allclose(x.value, vertex, atol=1e-4)  # the target itself has only seven decimals
