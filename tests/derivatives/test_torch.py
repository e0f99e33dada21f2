"""The PyTorch layer."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from layer_models import MODELS, correlation, nearest, polyhedron, with_an_infeasible_item

import nearpoint as nr

torch = pytest.importorskip("torch")
from nearpoint.torch import Layer  # noqa: E402


def built(model, count=3, **options):
    problem, data = model(np.random.default_rng(0), count)
    tensors = [torch.tensor(array, requires_grad=True) for array in data.values()]
    return Layer(problem, list(data), problem.variables(), **options), tensors


@pytest.mark.parametrize("model", MODELS)
def test_gradcheck(model):
    layer, tensors = built(model)
    assert torch.autograd.gradcheck(layer, tensors, fast_mode=True)
    assert torch.autograd.gradcheck(
        layer, [tensors[0], *(tensor[1] for tensor in tensors[1:])], fast_mode=True
    )


@pytest.mark.parametrize("model", [polyhedron, correlation])
def test_gradcheck_of_every_entry_without_a_batch(model):
    layer, tensors = built(model)
    assert torch.autograd.gradcheck(layer, [tensor[0] for tensor in tensors])


@pytest.mark.parametrize("model", MODELS)
def test_a_batch_has_the_points_and_gradients_of_single_solves(model):
    problem, data = model(np.random.default_rng(1), 6)
    tensors = [torch.tensor(array, requires_grad=True) for array in data.values()]
    outputs = Layer(problem, list(data), problem.variables())(*tensors)
    sum(output.sin().sum() for output in outputs).backward()
    assert all(leaf.value is None for leaf in (*problem.parameters(), *problem.variables()))
    for k in range(6):
        for parameter, array in data.items():
            parameter.value = array[k]
        result = problem.solve(requires_grad=True, tol=1e-10)
        gradients = result.vjp({x: np.cos(result[x]) for x in problem.variables()})
        for x, output in zip(problem.variables(), outputs):
            np.testing.assert_allclose(output[k].detach(), result[x], atol=1e-6)
        for parameter, tensor in zip(data, tensors):
            np.testing.assert_allclose(tensor.grad[k], gradients[parameter], atol=1e-5, rtol=1e-5)


def test_at_a_vertex_with_too_many_rows_the_gradient_is_one_sided():
    x, k = nr.Variable(20), nr.Parameter()
    layer = Layer(nearest(x, 3.0 * np.arange(20), [x >= 0, x <= 1, nr.sum(x) == k]), [k], [x])
    counts = torch.tensor([2.0, 2.5], requires_grad=True)
    (layer(counts)[0] @ torch.arange(20.0)).sum().backward()
    assert counts.grad.round(decimals=4).tolist() in ([17, 17], [18, 17])


@pytest.mark.parametrize("kind", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_the_dtype_is_kept(kind):
    layer, tensors = built(polyhedron)
    tensors = [tensor.detach().to(kind).requires_grad_() for tensor in tensors]
    (points,) = layer(*tensors)
    points.square().sum().backward()
    assert {points.dtype, *(tensor.grad.dtype for tensor in tensors)} == {kind} and points.device == tensors[
        0
    ].device


def test_complex_tensors():
    z, v = nr.Variable(3, complex=True), nr.Parameter(3, complex=True)
    layer = Layer(nearest(z, v, [nr.norm(z) <= 1]), [v], [z])
    target = torch.tensor([[1 + 2j, -1j, 0.5], [0.1j, 0.2, 0.1]], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(layer, [target])


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_an_infeasible_item_raises_or_gives_nan(method):
    problem, parameters, variables, arrays = with_an_infeasible_item()
    target, totals = (torch.tensor(array, requires_grad=True) for array in arrays)
    with pytest.raises(nr.SolveError, match=r"item 1 of the batch.*infeasible.*budget") as caught:
        Layer(problem, parameters, variables, method=method)(target, totals)
    assert caught.value.result.status == "infeasible"
    (points,) = Layer(problem, parameters, variables, on_failure="nan", method=method)(target, totals)
    assert points.isnan().all(axis=1).tolist() == [False, True, False]
    points.square().sum().backward()
    np.testing.assert_allclose(totals.grad, [1, 0, 2], atol=1e-7)
    np.testing.assert_allclose(target.grad, [-0.6, 0.6, 0], atol=1e-7)


def test_an_item_that_is_no_problem_is_named_or_gives_nan():
    problem, parameters, variables, _ = with_an_infeasible_item()
    targets, total = torch.tensor([[np.nan, 0, 0], [1, 2, 3]]), torch.tensor(1.0, requires_grad=True)
    with pytest.raises(nr.ModelError, match=r"problem 0 of the batch.*NaN"):
        Layer(problem, parameters, variables)(targets, total)
    (points,) = Layer(problem, parameters, variables, on_failure="nan")(targets, total)
    points.sum().backward()
    assert points[0].isnan().all() and total.grad.item() == pytest.approx(1)


def test_an_answer_that_is_not_unique_raises_or_warns():
    x, cost = nr.Variable(2), nr.Parameter(2)
    problem = nr.Problem(nr.Minimize(cost @ x), [x >= 0, nr.sum(x) == 1])
    costs = torch.tensor([[1.0, 2], [1, 1]], requires_grad=True)
    with pytest.raises(nr.SolveError, match=r"item 1 of the batch.*not unique"):
        Layer(problem, [cost], [x])(costs)[0][:, 0].sum().backward()
    with pytest.warns(nr.ConvergenceWarning, match="item 1 of the batch adds nothing"):
        Layer(problem, [cost], [x], on_failure="nan")(costs)[0][:, 0].sum().backward()
    assert costs.grad.abs().max() < 1e-6


@pytest.mark.parametrize("model", [polyhedron, correlation])
def test_calls_copies_and_threads_do_not_disturb_each_other(model):
    layer, tensors = built(model)

    def gradient(layer, scale):
        return torch.autograd.grad(layer(scale * tensors[0], *tensors[1:])[0].sin().sum(), tensors[0])[0]

    alone = [gradient(layer, scale) for scale in (1.0, 0.5, 2.0)]
    total = sum(layer(scale * tensors[0], *tensors[1:])[0].sin().sum() for scale in (1.0, 0.5, 2.0))
    torch.testing.assert_close(torch.autograd.grad(total, tensors[0])[0], sum(alone))
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(gradient(other, 1.0), alone[0])
    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(list(pool.map(gradient, [layer] * 9, (1.0, 0.5, 2.0) * 3)), alone * 3)


def test_other_parameters_count_with_their_values_at_the_call():
    x, v, radius = nr.Variable(2), nr.Parameter(2), nr.Parameter(name="radius")
    layer = Layer(nearest(x, v, [nr.norm(x, 3) <= radius]), [v], [x])
    target = torch.tensor([4.0, 0.0], requires_grad=True)
    with pytest.raises(nr.ModelError, match="radius is not the layer's"):
        layer(target)
    radius.value = 2
    (point,) = layer(target)
    radius.value = 9
    point.sum().backward()
    assert point.tolist() == pytest.approx([2, 0]) and target.grad.tolist() == pytest.approx([0, 1], abs=1e-6)


def test_an_empty_batch_and_a_pass_without_gradients():
    layer, tensors = built(polyhedron)
    assert layer(*(tensor[:0] for tensor in tensors))[0].shape == (0, 5)
    with torch.inference_mode():
        assert not layer(*tensors)[0].requires_grad


def test_faults_are_named():
    layer, (v, a, b) = built(polyhedron)
    problem, data = polyhedron(np.random.default_rng(0), 1)
    for call, message in [
        (lambda: layer(v, a), "one argument for each"),
        (lambda: layer(v[:, :4], a, b), r"has shape \(3, 4\)"),
        (lambda: layer(v[:2], a, b), "different lengths"),
        (lambda: layer(v.detach().numpy(), a, b), "dense tensors"),
        (lambda: layer(v, a, b, tolerance=1e-3), "unknown option 'tolerance'"),
        (lambda: Layer(problem, [nr.Parameter()], problem.variables()), "not a parameter of this problem"),
        (lambda: Layer(problem, list(data), problem.variables()[0]), "must be a list"),
        (lambda: Layer(problem, list(data), problem.variables(), on_failure="skip"), "on_failure"),
        (lambda: Layer(problem, list(data), problem.variables(), tol=-1), "tol"),
    ]:
        with pytest.raises(nr.ModelError, match=message):
            call()
    x, p = nr.Variable(2), nr.Parameter(2)
    with pytest.raises(nr.ModelError, match="need a convex problem"):
        Layer(nearest(x, p, [nr.norm(x) >= 1]), [p], [x], on_failure="nan")(torch.ones(2, requires_grad=True))
