"""Fit a dose-response curve that is known only to be increasing and concave."""

import matplotlib.pyplot as plt
import numpy as np

import nearpoint as nr

dose = np.linspace(0, 10, 400)
truth = dose / (1 + dose)
response = truth + 0.1 * np.random.default_rng(0).standard_normal(dose.size)

fit = nr.Variable(dose.size, name="fit")
result = nr.Problem(
    nr.Minimize(nr.sum_squares(fit - response)), [nr.diff(fit) >= 0, nr.diff(fit, 2) <= 0]
).solve()
print(result)
print(
    f"root mean square error: {np.std(response - truth):.3f} in the data, {np.std(fit.value - truth):.3f} in the fit"
)

plt.plot(dose, response, ".", color="0.7", label="data")
plt.plot(dose, truth, "--", label="truth")
plt.plot(dose, fit.value, label="fit")
plt.gca().set(xlabel="dose", ylabel="response")
plt.legend()
plt.savefig("shape_constrained_fit.png")
