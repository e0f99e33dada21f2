"""Recover an image from the magnitudes of its Fourier transform and the frame that holds it.

There is no start. The magnitudes cannot tell an image from itself turned half round, so either may be found.
"""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
side = 12
frame = np.zeros((2 * side, 2 * side), dtype=bool)  # twice as wide as the object, to fix the phases
frame[:side, :side] = True
truth = frame * rng.random(frame.shape)
magnitudes = np.abs(np.fft.fftn(truth))

x = nr.Variable(frame.shape, name="x")
constraints = [
    x.within(nr.sets.FourierMagnitude(magnitudes)).named("magnitudes"),
    (x[~frame] == 0).named("frame"),
    x >= 0,
]
result = nr.Problem(None, constraints).solve()
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "feasible":
    raise SystemExit("the phases were not recovered")

image, found = truth[:side, :side], x.value[:side, :side]
error = min(np.abs(found - image).max(), np.abs(found[::-1, ::-1] - image).max())
print(f"largest error in the {side * side} pixels: {error:.1e}")
assert error < 1e-6
