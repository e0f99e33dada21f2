"""Cones with a planted point and normal, an automorphism that mixes their units, and their spellings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import nearpoint as nr
from hunt.judge import pick


class Cone(NamedTuple):
    name: str
    shape: tuple
    point: np.ndarray  # flat, on the boundary
    dual: np.ndarray  # in the dual cone, and orthogonal to the point
    inward: np.ndarray  # point + inward is interior; it has many zeros, and those entries may be fixed
    move: np.ndarray  # the automorphism, a triangular matrix
    state: Callable  # the user's operand -> constraints
    outside: Callable  # z -> about its distance from the cone
    one: int | None = None  # the spelling takes this entry to be 1
    symmetric: bool = False

    def mirrored(self, rows):
        if not self.symmetric:
            return rows
        squares = rows.reshape(*rows.shape[:-1], *self.shape)
        return (squares + squares.swapaxes(-1, -2)).reshape(rows.shape) / 2


def sizes(rng, spread, count=None):
    """Often at the ends of the range, and sometimes round numbers."""
    exponents = spread * np.clip(rng.uniform(-1.5, 1.5, count), -1, 1)
    return 10.0 ** pick(rng, exponents, np.round(exponents))


def within(region):
    return lambda u: [u.within(region) if u.ndim == 1 else u.within(region, axis=1)]


def stacked(rng, name, count, draw, state, outside, one=None):
    """`count` cones, one in each row of a matrix. `draw` gives one's point, dual, inward and move."""
    points, duals, inwards, moves = zip(*(draw(k > 0 and rng.random() < 0.3) for k in range(count)))
    shape = (count, len(points[0]))
    return Cone(
        f"{count} of {name}",
        shape[1:] if count == 1 else shape,
        *map(np.concatenate, (points, duals, inwards)),
        block_diag(*moves),
        state,
        lambda z: max(outside(row) for row in z.reshape(shape)),
        one,
    )


def second_order(rng, spread, has_constants):
    """‖s‖ ≤ t on (s, t). Each cone has its own unit."""
    m, count = pick(rng, 1, 2, 5), pick(rng, 1, 3, 12)

    def draw(at_apex):
        s = rng.normal(size=m)
        t, move = np.linalg.norm(s), sizes(rng, spread) * np.eye(m + 1)
        dual = np.r_[-s / t, 1 + at_apex] * rng.uniform(0.3, 2)
        return np.r_[s, t] * (not at_apex), dual, np.eye(m + 1)[m], move

    def norms(u):
        return [nr.norm(u[:-1]) <= u[-1]] if count == 1 else [nr.norm(u[:, :-1], 2, axis=1) <= u[:, -1]]

    name, state = pick(rng, ("norm", norms), ("NormCone", within(nr.sets.NormCone())))
    return stacked(rng, name, count, draw, state, lambda z: np.linalg.norm(z[:-1]) - z[-1])


def rotated(rng, spread, has_constants):
    """‖s‖² ≤ p·m on (p, m, s). The hyperbolic rotation takes p to k·p and m to m/k."""
    spellings = {
        "rotated norm": lambda p, m, s: nr.norm(nr.hstack([2 * s, p - m])) <= p + m,
        "halved norm": lambda p, m, s: (p + m) / 2 >= nr.norm2(nr.hstack([(m - p) / 2, s])),
        "rotated NormCone": lambda p, m, s: nr.hstack([2 * s, p - m, p + m]).within(nr.sets.NormCone()),
        "quad_over_lin": lambda p, m, s: nr.quad_over_lin(s, m) <= p,
    }
    if has_constants:
        spellings["sum_squares"] = lambda p, m, s: nr.sum_squares(s) <= p
    name, n, count = pick(rng, *spellings), pick(rng, 1, 1, 2, 6), pick(rng, 1, 1, 1, 4)
    one = 1 if name == "sum_squares" else None

    def draw(at_apex):
        at_apex = at_apex and not one
        s, m = rng.normal(size=n), 1.0 if one else rng.lognormal(0, 0.5)
        s *= rng.lognormal(0, 0.5) / np.linalg.norm(s)
        k, gain = sizes(rng, spread), sizes(rng, pick(rng, 0, spread / 2))
        move = np.diag(np.r_[k, 1 / k, np.ones(n)] * (k if one else gain))
        move[1, 1] = 1.0 if one else move[1, 1]
        dual = np.r_[m + at_apex, s @ s / m + at_apex, -2 * s]
        inward = np.r_[(1, 1) if at_apex else (1, 0) if one else pick(rng, (1, 0), (0, 1)), np.zeros(n)]
        return np.r_[s @ s / m, m, s] * (not at_apex), dual, inward, move

    def state(u):
        return [
            spellings[name](row[0], row[1], row[2:])
            for row in ([u[k] for k in range(count)] if count > 1 else [u])
        ]

    def outside(z):
        return (np.linalg.norm(np.r_[2 * z[2:], z[0] - z[1]]) - z[0] - z[1]) / 2

    return stacked(rng, name, count, draw, state, outside, one)


