"""The quadratic model of a small nonconvex problem at a point, written out in each entry's own unit.

Its minimiser is the step of sequential quadratic programming, and its fall is the decrease that is still
to be had. A set or a term enters through the derivative of its prox, as in a semismooth Newton step.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from nearpoint.backends.active_set import best_multipliers, compressed
from nearpoint.backends.hessian import FLATTEST, Hessian
from nearpoint.backends.lagrangian import Lagrangian
from nearpoint.data import EPS, Array, norm
from nearpoint.forms import Nonconvex
from nearpoint.prox.pieces import Interval

MOST_ROWS = 4  # times the limit on the unknowns
REACH = 1e-2  # how far along its multiplier a set is linearised, relative to its size
NORMAL = 1e-5  # a direction that a prox shrinks to this share is one that it forbids
CONCAVE = 1e-6  # a curvature below minus this is no error of the differences
STIFFENINGS = (1.0, 30.0, 1e3)  # of the active rows, tried in turn until the model is convex
ROW_ROUNDING = 4 * EPS


def fits(form: Nonconvex, most: int) -> bool:
    """Whether the model can be written out, with at most so many unknowns."""
    sizes = [b.piece.size for b in form.blocks] + [c.rows.size for c in form.curves]
    whole = sum(b.piece.size for b in form.blocks if not isinstance(b.piece, Interval))
    return 0 < form.size <= most and whole <= 2 * most and sum(sizes) * form.size <= MOST_ROWS * 4 * most**2


class Step(NamedTuple):
    d: Array
    y: list[Array]
    bend: float  # dᵀHd, for the convex H that stands in for the Hessian
    length: float  # in the entries' units


class Rows:
    """The constraints on a step d, as lower ≤ matrix @ d ≤ upper, with the sets' and terms' curvature."""

    def __init__(self, at: Lagrangian) -> None:
        self.at, n = at, len(at.x)
        self.bend, self.slope = np.zeros((n, n)), at.slope.copy()
        self.sets: dict[int, tuple[Array, Array, Array]] = {}
        parts = [(np.zeros((0, n)), *4 * [np.zeros(0)])]
        for k, (inner, piece, image) in enumerate(at.images):
            matrix = inner.dense() if inner.explicit else inner.matmat(np.eye(n))
            size = np.abs(matrix) @ np.abs(at.x) + np.abs(image)
            if isinstance(piece, Interval):
                parts.append((matrix, piece.lower - image, piece.upper - image, at.y[k], size))
            else:
                parts.append(self._of_set(k, matrix, size))
        ends = np.cumsum([len(part[1]) for part in parts])
        self.spans = [slice(a, b) for a, b in itertools.pairwise(ends)]
        if at.form.bounds is None:  # a domain's edges will need these rows
            parts.append((np.eye(n), at.box.lower, at.box.upper, np.zeros(n), np.abs(at.x)))
        self.box = slice(ends[-1], None) if at.form.bounds is None else self.spans[at.form.bounds]
        self.matrix, self.lower, self.upper, self.held, self.sizes = map(np.concatenate, zip(*parts))

    def _of_set(self, k: int, matrix: Array, size: Array) -> tuple[Array, Array, Array, Array, Array]:
        (_, piece, image), step = self.at.images[k], self.at.prox_step(k, REACH)
        z, excess, derivative = piece.linearize(image + step * self.at.y[k], step)
        written = np.nan_to_num([derivative.apply(unit) for unit in np.eye(piece.size)])
        shares, vectors = np.linalg.eigh((written + written.T) / 2)
        normals, tangents = vectors[:, shares <= NORMAL], vectors[:, shares > NORMAL]
        bend = (tangents * ((1 / shares[shares > NORMAL] - 1) / step)) @ tangents.T
        force = tangents @ (tangents.T @ excess) / step + bend @ (image - z)
        self.bend += matrix.T @ bend @ matrix
        self.slope += force @ matrix
        self.sets[k], side = (normals, force, bend @ matrix), (z - image) @ normals
        return normals.T @ matrix, side, side, excess @ normals / step, size @ np.abs(normals)

    def multipliers(self, weights: Array, d: Array) -> list[Array]:
        """One array for each block and curve."""
        y = [weights[span] for span in self.spans]
        for k, (normals, force, bend) in self.sets.items():
            y[k] = normals @ y[k] + force + bend @ d
        return y


class LocalModel:
    def __init__(self, at: Lagrangian, before: Hessian | None = None) -> None:
        self.rows = rows = Rows(at)
        self.hessian = hessian = Hessian(at, rows.bend, before)
        # From here on a step is in the basis of the Hessian's axes, and a value in units of its energy.
        self.basis = hessian.units[:, None] * hessian.axes
        matrix = rows.matrix @ self.basis
        self.lengths = np.linalg.norm(matrix, axis=1)
        self.lengths[self.lengths == 0] = 1.0
        self.matrix, self.equal = matrix / self.lengths[:, None], rows.lower == rows.upper
        self.slope, self.bends = rows.slope @ self.basis / hessian.energy, hessian.bends
        self.floors = hessian.floors
        self.held = rows.held * self.lengths / hessian.energy
        sides = np.where(self.held > 0, rows.upper, rows.lower)
        self.stiffened, self.stiffness = (self.equal | (self.held != 0)) & np.isfinite(sides), 0.0
        if self.bends.min() < -CONCAVE and self.stiffened.any():
            self._stiffen()

    def _stiffen(self) -> None:
        """Add the active rows' squares, which changes no step that keeps them active."""
        active = self.matrix[self.stiffened]
        gram, tangents = active.T @ active, scipy.linalg.null_space(active, 1e-10)
        least = np.linalg.eigvalsh((tangents.T * self.bends) @ tangents).min(initial=0.0)
        for self.stiffness in STIFFENINGS:
            bends, turn = np.linalg.eigh(np.diag(self.bends) + self.stiffness * gram)
            if bends[0] >= 2 * least - CONCAVE:
                break
        self.bends, self.floors, self.basis = bends, np.full(len(bends), FLATTEST), self.basis @ turn
        self.matrix, self.slope = self.matrix @ turn, self.slope @ turn

    def step(self, sides: Array, damping: float = 0.0, tilt: Array | None = None) -> Step | None:
        """The minimiser between these sides of the rows, with `tilt` added to the gradient. None if they clash."""
        lower, upper = sides / self.lengths
        # The equations' squares are added too: they keep a flat direction from swamping the others.
        equations, active = self.matrix[self.equal], self.matrix[self.stiffened]
        aims = np.where(self.held > 0, upper, lower)[self.stiffened]
        slope = self.slope - lower[self.equal] @ equations - self.stiffness * (aims @ active)
        slope = slope if tilt is None else slope + tilt @ self.basis / self.hessian.energy
        roots = np.sqrt(np.abs(self.bends) + damping + self.floors)
        factor = np.linalg.qr(np.vstack([equations, np.diag(roots)]), mode="r")
        whiten = scipy.linalg.solve_triangular(factor, np.eye(len(roots)), check_finite=False)
        noise = ROW_ROUNDING * self.rows.sizes / self.lengths
        target = -(slope + self.held @ self.matrix) @ whiten
        found = project(target, self.matrix @ whiten, lower, upper, self.held, noise)
        if found is None:
            return None
        w, energy = whiten @ found[0], self.hessian.energy
        d = self.basis @ w
        bend = max(float(np.abs(self.bends) @ w**2) - self.stiffness * norm(active @ w) ** 2, 0.0)
        y = self.rows.multipliers(found[1] * energy / self.lengths, d)
        return Step(d, y, energy * (bend + float(self.floors @ w**2)), norm(w))


