"""The derivatives of a solve, held against central differences of further solves."""

import numpy as np
import scipy.sparse as sp

import nearpoint as nr
from nearpoint.batched import Batched


def like(rng, value):
    """A random array of a value's kind: as sparse, as symmetric and as complex."""
    if sp.issparse(value):
        return sp.csr_array((rng.standard_normal(value.nnz), value.indices, value.indptr), shape=value.shape)
    found = rng.standard_normal(np.shape(value))
    if np.iscomplexobj(value):
        found = found + 1j * rng.standard_normal(np.shape(value))
    is_square = np.ndim(value) == 2 and len(value) == len(value.T)
    return found + found.conj().T if is_square and np.allclose(value, value.conj().T) else found


def inner(a, b):
    return float(np.real((a.conj() * b).sum())) if np.ndim(a) else float(np.real(np.conj(a) * b))


def check_derivatives(problem, *, variables=None, step=1e-5, rtol=2e-4, seed=0, **options):
    """Each parameter moves alone. Returns the largest rate, so that a test can see that something has moved."""
    rng, options = (
        np.random.default_rng(seed),
        {"tol": 1e-11, "warm_start": False, "requires_grad": True} | options,
    )
    result = problem.solve(**options)
    assert result.status in ("optimal", "feasible")
    chosen = variables or problem.variables()
    weights = {x: like(rng, result[x]) for x in chosen}
    gradients, fastest = result.vjp(weights), 0.0
    assert set(gradients) == set(problem.parameters())
    for parameter in problem.parameters():
        value, ends = parameter.value, []
        direction = like(rng, value)
        for sign in (1, -1):
            parameter.value = value + sign * step * direction
            ends.append(problem.solve(**options))
        parameter.value = value
        rates = {x: (ends[0][x] - ends[1][x]) / (2 * step) for x in chosen}
        size = max(np.abs(rate).max() for rate in rates.values())
        slope, fastest = sum(inner(weights[x], rates[x]) for x in chosen), max(fastest, size)
        allowed = rtol * max(size, 0.1)
        reach = sum(np.abs(weights[x]).sum() for x in chosen)
        assert abs(inner(gradients[parameter], direction) - slope) <= allowed * reach**0.5, (parameter, slope)
        if variables is None:
            changes = result.jvp({parameter: direction})
            for x in chosen:
                np.testing.assert_allclose(changes[x], rates[x], rtol=0, atol=allowed, err_msg=parameter.name)
    return fastest


def check_batch(problem):
    """A batch in which every parameter changes has the points and the gradients of single solves."""
    parameters, variables, rng = problem.parameters(), problem.variables(), np.random.default_rng(0)
    values, layer = [p.value for p in parameters], Batched(problem, parameters, variables, "raise", {})
    arrays = [np.array([value, value + 1e-3 * like(rng, value)]) for value in values]
    call = layer(arrays, [0.0] * len(arrays), True, {}, layer.others())
    gradients = call.product(True, np.arange(2), list(map(np.cos, call.outputs)), [(2,)] * len(arrays))
    for parameter, array in zip(parameters, arrays):
        parameter.value = array[1]
    result = problem.solve(requires_grad=True)
    expected = result.vjp({x: np.cos(result[x]) for x in variables})
    for x, output in zip(variables, call.outputs):
        np.testing.assert_allclose(output[1], result[x], atol=1e-5)
    for parameter, gradient in zip(parameters, gradients):
        np.testing.assert_allclose(gradient[1], expected[parameter], atol=1e-4, rtol=1e-4)


def parameter(value, name=None, **traits):
    return nr.Parameter(np.shape(value), name, value=value, complex=np.iscomplexobj(value), **traits)
