"""Under each of JAX's transforms a layer gives what its closed form does."""

import logging
import os
import subprocess
import sys

import numpy as np
import pytest
from layer_models import SIZES, VECTORS, closed_forms, table_with_margins

jax = pytest.importorskip("jax")
import jax.numpy as jnp  # noqa: E402
from jax import grad, jacfwd, jacrev, jit, lax, vmap  # noqa: E402
from jax.sharding import Mesh, PartitionSpec  # noqa: E402

from nearpoint.jax import Layer  # noqa: E402

jax.config.update("jax_enable_x64", True)
V, S, BOTH = VECTORS, SIZES, (0, 1)


def loss(f):
    return lambda v, s: jnp.sin(f(v, s)).sum()


def rollout(f):
    return lambda v, s: lax.scan(lambda x, step: (f(x + step, s), None), v, V)[0]


def either(f):
    return lambda v, s: lax.cond(v[0] > 0.3, lambda: f(v, s), lambda: f(-2 * v, 1.0))


def sharded(f):
    mesh, rows = Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(vmap(f, (0, None)), mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)


def pullbacks_in_another_order(f):
    pullbacks = vmap(lambda v, s: jax.vjp(f, v, s)[1])(V, S)
    return vmap(lambda pullback, g: pullback(g))(jax.tree.map(lambda a: a[::-1], pullbacks), V)


TRANSFORMS = {
    "jvp": lambda f: jax.jvp(f, (V[0], S[0]), (V[2], S[1])),
    "jacfwd": lambda f: jacfwd(f, BOTH)(V[0], S[0]),
    "jacrev": lambda f: jacrev(f, BOTH)(V[0], S[0]),
    "jit of jacfwd": lambda f: jit(vmap(jacfwd(f, BOTH)))(V, S),
    "jacfwd of jit": lambda f: jacfwd(jit(vmap(f, (0, None))), BOTH)(V[:2], 1.0),
    "a Python float under jit": lambda f: grad(jit(lambda v: f(v, 1.0)[0]))(V[0]),
    "a Python int": lambda f: grad(jit(lambda v: f(v, 1)[0]))(V[0]),
    "grad of scan": lambda f: grad(loss(rollout(f)), BOTH)(V[0], 1.0),
    "jvp of scan": lambda f: jax.jvp(lambda v: rollout(f)(v, 1.0), (V[0],), (V[2],)),
    "grad of cond": lambda f: vmap(grad(loss(either(f)), BOTH))(V, S),
    "jvp of cond": lambda f: jacfwd(either(f), BOTH)(V[1], 1.0),
    "checkpoint": lambda f: grad(loss(jax.checkpoint(lambda v, s: f(f(v, 1.0) + v, s))), BOTH)(V[0], S[0]),
    "jacfwd of checkpoint": lambda f: jacfwd(jax.checkpoint(f), BOTH)(V[0], 1.0),
    "jacobian of a batch's loss": lambda f: jax.jacobian(loss(vmap(f, (0, None))), BOTH)(V, S[0]),
    "pullbacks in another order": pullbacks_in_another_order,
    "jvp of a pullback": lambda f: jax.jvp(jax.vjp(f, V[0], S[0])[1], (V[1],), (V[2],)),
    "grad of a pushforward": lambda f: grad(lambda t: jax.jvp(f, (V[0], S[0]), (t, S[1]))[1][0])(V[1]),
    "grad of shard_map": lambda f: grad(loss(sharded(f)), BOTH)(V, 1.0),
    "jit of shard_map": lambda f: jit(grad(loss(sharded(f)), BOTH))(V, S[0]),
    "jvp of shard_map": lambda f: jax.jvp(jit(sharded(f)), (V, S[0]), (V[::-1], S[1])),
}


def pair(kind):
    model, answer = closed_forms()[kind]
    layer = Layer(*model)
    return lambda v, s: layer(v, s)[0], lambda v, s: answer(jnp, v, s)


def close(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6, strict=True)


@pytest.mark.parametrize("kind", closed_forms())
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transform(transform, kind):
    close(*map(TRANSFORMS[transform], pair(kind)))


def test_shard_map_on_two_devices():
    script = """
from test_jax_transforms import *
assert len(jax.devices()) == 2
for transform in TRANSFORMS:
    if "shard_map" in transform:
        test_a_transform(transform, "cone")
"""
    here = os.path.dirname(__file__)
    own = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join([here, os.path.dirname(here)])}
    subprocess.run([sys.executable, "-c", script], env=os.environ | own, check=True, timeout=300)


@pytest.mark.parametrize("kind", closed_forms())
def test_batch_axes_broadcast(kind):
    ours, exact = pair(kind)
    each = vmap(vmap(exact, (None, 0)), (0, None))
    close(
        jax.jacobian(loss(lambda v, s: ours(v[:, None], s)), BOTH)(V, S[:3]), grad(loss(each), BOTH)(V, S[:3])
    )


@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_a_true_second_derivative_is_refused(outer, inner):
    with pytest.raises(NotImplementedError, match="no second derivative"):
        outer(inner(pair("cone")[0]))(V[0], S[0])


def test_a_transform_without_jit_compiles_once(caplog):
    ours, _ = pair("cone")
    step = vmap(grad(loss(ours)), (0, None))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        step(V[:3], 1.0)
        first = caplog.text.count("Compiling")
        for scale in (2, 3):
            step(scale * V[:3], 1.0)
    assert caplog.text.count("Compiling") == first > 0


def test_a_gradient_reuses_its_forward_pass(monkeypatch):
    from nearpoint.batched import Batched

    solves, solve = [], Batched.__call__
    monkeypatch.setattr(Batched, "__call__", lambda *given: solves.append(None) or solve(*given))
    ours, _ = pair("cone")
    jax.block_until_ready(jit(vmap(jacrev(ours), (0, None)))(V, 1.0))
    assert len(solves) == 1


@pytest.mark.parametrize("loss", ["squares", "entropy"])
def test_margins_in_float32_are_consistent(loss):
    rng = np.random.default_rng(0)
    rows, columns = jax.nn.softmax(rng.standard_normal((2, 4, 6)).astype(np.float32))
    (table,) = jit(Layer(*table_with_margins(loss)))(np.zeros((6, 6), np.float32), rows, columns)
    np.testing.assert_allclose([table.sum(axis=2), table.sum(axis=1)], [rows, columns], rtol=2e-6)
