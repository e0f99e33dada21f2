"""Reconstruct an image from 12 noisy views, with a projector that is never written out as a matrix."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator

import nearpoint as nr

side, views = 32, 12
u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
truth = 0.5 * (u**2 + v**2 < 0.7) + 0.5 * (abs(u - 0.2) + abs(v) < 0.35)

angles = np.pi * np.arange(views)[:, None] / views
offsets = (np.cos(angles) * u.ravel() + np.sin(angles) * v.ravel()) / 2.9 + 0.5
rays = (offsets * side).astype(int) + side * np.arange(views)[:, None]  # the ray that each pixel lies on
radon = LinearOperator(
    (views * side, side * side),
    matvec=lambda image: np.bincount(rays.ravel(), np.tile(image, views), views * side),
    rmatvec=lambda sinogram: sinogram[rays].sum(axis=0),
)
noise = 0.2 * np.random.default_rng(0).standard_normal(views * side)
measured = radon @ truth.ravel() + noise

X = nr.Variable((side, side), name="image", nonneg=True)
fits = nr.norm(radon @ nr.vec(X) - measured) <= np.linalg.norm(noise)
result = nr.Problem(nr.Minimize(nr.sum_squares(X) + 0.5 * nr.tv(X)), [fits, X <= 1]).solve(tol=1e-4)
print(result)
print(f"relative error {np.linalg.norm(X.value - truth) / np.linalg.norm(truth):.1%}")

figure, axes = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
for ax, image, title in zip(axes, (truth, X.value), ("truth", f"from {views} views")):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("tomography.png")
