"""Stored sparse matrices are canonical and read-only, so that sharing their arrays is safe."""

import copy
import gc
import inspect
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from nearpoint import maps
from nearpoint.backends.sweeps.steps import _sweep_rows
from nearpoint.core.data import frozen, with_entries
from nearpoint.sets._knapsack import _search

COPIES = {
    "itself": lambda thing: thing,
    "deepcopy": copy.deepcopy,
    "pickle 4": lambda thing: pickle.loads(pickle.dumps(thing, 4)),
    "pickle 5": lambda thing: pickle.loads(pickle.dumps(thing, 5)),
}


def untidy(rng, m, n, index=np.int32):
    """A CSR matrix with unsorted and repeated entries."""
    columns, pointers = rng.integers(n, size=3 * m).astype(index), 3 * np.arange(m + 1, dtype=index)
    return sp.csr_array((rng.standard_normal(3 * m), columns, pointers), shape=(m, n))


def assert_frozen(matrix):
    assert not any(part.flags.writeable for part in (matrix.data, matrix.indices, matrix.indptr))
    for start, stop in zip(matrix.indptr, matrix.indptr[1:]):
        assert (np.diff(matrix.indices[start:stop]) > 0).all()


def kept_matrices(root):
    """The sparse matrices of all the maps that `root` holds."""
    pending, seen, found = [root], set(), []
    while pending:
        thing = pending.pop()
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if isinstance(thing, maps.LinearMap):
            found += filter(sp.issparse, vars(thing).values())
        if isinstance(thing, list | tuple | dict) or type(thing).__module__.startswith("nearpoint"):
            pending += gc.get_referents(thing)
    return found


def test_freezing_leaves_shared_arrays_alone():
    matrix = untidy(np.random.default_rng(0), 5, 4)
    twin = sp.csr_array((2 * matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    expected = matrix.toarray()
    tidy = frozen(matrix)
    assert_frozen(tidy)
    assert frozen(tidy) is tidy
    doubled = with_entries(tidy, 2 * tidy.data)
    assert np.shares_memory(doubled.indices, tidy.indices)
    for each, factor in ((matrix, 1), (twin, 2), (tidy, 1), (doubled, 2)):
        assert_allclose(each.toarray(), factor * expected)


@pytest.mark.parametrize("how", COPIES)
def test_every_kind_of_map_keeps_frozen_matrices(how):
    rng = np.random.default_rng(1)
    first, second = maps.Matrix(untidy(rng, 6, 6)), maps.Matrix(untidy(rng, 6, 6).tocoo())
    pick = maps.Gather(rng.integers(6, size=6), 6, rng.standard_normal(6))
    pool = [first, second.T, maps.Row({4: 2.0, 1: -3.0}, 6), maps.scaled(first, 2.0), first.absolute]
    pool += [maps.compose(*pair) for pair in ((first, second), (pick, first), (first, pick))]
    pool += [maps.Product(first, second), maps.Sum([first, pick]), maps.Stack([first, pick])]
    pool += [maps.along(first, (6, 2), 0), maps.Convolution(np.ones(2), (6,)), maps.Cumulative(6).T]
    for linear in pool:
        linear.columns(np.array([1, 0])), linear.rmatvec(np.ones(linear.shape[0])), linear.sparse
        twin = COPIES[how](linear)
        assert kept_matrices(twin)
        for matrix in kept_matrices(twin):
            assert_frozen(matrix)
        assert_array_equal(twin.dense(), linear.dense())


@pytest.mark.parametrize("how", [*COPIES, "file"])
@pytest.mark.parametrize("method", ["qp", "auto", "dykstra"])
def test_a_map_of_a_sparse_map(how, method, tmp_path):
    B, x = sp.csr_array([[1.0, 2, 0], [0, 1, 3]]), nr.Variable(3, name="x")
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - [3, 2, 1])), [nr.multiply([1, 2], B @ x) <= 1])
    problem.solve(method)
    if how == "file":
        problem.compile().save(tmp_path / "model.nrp")
    problem = nr.load(tmp_path / "model.nrp") if how == "file" else COPIES[how](problem)
    result = problem.solve(method, warm_start=False)
    assert result.status == "optimal"
    assert_allclose(result["x"], [1.891304, -0.445652, 0.315217], atol=2e-6)
    assert kept_matrices(problem)
    for matrix in kept_matrices(problem):
        assert_frozen(matrix)


@pytest.mark.parametrize("seed", range(12))
def test_chains_of_sparse_maps_against_clarabel(seed):
    rng = np.random.default_rng(seed)
    A, B, target = untidy(rng, 5, 7), untidy(rng, 7, 6), 3 * rng.standard_normal(6)
    weights, order, units = rng.uniform(0.5, 2, 5), rng.permutation(6), rng.uniform(0.5, 2, 6)
    written = weights[:, None] * A.toarray() @ B.toarray() @ np.eye(6)[order]
    x, y = nr.Variable(6), cp.Variable(6)
    image = nr.multiply(weights, A @ (B @ x[order]))
    ours = nr.sum_squares(nr.multiply(units, x - target)) + seed % 2 * nr.norm(image - 1, 1)
    theirs = cp.sum_squares(cp.multiply(units, y - target)) + seed % 2 * cp.norm1(written @ y - 1)
    expected = cp.Problem(cp.Minimize(theirs), [written @ y <= 1]).solve(cp.CLARABEL)
    for method in ("qp", "auto"):
        result = nr.Problem(nr.Minimize(ours), [image <= 1]).solve(method)
        assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=1e-6, abs=1e-6))


def test_kernels_keep_one_signature():
    rng, x = np.random.default_rng(2), nr.Variable(6)
    distance = nr.Minimize(nr.sum_squares(x - 3 * rng.standard_normal(6)))
    for index in (np.int32, np.int64):
        for rows in (untidy(rng, 4, 6, index), untidy(rng, 1, 6, index), rng.standard_normal((4, 6))):
            nr.Problem(distance, [rows @ x <= 1, x >= 0]).solve("dykstra")
    nr.sets.CappedSimplex(total=1, upper=0.5).project(rng.standard_normal(6))
    for kernel in (_sweep_rows, _search):
        compiled = inspect.getclosurevars(kernel).nonlocals["compiled"]
        assert len(compiled.signatures) == 1
