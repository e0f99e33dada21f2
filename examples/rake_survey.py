"""Rake survey weights to census margins, within limits on how far a weight may move."""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
people = 20_000
answered = {"sex": [0.58, 0.42], "age": [0.12, 0.23, 0.3, 0.35], "region": [0.3, 0.3, 0.25, 0.1, 0.05]}
census = {"sex": [0.51, 0.49], "age": [0.2, 0.27, 0.28, 0.25], "region": [0.25, 0.3, 0.25, 0.12, 0.08]}
members = {name: np.eye(len(p))[rng.choice(len(p), people, p=p)].T for name, p in answered.items()}
design = rng.lognormal(5, 0.4, people)

w, cap = nr.Variable(people, name="weights"), nr.Parameter(name="cap", value=2.5)
margins = [(members[name] @ w == design.sum() * np.array(census[name])).named(name) for name in census]
limits = [(w >= 0.4 * design).named("floor"), (w <= cap * design).named("cap")]
problem = nr.Problem(nr.Minimize(nr.sum(nr.kl_div(w, design))), [margins, limits])

print(problem.solve())
ratios = w.value / design
print(f"weights move by {ratios.min():.2f} to {ratios.max():.2f}, and {np.sum(ratios > 2.499)} reach the cap")
print(f"effective sample size: {w.value.sum() ** 2 / (w.value**2).sum():,.0f} of {people:,}")

cap.value = 1.5  # too little to make up for the young, who answer least
result = problem.solve()
print(f"with a cap of {cap.value}: {result.status}, because of {' and '.join(result.conflict)}")
