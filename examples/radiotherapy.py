"""Split feasibility: find beam intensities whose dose covers a tumour and spares the organ beside it."""

import matplotlib.pyplot as plt
import numpy as np

import nearpoint as nr

side = 40
u, v = (axis.ravel() for axis in np.meshgrid(*2 * [np.linspace(-1, 1, side)]))
tumour, organ = u**2 + v**2 < 0.09, (u - 0.55) ** 2 + v**2 < 0.03
angles, offsets = np.linspace(0, 2 * np.pi, 9, endpoint=False), np.linspace(-0.4, 0.4, 11)
beamlets = [
    np.exp(-(((np.cos(a) * u + np.sin(a) * v - offset) / 0.08) ** 2) - 0.3 * (np.cos(a) * v - np.sin(a) * u))
    for a in angles
    for offset in offsets
]
influence = np.transpose(beamlets)

intensity, organ_limit = nr.Variable(len(beamlets), name="intensity", nonneg=True), nr.Parameter(name="limit")
dose = influence @ intensity
plan = nr.Problem(
    None,
    [
        dose[tumour].within(nr.sets.Box(60, 66)).named("tumour dose"),
        (dose[organ] <= organ_limit).named("organ dose"),
        (dose[~tumour] <= 63).named("healthy tissue"),
    ],
)
for organ_limit.value in (0.01, 15):
    result = plan.solve()
    print(f"organ limit {organ_limit.value:g} Gy: {result.status}", *result.conflict, sep="; ")
print(
    f"tumour {dose.value[tumour].min():.1f} to {dose.value[tumour].max():.1f} Gy, "
    f"organ at most {dose.value[organ].max():.1f} Gy"
)

plt.colorbar(plt.imshow(dose.value.reshape(side, side)), label="Gy")
plt.contour((tumour | organ).reshape(side, side), [0.5], colors="white")
plt.axis("off")
plt.savefig("radiotherapy.png")
