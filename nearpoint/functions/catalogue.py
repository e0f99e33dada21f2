"""The functions of the language, each on the rows of a (k, d) array.

The prox of f with step t sends u to the minimiser of t·f(z) + ½‖z − u‖². Each row has its own step.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp

from nearpoint.data import EPS, TINY, Array
from nearpoint.errors import ModelError
from nearpoint.sets import Simplex
from nearpoint.sets._derivative import Derivative, Implicit, LowRank
from nearpoint.sets._norms import linearize_ball, norms, project_ball

NEWTON_STEPS = 100


class Function:
    """A function from each row of an array to a number."""

    template: str
    convex = True
    smooth = False
    has_prox = True
    # "up", "down", or "outward" for one that grows with the magnitude of each entry
    monotone: str | None = "outward"
    infimum = 0.0
    # A polyhedral function is the least t with sign·u ≤ t for these signs: one t, or one an entry, summed.
    facets: tuple[float, ...] = ()
    shared_bound = False

    @property
    def key(self) -> Hashable:
        """Equal for functions that can share one array of rows."""
        return (id(type(self)), *vars(self).values())

    def values(self, rows: Array) -> Array:
        raise NotImplementedError

    def gradients(self, rows: Array) -> Array:
        """A subgradient for each row."""
        raise NotImplementedError

    def prox(self, rows: Array, steps: Array) -> Array:
        raise NotImplementedError

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        """The prox and its derivative."""
        raise NotImplementedError

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        """What the prox takes away. The plain difference loses its digits under a short step."""
        return rows - self.prox(rows, steps)


def complement(derivative: Derivative) -> Derivative:
    """I − J."""
    if isinstance(derivative, LowRank):
        weights = None if derivative.weights is None else -derivative.weights
        return LowRank(1 - derivative.diagonal, derivative.vectors, weights)
    return Implicit(lambda direction: direction - derivative.apply(direction))


class SumSquares(Function):
    """‖u‖²."""

    template, smooth = "sum_squares({})", True

    def values(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows, rows)

    def gradients(self, rows: Array) -> Array:
        return 2 * rows

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows / (1 + 2 * steps[:, None])

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        return self.prox(rows, steps), LowRank(np.repeat(1 / (1 + 2 * steps), rows.shape[1]))


class Square(SumSquares):
    """u²."""

    template = "square({})"


class Norm(Function):
    """‖u‖ₚ. By Moreau's identity its prox is what a projection on the dual ball leaves."""

    template = "norm({}, {})"

    def __init__(self, p: float) -> None:
        self.p, self.dual = float(p), math.inf if p == 1 else 1.0 if p == math.inf else p / (p - 1)
        self.facets, self.shared_bound = (1.0, -1.0) if p in (1, math.inf) else (), p == math.inf

    def values(self, rows: Array) -> Array:
        return norms(rows, self.p)

    def gradients(self, rows: Array) -> Array:
        if self.p == math.inf:
            return np.sign(rows) * Max().gradients(np.abs(rows))
        return np.sign(rows) * (np.abs(rows) / np.maximum(self.values(rows), TINY)[:, None]) ** (self.p - 1)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows - self.shrinkage(rows, steps)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return project_ball(rows, steps, self.dual)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image, derivative = linearize_ball(rows, steps, self.dual)
        return rows - image, complement(derivative)


class Abs(Norm):
    """|u|."""

    template = "abs({})"

    def __init__(self) -> None:
        super().__init__(1.0)


class Max(Function):
    """maxᵢ uᵢ."""

    template, monotone, infimum, facets, shared_bound = "max({})", "up", -math.inf, (1.0,), True

    def values(self, rows: Array) -> Array:
        return rows.max(axis=1)

    def gradients(self, rows: Array) -> Array:
        return (np.arange(rows.shape[1]) == rows.argmax(axis=1)[:, None]).astype(float)

    def prox(self, rows: Array, steps: Array) -> Array:
        unit = np.where(steps > 0, steps, 1.0)[:, None]
        return rows - steps[:, None] * Simplex()._project((rows - rows.max(axis=1, keepdims=True)) / unit)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image = self.prox(rows, steps)
        cut = (image < rows).astype(float)
        pointers = rows.shape[1] * np.arange(len(rows) + 1)
        vectors = sp.csr_array((cut.flatten(), np.arange(cut.size), pointers), shape=(len(rows), cut.size))
        vectors.eliminate_zeros()
        return image, LowRank(1 - cut.ravel(), vectors, 1 / np.maximum(cut.sum(axis=1), 1))


class Entrywise(Function):
    """A function of one number, given by its value, slope and curvature."""

    smooth = True

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def curvature(self, u: Array) -> Array:
        raise NotImplementedError

    def values(self, rows: Array) -> Array:
        return self.value(rows[:, 0])

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image = self.prox(rows, steps)
        return image, LowRank(np.nan_to_num(1 / (1 + steps * self.curvature(image[:, 0])), nan=1.0))


class Pos(Entrywise):
    """max(u, 0)."""

    template, monotone, smooth, facets = "pos({})", "up", False, (1.0, 0.0)

    def value(self, u: Array) -> Array:
        return np.maximum(u, 0.0)

    def gradients(self, rows: Array) -> Array:
        return (rows > 0).astype(float)

    def curvature(self, u: Array) -> Array:
        return np.where(u == 0, np.inf, 0.0)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows - self.shrinkage(rows, steps)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return np.clip(rows, 0, steps[:, None])


