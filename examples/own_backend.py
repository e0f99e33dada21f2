"""A backend of your own: damped Dykstra sweeps, with limits, duals, warm starts and the checker for free."""

import numpy as np

import nearpoint as nr


def sweeps(form, *, damping=1.0):
    y = list(form.multipliers)  # zeros, or the warm start
    x = form.target - sum(block.map.T @ own for block, own in zip(form.blocks, y))
    while True:
        for i, block in enumerate(form.blocks):
            gamma = block.norm**2 / damping
            u = block.map @ x + gamma * y[i]
            new = (u - block.prox(u, gamma)) / gamma
            x, y[i] = x - block.map.T @ (new - y[i]), new
        yield x, y


rng = np.random.default_rng(0)
risks, loadings, held = rng.uniform(0.5, 2, 40), rng.normal(size=(5, 40)), rng.dirichlet(np.ones(40))
w, wanted = nr.Variable(40, name="w"), nr.Parameter(40, name="wanted", value=rng.dirichlet(np.full(40, 0.3)))
exposure = nr.norm(loadings @ w) <= 0.1
cost = nr.sum_squares(nr.multiply(risks, w - wanted)) + 0.01 * nr.norm(w - held, 1)
problem = nr.Problem(nr.Minimize(cost), [w >= 0, nr.sum(w) == 1, exposure])

first = problem.solve(sweeps, damping=0.9)
print(first, "price of exposure:", round(exposure.dual_value, 6))

wanted.value = wanted.value + 1e-5 * rng.normal(size=40)
again = problem.solve(sweeps, damping=0.9)  # starts from the last multipliers
print(again)

ours = problem.solve(warm_start=False)
assert first.status == again.status == "optimal" and again.iterations < first.iterations
assert np.allclose(again[w], ours[w], atol=1e-6)
