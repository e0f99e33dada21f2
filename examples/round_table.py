"""Controlled rounding: publish a table in multiples of 5, so that its margins still add up.

Each cell and each total goes to one of its two nearest multiples.
"""

import numpy as np

import nearpoint as nr

BASE = 5
cells = np.random.default_rng(0).poisson(np.outer([40, 12, 25, 7, 3], [1, 0.6, 2, 0.3]))
table = np.block([[cells, cells.sum(axis=1, keepdims=True)], [cells.sum(axis=0), cells.sum()]])

X = nr.Variable(
    table.shape, integer=True, bounds=[np.floor(table / BASE), np.ceil(table / BASE)], name="fives"
)
margins = [X[:, :-1].sum(axis=1) == X[:, -1], X[:-1].sum(axis=0) == X[-1]]
result = nr.Problem(nr.Minimize(nr.sum_squares(BASE * X - table)), margins).solve()

plain = np.round(table / BASE)
misses = np.r_[plain[:, :-1].sum(axis=1) != plain[:, -1], plain[:-1].sum(axis=0) != plain[-1]]
print(result)
print(f"rounded cell by cell, {misses.sum()} of {len(misses)} totals would not add up; here all do:")
print((BASE * X.value).astype(int))
