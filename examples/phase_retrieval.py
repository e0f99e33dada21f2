"""Recover an image from the magnitudes of its Fourier transform and the frame that holds it.

The search is local. A bright spot in a known corner, as in holography, gives it a start: the spot alone.
Without one, the search often stalls even from a good guess.
"""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
side = 12
frame = np.zeros((2 * side, 2 * side), dtype=bool)  # twice as wide as the object, to fix the phases
frame[:side, :side] = True
spot = np.zeros(frame.shape)
spot[0, 0] = 10
truth = spot + frame * rng.random(frame.shape)
magnitudes = np.abs(np.fft.fftn(truth))

x = nr.Variable(frame.shape, name="x", value=spot)
constraints = [
    x.within(nr.sets.FourierMagnitude(magnitudes)).named("magnitudes"),
    (x[~frame] == 0).named("frame"),
]
result = nr.Problem(None, constraints).solve()
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "feasible":
    raise SystemExit("the phases were not recovered")

print(f"largest error in the {side * side} pixels: {np.abs(x.value - truth).max():.1e}")
