"""The JAX layer."""

import copy
import pickle

import numpy as np
import pytest
from layer_models import correlation, nearest, polyhedron, safety_filter, with_an_infeasible_item

import nearpoint as nr

jax = pytest.importorskip("jax")
import jax.numpy as jnp  # noqa: E402
from jax.test_util import check_grads  # noqa: E402

import nearpoint.jax  # noqa: E402
from nearpoint.jax import Layer  # noqa: E402

jax.config.update("jax_enable_x64", True)


def built(model, count=4):
    problem, data = model(np.random.default_rng(0), count)
    return Layer(problem, list(data), problem.variables()), [jnp.asarray(array) for array in data.values()]


def close(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-7)


def gradient_of(layer):
    return jax.grad(lambda arrays: jnp.sin(layer(*arrays)[0]).sum())


@pytest.mark.parametrize("model", [polyhedron, safety_filter, correlation])
def test_gradients_agree_with_differences_and_under_every_transformation(model):
    layer, arrays = built(model)
    check_grads(layer, arrays, 1, modes=["rev"], eps=1e-6)
    expected = gradient_of(layer)(arrays)
    close(jax.jit(jax.vmap(layer))(*arrays), layer(*arrays))
    close(jax.jit(gradient_of(layer))(arrays), expected)
    close(gradient_of(jax.vmap(layer))(arrays), expected)
    close(jax.jit(jax.vmap(gradient_of(layer)))(arrays), expected)
    close(gradient_of(jax.checkpoint(layer))(arrays), expected)


def test_shared_arguments_under_vmap():
    layer, (v, a, b) = built(polyhedron)
    shared = [v, a[0], b[0]]
    close(gradient_of(jax.vmap(layer, (0, None, None)))(shared), gradient_of(layer)(shared))
    close(jax.vmap(layer, (0, None, None))(*shared), layer(*shared))
    each = jax.vmap(lambda v: gradient_of(layer)([v, a[0], b[0]]))(v)
    close([part[2] for part in each], gradient_of(layer)([v[2], a[0], b[0]]))
    close(jax.vmap(layer, (0, None, None))(v[:1], a[0], b[0])[0], layer(*shared)[0][:1])


def test_vmap_over_a_batch_and_over_itself():
    layer, (v, a, b) = built(polyhedron)
    expected = [gradient_of(layer)([v, matrix, b[0]]) for matrix in a[:2]]
    found = jax.vmap(lambda matrix: gradient_of(layer)([v, matrix, b[0]]))(a[:2])
    close(found, [jnp.stack(parts) for parts in zip(*expected)])
    twice = jax.vmap(jax.vmap(layer, (0, None, None)), (None, 0, None))(v, a[:2], b[0])[0]
    close(twice[1], layer(v, a[1], b[0])[0])


def test_the_jacobian_of_a_projection_on_a_plane():
    x, v = nr.Variable(3), nr.Parameter(3)
    layer = Layer(nearest(x, v, [nr.sum(x) == 1]), [v], [x])
    close(jax.jacrev(layer)(jnp.arange(3.0)), np.eye(3) - 1 / 3)


def test_a_long_scan_outlasts_the_passes_that_are_kept(monkeypatch):
    layer, (v, a, b) = built(safety_filter)

    def rollout(start):
        return jax.lax.scan(lambda x, rows: (layer(1.5 * x, rows, b[0])[0], None), start, a)[0].sum()

    expected = jax.grad(rollout)(v[0])
    monkeypatch.setattr(nearpoint.jax, "KEPT", 1)
    close(jax.grad(rollout)(v[0]), expected)
    check_grads(rollout, [v[0]], 1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_dtype_is_kept(kind, wrap):
    layer, arrays = built(polyhedron)
    arrays = [array.astype(kind) for array in arrays]
    assert {part.dtype for part in (*wrap(layer)(*arrays), *wrap(gradient_of(layer))(arrays))} == {
        jnp.dtype(kind)
    }


def test_complex_arrays():
    z, v = nr.Variable(3, complex=True), nr.Parameter(3, complex=True)
    layer = Layer(nearest(z, v, [nr.norm(z) <= 1, z[0] == 1j * z[1]]), [v], [z], tol=1e-12)
    check_grads(layer, [jnp.array([1 + 2j, -1j, 0.5])], 1, modes=["rev"], eps=1e-5)


def test_an_infeasible_item_raises_or_gives_nan():
    problem, parameters, variables, arrays = with_an_infeasible_item()
    layer = Layer(problem, parameters, variables)
    for function in (layer, lambda *arrays: gradient_of(layer)(arrays)):
        with pytest.raises(nr.SolveError, match=r"item 1 of the batch.*infeasible"):
            function(*arrays)
    with pytest.raises(Exception, match=r"item 1 of the batch.*infeasible"):
        jax.block_until_ready(jax.jit(layer)(*arrays))
    layer = Layer(problem, parameters, variables, on_failure="nan")
    assert np.isnan(jax.jit(layer)(*arrays)[0]).all(axis=1).tolist() == [False, True, False]
    found = jax.jit(jax.grad(lambda arrays: (layer(*arrays)[0] ** 2).sum()))(arrays)
    close(found, [np.array([-0.6, 0.6, 0]), np.array([1, 0, 2])])


def test_a_copy_is_the_same_function():
    layer, arrays = built(polyhedron)
    expected = gradient_of(layer)(arrays)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(gradient_of(other)(arrays), expected)
