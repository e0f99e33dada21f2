"""Under each of PyTorch's transforms a layer gives what its closed form does."""

import gc

import numpy as np
import pytest
from layer_models import SIZES, VECTORS, closed_forms, nearest, table_with_margins

import nearpoint as nr
from nearpoint.batched import Call

torch = pytest.importorskip("torch")
from torch import func, vmap  # noqa: E402
from torch.autograd import forward_ad, functional  # noqa: E402

from nearpoint.torch import Layer  # noqa: E402

V, S, BOTH = torch.tensor(VECTORS), torch.tensor(SIZES), (0, 1)


def loss(f):
    return lambda v, s: f(v, s).sin().sum()


def dual_numbers(f):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(
            f(forward_ad.make_dual(V[0], V[2]), forward_ad.make_dual(S[0], S[1]))
        ).tangent


def backward_of_vmap(f):
    v, s = V.clone().requires_grad_(), S[0].clone().requires_grad_()
    vmap(loss(f), (0, None))(v, s).sum().backward()
    return v.grad, s.grad


def weight_of_a_gradient_penalty(f):
    v, weights = V[0].clone().requires_grad_(), V[2].clone().requires_grad_()
    (slope,) = torch.autograd.grad((weights * f(v, S[0])).sin().sum(), v, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), weights)


TRANSFORMS = {
    "grad": lambda f: func.grad(loss(f), BOTH)(V[0], S[0]),
    "jacrev": lambda f: func.jacrev(f, BOTH)(V[0], S[0]),
    "jacfwd": lambda f: func.jacfwd(f, BOTH)(V[0], S[0]),
    "jvp": lambda f: func.jvp(f, (V[0], S[0]), (V[2], S[1])),
    "dual numbers": dual_numbers,
    "vmap": lambda f: vmap(f, (1, 0))(V.T, S),
    "vmap twice": lambda f: vmap(vmap(f, (0, None)), (None, 0))(V, S[:2]),
    "vmap of grad": lambda f: vmap(func.grad(loss(f), BOTH), (0, None))(V, S[0]),
    "grad of vmap": lambda f: func.grad(loss(vmap(f, (None, 0))), BOTH)(V[0], S),
    "vmap of jacrev": lambda f: vmap(func.jacrev(f, BOTH))(V, S),
    "jacrev of vmap": lambda f: func.jacrev(vmap(f, (0, None)), BOTH)(V, S[0]),
    "jacfwd of vmap": lambda f: func.jacfwd(vmap(f, (0, None)), BOTH)(V[:2], S[0]),
    "backward of vmap": backward_of_vmap,
    "jvp by two backward passes": lambda f: functional.jvp(f, (V[0], S[0]), (V[2], S[1])),
    "jacobian": lambda f: functional.jacobian(f, (V[0], S[0])),
    "jvp of a pullback": lambda f: func.jvp(func.vjp(f, V[0], S[0])[1], (V[1],), (V[2],)),
    "weight of a gradient penalty": weight_of_a_gradient_penalty,
}


def pair(kind):
    model, answer = closed_forms()[kind]
    layer = Layer(*model)
    return lambda v, s: layer(v, s)[0], lambda v, s: answer(torch, v, s)


@pytest.mark.parametrize("kind", closed_forms())
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transform(transform, kind):
    torch.testing.assert_close(*map(TRANSFORMS[transform], pair(kind)), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("kind", closed_forms())
def test_batch_axes_broadcast(kind):
    ours, exact = pair(kind)
    each = vmap(vmap(exact, (None, 0)), (0, None))
    found = func.grad_and_value(loss(lambda v, s: ours(v[:, None], s)), BOTH)(V, S[:3])
    torch.testing.assert_close(found, func.grad_and_value(loss(each), BOTH)(V, S[:3]), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    "second",
    [
        func.hessian,
        lambda f: func.jacrev(func.jacrev(f)),
        lambda f: func.jacrev(func.jacfwd(f)),
        lambda f: func.jacfwd(func.jacfwd(f)),
        lambda f: lambda v: functional.hessian(f, v),
        lambda f: lambda v: functional.hvp(f, v, v),
    ],
)
@pytest.mark.parametrize("outer", [torch.sum, lambda x: x.sin().sum()], ids=["linear", "curved"])
def test_a_true_second_derivative_is_refused(second, outer):
    ours, _ = pair("cone")
    with pytest.raises(NotImplementedError, match="no second derivative"):
        second(lambda v: outer(ours(v, S[0])))(V[0])


def test_the_forward_pass_is_freed_by_backward_unless_the_graph_is_retained():
    def passes():
        gc.collect()
        return sum(type(thing) is Call for thing in gc.get_objects())

    before, v = passes(), V.clone().requires_grad_()
    total = pair("entropy")[0](v, S).sum()
    total.backward(retain_graph=True)
    assert passes() == before + 1
    total.backward()
    assert passes() == before
    with pytest.raises(RuntimeError, match="a second time"):
        total.backward()


def test_a_correlation_matrix_in_float32_is_symmetric():
    x, guess = nr.Variable((9, 9), symmetric=True), nr.Parameter((9, 9), symmetric=True)
    given = torch.corrcoef(torch.randn(9, 40, generator=torch.Generator().manual_seed(0)))
    given[0, 1] = torch.nextafter(given[1, 0], torch.tensor(9.0))
    layer = Layer(nearest(x, guess, [nr.diag(x) == 1, x >> 0]), [guess], [x])
    torch.testing.assert_close(layer(given)[0], given)
    guess.value = given.numpy()
    assert np.array_equal(guess.value, guess.value.T)
    given[0, 1] += 1e-3
    with pytest.raises(nr.ModelError, match="declared symmetric"):
        layer(given)


@pytest.mark.parametrize("loss", ["squares", "entropy"])
def test_margins_in_float32_are_consistent(loss):
    generator, layer = torch.Generator().manual_seed(0), Layer(*table_with_margins(loss))
    scores, logits = torch.randn(8, 6, 6, generator=generator), torch.randn(2, 8, 6, generator=generator)

    def gradient(kind):
        own = logits.to(kind).requires_grad_()
        rows, columns = own.softmax(dim=2)
        (table,) = layer(scores.to(kind), rows, columns)
        torch.testing.assert_close((table.sum(dim=2), table.sum(dim=1)), (rows, columns), atol=0, rtol=2e-6)
        return table.detach(), torch.autograd.grad(table.square().sum(), own)[0]

    torch.testing.assert_close(
        gradient(torch.float32), gradient(torch.float64), atol=1e-5, rtol=0, check_dtype=False
    )
    rows, columns = logits.softmax(dim=2)
    with pytest.raises(nr.SolveError, match="infeasible"):
        layer(scores, rows, 1.0001 * columns)


def test_floors_in_float32_may_use_up_their_total():
    x, floors = nr.Variable(5), nr.Parameter(5)
    shares = torch.randn(12, 5, generator=torch.Generator().manual_seed(0)).softmax(dim=1)
    assert (shares.double().sum(dim=1) > 1 + 2e-8).any()
    layer = Layer(nearest(x, np.arange(5.0), [x >= floors, nr.sum(x) == 1]), [floors], [x])
    torch.testing.assert_close(layer(shares)[0], shares)
