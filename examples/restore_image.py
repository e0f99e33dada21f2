"""The image nearest to a noisy one that has pixels in [0, 1], little total variation, and a few pixels known well."""

import matplotlib.pyplot as plt
import numpy as np

import nearpoint as nr

side, rng = 256, np.random.default_rng(0)
u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
truth = 0.6 * (u**2 + v**2 < 0.7) + 0.4 * (abs(u - 0.2) + abs(v) < 0.35) - 0.3 * (np.hypot(u + 0.4, v) < 0.15)
noisy, known = truth + 0.3 * rng.standard_normal(truth.shape), rng.random(truth.shape) < 0.01
budget = nr.tv(truth).value

X = nr.Variable(truth.shape, name="image", bounds=(0, 1))
rules = [nr.tv(X) <= budget, nr.norm(X[known] - truth[known]) <= 0.01 * np.sqrt(known.sum())]
result = nr.Problem(nr.Minimize(nr.sum_squares(X - noisy)), rules).solve(tol=1e-4, verbose=True)
for name, image in (("noisy", noisy), ("restored", X.value)):
    print(f"{name}: relative error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.1%}")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, image, title in zip(axes, (truth, noisy, X.value), ("truth", "noisy", result.status)):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("restore_image.png")