class Huber(Entrywise):
    """u² up to |u| = M, and linear beyond."""

    template = "huber({}, {})"

    def __init__(self, threshold: float) -> None:
        if not 0 < threshold < math.inf:
            raise ModelError(f"M of huber is {threshold:g}; it must be positive and finite")
        self.threshold = float(threshold)

    def value(self, u: Array) -> Array:
        inner = np.minimum(np.abs(u), self.threshold)
        return inner * (2 * np.abs(u) - inner)

    def gradients(self, rows: Array) -> Array:
        return 2 * np.clip(rows, -self.threshold, self.threshold)

    def curvature(self, u: Array) -> Array:
        return 2.0 * (np.abs(u) <= self.threshold)

    def prox(self, rows: Array, steps: Array) -> Array:
        inner = rows / (1 + 2 * steps[:, None])
        outer = rows - 2 * self.threshold * steps[:, None] * np.sign(rows)
        return np.where(np.abs(inner) <= self.threshold, inner, outer)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return steps[:, None] * self.gradients(rows / (1 + 2 * steps[:, None]))


class Exp(Entrywise):
    """eᵘ."""

    template, monotone = "exp({})", "up"
    value = gradients = curvature = staticmethod(np.exp)  # type: ignore[assignment]

    def prox(self, rows: Array, steps: Array) -> Array:
        from scipy.special import wrightomega

        log_step = np.log(steps[:, None])
        fall = wrightomega(rows + log_step)
        return np.where(fall > 1, np.log(fall) - log_step, rows - fall)


class NegatedLog(Entrywise):
    """−log u."""

    template, monotone, infimum = "-log({})", "down", -math.inf

    def value(self, u: Array) -> Array:
        return -np.log(np.maximum(u, 0.0))

    def gradients(self, rows: Array) -> Array:
        return -1 / rows

    def curvature(self, u: Array) -> Array:
        return u**-2.0

    def prox(self, rows: Array, steps: Array) -> Array:
        larger = (np.abs(rows) + np.hypot(rows, 2 * np.sqrt(steps[:, None]))) / 2
        return np.where(rows >= 0, larger, steps[:, None] / larger)


class Power(Entrywise):
    """uᵖ. Unless p is even and positive, it is convex only on u ≥ 0, which is then the prox's domain."""

    template, sign = "power({}, {})", 1.0

    def __init__(self, p: float) -> None:
        self.p, self.even = float(p), p > 0 and p % 2 == 0
        self.needs_sign = p == int(p) and not self.even  # defined for u < 0 too, but not convex across 0
        self.monotone = "down" if p < 1 else "outward" if self.even else "up from 0"

    def value(self, u: Array) -> Array:
        return np.where((u >= 0) | (self.p == int(self.p)), self.sign * u**self.p, np.inf)

    def gradients(self, rows: Array) -> Array:
        return self.sign * self.p * rows ** (self.p - 1)

    def curvature(self, u: Array) -> Array:
        bend = self.sign * self.p * (self.p - 1) * np.abs(u) ** (self.p - 2)
        return bend if self.even else np.where(u > 0, bend, np.inf)

    def prox(self, rows: Array, steps: Array) -> Array:
        u, pull, order = rows[:, 0], steps * abs(self.p), self.p - 1
        if order > 0:  # z + pull·z^order = |u| is convex in log z, so Newton descends from above
            u = np.abs(u) if self.even else np.maximum(u, 0.0)
            z = np.fmin(u, (u / pull) ** (1 / order))
        else:  # z − pull·z^order = u is concave in z, so Newton climbs from below
            balance = pull ** (1 / (1 - order))
            z = np.where(u >= 0, np.maximum(u, balance), ((balance + np.abs(u)) / pull) ** (1 / order))
        for _ in range(NEWTON_STEPS):
            force = np.sign(order) * pull * z**order
            change = np.nan_to_num((u - z - force) / (z + order * force), posinf=0.0, neginf=0.0)
            z = z * (np.exp(change) if order > 0 else 1 + change)
            if not (np.abs(change) > 1e3 * EPS).any():
                break
        return (np.copysign(z, rows[:, 0]) if self.even else z)[:, None]


class NegatedRoot(Power):
    """−uᵖ for 0 < p < 1."""

    template, sign, infimum = "-power({}, {})", -1.0, -math.inf


class Sin(Entrywise):
    """sin u."""

    template, convex = "sin({})", False
    value, gradients = staticmethod(np.sin), staticmethod(np.cos)  # type: ignore[assignment]


class Cos(Entrywise):
    """cos u."""

    template, convex = "cos({})", False
    value = staticmethod(np.cos)  # type: ignore[assignment]

    def gradients(self, rows: Array) -> Array:
        return -np.sin(rows)


class Nuclear(Function):
    """The sum of the singular values of a matrix with `height` rows."""

    template, monotone, p = "norm({}, nuc)", None, 1.0

    def __init__(self, height: float) -> None:
        self.height = int(height)

    def _matrices(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self.height, -1)

    def values(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            return np.full(len(rows), np.nan)
        return norms(np.linalg.svd(self._matrices(rows), compute_uv=False), self.p)

    def gradients(self, rows: Array) -> Array:
        left, spectrum, right = np.linalg.svd(self._matrices(rows), full_matrices=False)
        return ((left * Norm(self.p).gradients(spectrum)[:, None, :]) @ right).reshape(rows.shape)

    def prox(self, rows: Array, steps: Array) -> Array:
        left, spectrum, right = np.linalg.svd(self._matrices(rows), full_matrices=False)
        return ((left * Norm(self.p).prox(spectrum, steps)[:, None, :]) @ right).reshape(rows.shape)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        from nearpoint.sets._spectral import spectral_map

        image, derivative = spectral_map(self._matrices(rows), lambda s: Norm(self.p).linearize(s, steps))  # type: ignore[arg-type, return-value]
        return image.reshape(rows.shape), derivative


class Spectral(Nuclear):
    """The largest singular value of a matrix with `height` rows."""

    template, p = "norm({}, 2)", math.inf