def project(
    point: Array, rows: Array, lower: Array, upper: Array, held: Array, noise: Array
) -> tuple[Array, Array] | None:
    """The nearest point between the sides, and its multipliers, for a point that already carries `held`.

    Rows join as they are found violated. Each round starts from the last one's point, which also mends
    the digits that a distant target costs.
    """
    equal, y = lower == upper, np.array(held)
    signs = np.where(equal, 1.0, np.sign(y))
    usable = np.isfinite(np.where(signs > 0, upper, lower))
    point, y, signs = point + (y * ~usable) @ rows, y * usable, signs * usable
    for count in range(len(lower) + 3):
        image = rows @ point
        doubt = noise + ROW_ROUNDING * (np.abs(rows) @ np.abs(point))
        if not math.isfinite(norm(image) + norm(point)):
            return None
        outside = np.where(image > upper + doubt, 1.0, np.where(image < lower - doubt, -1.0, 0.0))
        joining = (outside != 0) & (outside != signs) & ~equal
        if count > 1 and not joining.any():
            return point, y
        point, y = point + (y * joining) @ rows, y * ~joining
        signs = np.where(joining, outside, signs)
        if (kept := np.flatnonzero(signs)).size:
            normals, own = signs[kept, None] * rows[kept], signs[kept] * y[kept]
            slack = np.where(signs > 0, upper, -lower)[kept] - normals @ point
            weights = best_multipliers(compressed(normals), slack, doubt[kept], own, free=equal[kept])
            if weights is None:
                return None
            point, y[kept] = point - (weights - own) @ normals, signs[kept] * weights
    return None
