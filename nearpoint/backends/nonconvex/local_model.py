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

from nearpoint.backends.nonconvex.curvature import Lagrangian
from nearpoint.backends.nonconvex.hessian import FLATTEST, Hessian
from nearpoint.core.data import Array, norm
from nearpoint.core.forms import Nonconvex
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import eigh, eigvalsh, qr_root
from nearpoint.linalg.dense_qp import ROW_ROUNDING, project

MOST_ROWS = 16  # times the limit on the unknowns
REACH = 1e-2  # how far along its multiplier a set is linearised, relative to its size
AT_KINK = 1e-9  # share of a term's size within which an entry may cross its kink
NORMAL = 1e-5  # a direction that a prox shrinks to this share is one that it forbids
CONCAVE = 1e-6  # a curvature below minus this is no error of the differences
ACTIVE = 1e-2  # share of a row's terms within which a row with a multiplier counts as active
PENALTIES = (1.0, 30.0, 1e3)  # of the active rows, tried in turn until the model is convex


def fits(form: Nonconvex, most: int) -> bool:
    """Whether the model can be written out, with at most so many unknowns."""
    sizes = [b.piece.size for b in form.blocks] + [c.rows.size for c in form.nonlinear]
    whole = sum(b.piece.size for b in form.blocks if not isinstance(b.piece, Interval))
    return 0 < form.size <= most and whole <= 2 * most and sum(sizes) * form.size <= MOST_ROWS * most**2


class Step(NamedTuple):
    d: Array
    y: list[Array]
    weights: Array  # the multipliers of the model's rows
    bend: float  # dᵀHd, for the convex H that stands in for the Hessian
    length: float  # in the entries' units


class Rows:
    """The constraints on a step d, as lower ≤ matrix @ d ≤ upper, with the sets' and terms' curvature."""

    def __init__(self, at: Lagrangian) -> None:
        self.at, n = at, len(at.x)
        self.bend, self.slope = np.zeros((n, n)), at.slope.copy()
        self.sets: dict[int, tuple[Array, Array, Array]] = {}
        self.kink_multipliers: dict[int, Array] = {}  # of the sums of kinks
        parts: list[tuple[Array, ...]] = [(np.zeros((0, n)), *4 * [np.zeros(0)])]
        for k, (operator, piece, image) in enumerate(at.images):
            matrix = operator.dense() if operator.explicit else operator.matmat(np.eye(n))
            size = np.abs(matrix) @ np.abs(at.x) + np.abs(image)
            if isinstance(piece, Interval):
                piece = at.box if k == at.form.bounds else piece
                parts.append((matrix, piece.lower - image, piece.upper - image, at.y[k], size))
            elif isinstance(piece, Term) and piece.traits.facets and not piece.traits.shared_bound:
                parts.append(self._of_kinks(k, piece, matrix, size))
            else:
                parts.append(self._of_set(k, matrix, size))
        ends = np.cumsum([len(part[1]) for part in parts])
        self.spans = [slice(a, b) for a, b in itertools.pairwise(ends)]
        if at.form.bounds is None:  # a domain's edges will need these rows
            parts.append((np.eye(n), at.box.lower - at.x, at.box.upper - at.x, np.zeros(n), np.abs(at.x)))
        self.box = slice(ends[-1], None) if at.form.bounds is None else self.spans[at.form.bounds]
        self.matrix, self.lower, self.upper, self.held, self.sizes = map(np.concatenate, zip(*parts))

    def _of_kinks(self, k: int, term: Term, matrix: Array, size: Array) -> tuple[Array, ...]:
        """A sum of kinks is linear while each entry keeps to its side. At a kink, the multiplier picks the side."""
        image, y = self.at.images[k].at, self.at.y[k]
        inside, weights = (
            image if term.offset is None else image + term.offset,
            np.repeat(term.weights, term.run),
        )
        up, down = (weights * facet for facet in term.traits.facets)
        above = inside + self.at.prox_step(k, AT_KINK) * (y - (up + down) / 2) >= 0
        multiplier = self.kink_multipliers[k] = np.where(above, up, down)
        self.slope += multiplier @ matrix
        held = np.where(above, np.minimum(y - multiplier, 0.0), np.maximum(y - multiplier, 0.0))
        lower, upper = np.where(above, -inside, -math.inf), np.where(above, math.inf, -inside)
        return matrix, lower, upper, held, size

    def _of_set(self, k: int, matrix: Array, size: Array) -> tuple[Array, ...]:
        (_, piece, image), step = self.at.images[k], self.at.prox_step(k, REACH)
        z, excess, derivative = piece.linearize(image + step * self.at.y[k], step)
        written = np.nan_to_num([derivative.apply(unit) for unit in np.eye(piece.size)])
        shares, vectors = eigh((written + written.T) / 2)
        normals, tangents = vectors[:, shares <= NORMAL], vectors[:, shares > NORMAL]
        bend = (tangents * ((1 / shares[shares > NORMAL] - 1) / step)) @ tangents.T
        multiplier = tangents @ (tangents.T @ excess) / step + bend @ (image - z)
        self.bend += matrix.T @ bend @ matrix
        self.slope += multiplier @ matrix
        self.sets[k], side = (normals, multiplier, bend @ matrix), (z - image) @ normals
        return normals.T @ matrix, side, side, excess @ normals / step, size @ np.abs(normals)

    def multipliers(self, weights: Array, d: Array) -> list[Array]:
        """One array for each block and nonlinear constraint."""
        y = [weights[span] + self.kink_multipliers.get(k, 0.0) for k, span in enumerate(self.spans)]
        for k, (normals, multiplier, bend) in self.sets.items():
            y[k] = normals @ y[k] + multiplier + bend @ d
        return y