def semidefinite(rng, spread, has_constants):
    """D Z D, a covariance whose variances run from 1e-8 to 1e12 at the widest."""
    n = pick(rng, 2, 2, 3, 3, 5, 8)
    has_zero_row = n > 2 and rng.random() < 0.25
    rank = rng.integers(1, n - has_zero_row)
    factor = rng.normal(size=(n, rank))
    factor *= rng.lognormal(0, 0.3, (n, 1)) / np.linalg.norm(factor, axis=1, keepdims=True)
    factor[rng.integers(n)] *= not has_zero_row
    null = np.linalg.svd(factor)[0][:, rank:]
    point, dual = factor @ factor.T, (null * rng.uniform(0.3, 2, n - rank)) @ null.T
    inward = np.eye(n) if has_zero_row else pick(rng, np.eye(n), np.diag(np.diag(point)) - point)
    deviations = sizes(rng, spread * 5 / 8, n) * 10 ** (spread / 8)
    name, state = pick(
        rng,
        (">>", lambda u: [u >> 0]),
        (">>", lambda u: [u >> 0]),
        ("<<", lambda u: [-u << 0]),
        ("PSD", lambda u: [u.within(nr.sets.PSD())]),
    )
    return Cone(
        f"{name} of order {n} and rank {rank}" + " with a zero row" * has_zero_row,
        (n, n),
        point.ravel(),
        (dual + dual.T).ravel() / 2,
        inward.ravel(),
        np.diag(np.outer(deviations, deviations).ravel()),
        state,
        lambda z: -np.linalg.eigvalsh(z.reshape(n, n) + z.reshape(n, n).T)[0] / 2,
        symmetric=True,
    )


def by_columns(rule):
    return lambda u: [rule(*(u[k] if u.ndim == 1 else u[:, k] for k in range(3)))]


def least_step(is_inside, z, direction):
    """The least step along an interior direction that brings z into the cone, to a factor of 1.2."""
    return next((t for t in (0, *np.geomspace(1e-12, 1e3, 200)) if is_inside(*(z + t * direction))), np.inf)


def exponential(rng, spread, has_constants):
    """y·exp(x/y) ≤ z, which (x + t·y, y, eᵗ·z) preserves."""
    spellings = {
        "ExpCone": within(nr.sets.ExpCone()),
        "rel_entr": by_columns(lambda x, y, z: nr.rel_entr(y, z) <= -x),
    }
    with_one = {
        "exp": by_columns(lambda x, y, z: nr.exp(x) <= z),
        "log": by_columns(lambda x, y, z: nr.log(z) >= x),
    }
    spellings |= with_one if has_constants else {}
    name = pick(rng, "ExpCone", *spellings)
    one = 1 if name in with_one or (has_constants and rng.random() < 0.3) else None

    def draw(at_apex):
        at_apex = at_apex and not one
        rho, y, k = rng.uniform(-1.5, 1.5), 1.0 if one else rng.lognormal(0, 0.5), sizes(rng, 2 * spread)
        gain = 1.0 if one else sizes(rng, pick(rng, 0, spread / 2))
        move = gain * np.array([[1, np.log(k), 0], [0, 1, 0], [0, 0, k]])
        dual = np.array([-1, rho - 1 + at_apex, np.exp(-rho)])
        inward = np.array((-1.0, 1, 1) if at_apex else pick(rng, (-1.0, 0, 0), (0, 0, 1.0)))
        return y * np.array([rho, 1, np.exp(rho)]) * (not at_apex), dual, inward, move

    def outside(z):
        return least_step(lambda x, y, z: min(y, z) > 0 and x <= y * np.log(z / y), z, np.array([-1, 1, 1]))

    return stacked(rng, name, pick(rng, 1, 1, 4), draw, spellings[name], outside, one)


def power(rng, spread, has_constants):
    """|z| ≤ xᵅ·y¹⁻ᵅ, which (a·x, b·y, aᵅ·b¹⁻ᵅ·z) preserves."""
    alpha = pick(rng, 0.5, 0.5, 0.25, 2 / 3, rng.uniform(0.1, 0.9))
    with_one = {
        "root": by_columns(lambda x, y, z: nr.abs(z) <= (nr.sqrt(x) if alpha == 0.5 else x**alpha)),
        "power": by_columns(lambda x, y, z: nr.power(nr.abs(z), 1 / alpha) <= x),
    }
    spellings = {"PowerCone": within(nr.sets.PowerCone(alpha))} | (with_one if has_constants else {})
    name = pick(rng, "PowerCone", *spellings)
    one = 1 if name in with_one else None

    def mean(x, y):
        return x**alpha * y ** (1 - alpha)

    def draw(at_apex):
        at_apex = at_apex and not one
        (x, y), (a, b), sign = rng.lognormal(0, 0.5, 2), sizes(rng, spread, 2), pick(rng, 1, -1)
        y, a, b = (1.0, a * a, 1.0) if one else (y, a, b)
        dual = np.array([alpha * mean(x, y) / x + at_apex, (1 - alpha) * mean(x, y) / y + at_apex, -sign])
        inward = np.array((1.0, 1, 0) if at_apex else pick(rng, (1.0, 0, 0), (0, 0, -sign / 4)))
        return np.array([x, y, sign * mean(x, y)]) * (not at_apex), dual, inward, np.diag([a, b, mean(a, b)])

    def outside(z):
        return least_step(lambda x, y, z: min(x, y) >= 0 and abs(z) <= mean(x, y), z, np.array([1, 1, 0]))

    return stacked(rng, f"{name} {alpha:.2f}", pick(rng, 1, 1, 4), draw, spellings[name], outside, one)


def some_cone(rng, spread, has_constants):
    kinds = (second_order, rotated, rotated, semidefinite, semidefinite, semidefinite, exponential, power)
    return pick(rng, *kinds, exponential)(rng, spread, has_constants)
