"""Held and Karp's bound on a tour of 60 towns: a row for each of 2⁵⁹ ways to part them, found by a minimum cut."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection

import nearpoint as nr

count = 60
towns = np.random.default_rng(1).random((count, 2))
first, second = np.triu_indices(count, 1)
roads = np.arange(len(first))


def light_cuts(use):
    """A tour crosses every cut twice. Stoer and Wagner's phases meet the lightest cut, and often other light ones."""
    weights, groups, rows = np.zeros((count, count)), np.eye(count, dtype=bool), []
    weights[first, second] = weights[second, first] = use
    while len(weights) > 1:
        order, pull = [0], weights[0].copy()
        for _ in range(len(weights) - 1):
            pull[order] = -np.inf
            order.append(pull.argmax())
            pull += weights[order[-1]]
        kept, last = order[-2:]
        crossing = groups[last, first] != groups[last, second]
        if use @ crossing < 2 - 1e-9:
            rows.append(-1.0 * crossing)
        weights[kept] += weights[last]
        weights[:, kept] += weights[:, last]
        groups[kept] |= groups[last]
        weights, groups = np.delete(np.delete(weights, last, 0), last, 1), np.delete(groups, last, 0)
    return (sp.csr_array(np.array(rows)), -2.0) if rows else None


ends = sp.csr_array((np.ones(2 * len(roads)), (np.r_[first, second], np.r_[roads, roads])))
use = nr.Variable(len(roads), name="use", bounds=(0, 1))
length = np.linalg.norm(towns[first] - towns[second], axis=1) @ use
rules = [ends @ use == 2, use.within(nr.sets.FromSeparation(light_cuts))]
result = nr.Problem(nr.Minimize(length), rules).solve(verbose=True)
print(f"no tour is shorter than {result.bound:.4f}")

figure, ax = plt.subplots(figsize=(5, 5), layout="constrained")
shown = use.value > 1e-6
lines = np.stack([towns[first[shown]], towns[second[shown]]], axis=1)
ax.add_collection(LineCollection(lines, linewidths=2.5 * use.value[shown] ** 2))
ax.plot(*towns.T, "k.")
ax.set(title="Thin roads are used in part", xticks=[], yticks=[], aspect="equal")
figure.savefig("subtour_bound.png")