class LocalModel:
    def __init__(self, at: Lagrangian, before: Hessian | None = None) -> None:
        self.rows = rows = Rows(at)
        self.hessian = hessian = Hessian(at, rows.bend, before)
        # From here on a step is in the basis of the Hessian's axes, and a value in units of its energy.
        self.basis = hessian.scaling[:, None] * hessian.axes
        matrix = rows.matrix @ self.basis
        self.lengths = np.linalg.norm(matrix, axis=1)
        self.lengths[self.lengths == 0] = 1.0
        self.matrix, self.equal = matrix / self.lengths[:, None], rows.lower == rows.upper
        self.slope, self.bends = rows.slope @ self.basis / hessian.energy, hessian.bends
        self.floors = hessian.floors
        self.held = rows.held * self.lengths / hessian.energy
        sides = np.where(self.held > 0, rows.upper, rows.lower)
        near = np.where(self.held > 0, sides, -sides) <= ACTIVE * rows.sizes
        self.penalised, self.penalty = self.equal | ((self.held != 0) & near), 0.0
        if self.bends.min() < -CONCAVE and self.penalised.any():
            self._raise_penalty()

    def _raise_penalty(self) -> None:
        """Add the active rows' squares, which changes no step that keeps them active."""
        active = self.matrix[self.penalised]
        gram, tangents = active.T @ active, scipy.linalg.null_space(active, 1e-10)
        least = eigvalsh((tangents.T * self.bends) @ tangents).min(initial=0.0)
        for self.penalty in PENALTIES:
            bends, turn = eigh(np.diag(self.bends) + self.penalty * gram)
            if bends[0] >= 2 * least - CONCAVE:
                break
        self.bends, self.floors, self.basis = bends, np.full(len(bends), FLATTEST), self.basis @ turn
        self.matrix, self.slope = self.matrix @ turn, self.slope @ turn

    def step(self, sides: Array, damping: float = 0.0, tilt: Array | None = None) -> Step | None:
        """The minimiser between these sides of the rows, with `tilt` added to the gradient. None if they clash."""
        lower, upper = sides / self.lengths
        # The equations' squares are added too: they keep a flat direction from swamping the others.
        equations, active = self.matrix[self.equal], self.matrix[self.penalised]
        aims = np.where(self.held > 0, upper, lower)[self.penalised]
        slope = self.slope - lower[self.equal] @ equations - self.penalty * (aims @ active)
        slope = slope if tilt is None else slope + tilt @ self.basis / self.hessian.energy
        roots = np.sqrt(np.abs(self.bends) + damping + self.floors)
        factor = qr_root(np.vstack([equations, np.diag(roots)]))
        whiten = scipy.linalg.solve_triangular(factor, np.eye(len(roots)), check_finite=False)
        noise = ROW_ROUNDING * self.rows.sizes / self.lengths
        target = -(slope + self.held @ self.matrix) @ whiten
        found = project(target, self.matrix @ whiten, lower, upper, self.held, noise)
        if found is None:
            return None
        w, energy = whiten @ found[0], self.hessian.energy
        d = self.basis @ w
        bend = max(float(np.abs(self.bends) @ w**2) - self.penalty * norm(active @ w) ** 2, 0.0)
        weights = found[1] * energy / self.lengths
        return Step(
            d,
            self.rows.multipliers(weights, d),
            weights,
            energy * (bend + float(self.floors @ w**2)),
            norm(w),
        )
