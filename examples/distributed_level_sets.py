"""Five nodes on a star agree on one point, each holding a function or a level set.

These are the four experiments of section 5 in Pang, "Convergence rate of distributed Dykstra's algorithm with
sets defined as level sets of convex functions". The data are random as there, and made so that the answer is all ones.
Kinks take many thousands of rounds, so those runs are cut off after 600, short of the tolerance.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import nearpoint as nr

warnings.simplefilter("ignore", nr.ConvergenceWarning)  # each status is printed
M, NODES = 10, 5
ONES = np.ones(M)
rng = np.random.default_rng(0)
slopes, kinks = rng.random((2, NODES, M))
curvatures = [np.outer(v, v) + rng.random() * np.eye(M) for v in rng.random((NODES, M))]
target = ONES + slopes.mean(axis=0)  # so that the subgradients `slopes` balance the pull at the answer


def function(k, x, smooth, by_subgradients):
    """A quadratic that is 0 at the answer, or the larger of two such, which is their mean plus a kink."""
    A, slope, kink = curvatures[k], slopes[k], kinks[k] * (not smooth)
    if not by_subgradients:
        quadratic = 0.5 * nr.quad_form(x - ONES, A) + slope @ (x - ONES)
        return quadratic if smooth else quadratic + nr.abs(kink @ (x - ONES))
    return nr.function(
        lambda d: d @ A @ d / 2 + slope @ d + abs(kink @ d),
        lambda d: A @ d + slope + np.sign(kink @ d) * kink,
        x - ONES,
        convex=True,
    )


def node(k, smooth_functions, smooth_sets, by_subgradients):
    def problem(x):
        distance = 0.5 * nr.sum_squares(x - target)
        if smooth_sets is not None and k in (1, 2):  # a level set, which is always handled by cuts
            return nr.Problem(nr.Minimize(distance), [function(k, x, smooth_sets, True) <= 0])
        return nr.Problem(nr.Minimize(distance + function(k, x, smooth_functions, by_subgradients)))

    return problem


EXPERIMENTS = {
    "smooth functions": (True, None),
    "smooth functions and level sets": (True, True),
    "smooth functions, nonsmooth level sets": (True, False),
    "nonsmooth functions and level sets": (False, False),
}
optimum = NODES * 0.5 * np.sum((ONES - target) ** 2)
figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for ax, (title, kinds) in zip(axes.flat, EXPERIMENTS.items()):
    for colour, (treatment, by_subgradients) in enumerate(
        [("proximable", False), ("subdifferentiable", True)]
    ):
        network = nr.Network(
            M, [node(k, *kinds, by_subgradients) for k in range(NODES)], [(0, k) for k in range(1, NODES)]
        )
        path = []
        result = network.solve(
            schedule="pairwise",
            tol=1e-7,
            max_iter=600 if False in kinds else None,
            callback=lambda progress, path=path: path.append(progress["x"]),
        )
        errors = NODES * 0.5 * np.sum((np.array(path) - ONES) ** 2, axis=1)
        gaps = optimum - np.array([step.bound for step in result.history])
        error, bounded = np.abs(result["x"] - 1).max(), (errors <= gaps + 1e-13).all()
        print(f"{title}, {treatment}: {result.status} in {result.iterations} rounds, error {error:.0e}")
        assert bounded, "the duality gap must bound the squared error"
        assert error <= 1e-6 or (result.status == "iteration_limit" and False in kinds)
        ax.semilogy(np.maximum(gaps, 1e-16), f"C{colour}", label=f"duality gap, {treatment}")
        ax.semilogy(np.maximum(errors, 1e-16), f"C{colour}--", label=f"½‖x − x*‖², {treatment}")
    ax.set(title=title, xlabel="round")
axes[0, 0].legend()
figure.savefig("distributed_level_sets.png")
print("drew distributed_level_sets.png")
