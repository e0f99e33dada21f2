"""The projection on the ball and on the cone of a p-norm, for 1 < p < ∞."""

from __future__ import annotations

import math

import numpy as np

from nearpoint.core.data import EPS, TINY, Array
from nearpoint.core.jit import kernel

STEPS = 200  # enough for bisection alone; Newton's method takes about five
QUADRATIC = 1e-9  # one Newton step from an error this small ends at rounding


def shrink(rows: Array, bounds: Array, p: float, *, cone: bool) -> tuple[Array, Array]:
    """Project each (row, bound) on {‖x‖ₚ ≤ t}, where t stays at the bound unless `cone` is set."""
    image, bounds = np.array(rows, float, order="C"), np.array(bounds, float)
    _shrink(image, bounds, float(p), float(cone))
    return image, bounds


@kernel
def _shrink(rows: Array, bounds: Array, p: float, slope: float) -> None:
    """In place. With a = |row| and x = t·u, solve t·u + λ·uᵖ⁻¹ = a and Σuᵖ = 1, where t = bound + slope·λ.

    The outer iteration is Newton's on ‖u‖ₚ¹⁻ᵖ, which is nearly linear in λ, inside a bracket. The inner
    one is Newton's on the convex αy + βyᵐ = a, where y is whichever of u and uᵖ⁻¹ makes m ≥ 1.

    With `numerics.roots` in place of these compiled loops, a projection of 10,000 entries on a 3-norm ball
    takes 90 times as long.
    """
    size, q = rows.shape[1], p / (p - 1)
    m = p - 1 if p > 2 else 1 / (p - 1)
    a, roots, ys, powers = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for k in range(rows.shape[0]):
        row, top = rows[k], TINY
        for i in range(size):
            top = max(top, abs(row[i]))
        primal, dual = 0.0, 0.0
        for i in range(size):
            a[i] = abs(row[i]) / top
            roots[i] = ys[i] = math.sqrt(a[i]) if m == 2 else a[i] ** (1 / m)
            high, low = a[i] ** 3 if m == 2 else a[i] ** (m + 1), a[i] * roots[i]
            primal += high if p > 2 else low
            dual += low if p > 2 else high
        primal, dual, bound = primal ** (1 / p), dual ** (1 / q), bounds[k] / top
        if primal <= bound:
            continue
        if bound <= -slope * dual:  # a ball of radius 0, or a point of the polar cone
            for i in range(size):
                row[i] = 0.0
            bounds[k] = 0.0
            continue

        left, right = max(-bound, 0.0), dual * (1 + 4 * EPS)
        lam = dual * (primal - bound) / (primal + slope * dual)  # exact for p = 2
        t, mass, last = bound, 1.0, False
        for _ in range(STEPS):
            t = max(bound + slope * lam, TINY)
            alpha, beta = (t, lam) if p > 2 else (lam, t)
            if m == 2:
                for i in range(size):
                    ys[i] = 2 * a[i] / max(alpha + math.sqrt(alpha * alpha + 4 * beta * a[i]), TINY)
                    powers[i] = ys[i] * ys[i]
            else:
                reach = beta ** (-1 / m)
                for i in range(size):
                    ceiling = min(a[i] / alpha, roots[i] * reach)
                    y, power = min(ys[i], ceiling), 0.0
                    for _ in range(STEPS):
                        rate = y ** (m - 1)
                        change = (alpha * y + beta * rate * y - a[i]) / (alpha + m * beta * rate)
                        power = max(rate * (y - m * change), 0.0)
                        y = min(y - change, ceiling)
                        if abs(change) <= max(10 * QUADRATIC / m, 2 * EPS) * y:
                            break
                    ys[i], powers[i] = y, power
            mass, descent = 0.0, 0.0
            for i in range(size):
                u, w = (ys[i], powers[i]) if p > 2 else (powers[i], ys[i])
                mass += u * w
                descent += u * w * (slope * u + w) / max(t * u + lam * (p - 1) * w, TINY)
            if last or abs(mass - 1) <= 4 * EPS:
                break
            if mass > 1:
                left = lam
            else:
                right = lam
            step = math.expm1(math.log(mass) / q) * mass / ((p - 1) * descent)
            if abs(step) <= EPS * lam or right - left <= EPS * right:
                break
            if left < lam + step < right:
                lam, last = lam + step, abs(mass - 1) <= QUADRATIC
            else:
                lam = (left + right) / 2

        if slope:
            bounds[k] = t * top
        length = bounds[k] / max(mass, TINY) ** (1 / p)
        for i in range(size):
            row[i] = math.copysign(length * (ys[i] if p > 2 else powers[i]), row[i])
