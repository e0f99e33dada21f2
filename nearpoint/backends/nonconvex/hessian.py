"""The Lagrangian's Hessian by differences of gradients, as curvatures along axes in the entries' units.

Differences are good to about six digits, so they lose the flat directions of an ill-conditioned problem,
such as a fit on timestamps. Those are measured again, each with a step of its own.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.backends.nonconvex.curvature import SHORTEST_PROBE, Lagrangian
from nearpoint.core.data import EPS, TINY, Array
from nearpoint.linalg.dense import eigh
from nearpoint.verify.rules import CANCELLING

PROBE = 1e-6  # in the entries' units: its error of truncation is as large, and of rounding far smaller
CLEAR = 1e4  # a difference must exceed its rounding error so many times
EDGE = 1e-3  # a probe longer than this share of the way to a domain's edge may miss the curvature there
WEAK = 1e-4  # a curvature below this share of the largest is measured again
MOST_WEAK = 24  # with more flat axes than this the objective is degenerate, not ill-conditioned
LONGEST_PROBE = 1e12  # in the entries' units; a line through timestamps is flat for millions of them
SLOPED = 100 * EPS
PASSES = 4
FLATTEST = EPS  # no curvature is taken to be smaller, unless a probe has clearly shown it


class Hessian:
    """With x divided by `scaling` and values divided by `energy`, the curvature along each of `axes` is in `bends`."""

    lengths: Array
    spread: float  # Σ curvature · x², so that rounding x changes the value by EPS² times this

    def __init__(self, at: Lagrangian, extra: Array, before: Hessian | None = None) -> None:
        self.at, self.extra = at, extra
        self.spread, lengths = (0.0, None) if before is None else (before.spread, before.lengths)
        for _ in range(3):
            wanted = self._wanted()
            matrix, lengths = at.columns(wanted, lengths)
            self.spread = float(np.abs(matrix.diagonal()) @ at.x**2)
            if wanted / 100 <= self._wanted() <= 100 * wanted:
                break
        assert lengths is not None
        self.lengths, lengths = lengths, self._mend_edges(matrix, lengths.copy())
        self.energy = at.terms + EPS * self.spread or 1.0
        self.curvatures = np.abs(matrix.diagonal() + extra.diagonal())
        self.scaling = at.scaling(self.curvatures, self.energy)
        # Of the two measures of an entry, the one from the probe that is nearer the ideal errs less.
        shares = lengths / self.scaling / PROBE
        trust = np.minimum(shares, 1 / shares) ** 2 + TINY
        matrix = (matrix * trust + matrix.T * trust[:, None]) / (trust + trust[:, None]) + extra
        for _ in range(4):  # a product of two entries has curvature, though neither has any alone
            self.scaling /= np.sqrt(np.maximum(np.abs(self._scaled(matrix)).max(axis=1), 1.0))
        scaled = np.nan_to_num(self._scaled(matrix), posinf=0.0, neginf=0.0)
        self.matrix, curved = matrix, np.flatnonzero(scaled.any(axis=0))
        self.bends, self.axes = np.zeros(len(matrix)), np.eye(len(matrix))
        block = np.ix_(curved, curved)
        self.bends[curved], self.axes[block] = eigh(scaled[block])
        weak = curved[np.abs(self.bends[curved]) < WEAK * np.abs(self.bends).max()]
        self.floors = np.full(len(matrix), FLATTEST)  # added to each curvature's magnitude
        for _ in range(PASSES if 0 < len(weak) <= MOST_WEAK else 0):
            if self._measure_again(weak, np.setdiff1d(curved, weak)):
                break

    def _wanted(self) -> float:
        """A constant or a pinned entry's cost is among the terms, but must not lengthen the others' probes."""
        at = self.at
        free = (at.box.lower < at.x) & (at.x < at.box.upper)
        movable = CANCELLING * (float(at.gradient_terms @ (free * at.sizes)) + self.spread) or math.inf
        return PROBE**2 * min(at.terms, movable) + (CLEAR * EPS) ** 2 * self.spread + TINY

    def _scaled(self, matrix: Array) -> Array:
        return self.scaling[:, None] * matrix * (self.scaling / self.energy)

    def _mend_edges(self, matrix: Array, lengths: Array) -> Array:
        """Near a bound or 0, take a far shorter probe if it shows more curvature, and that is no noise."""
        at = self.at
        gaps = np.abs([at.x, at.x - at.box.lower, at.box.upper - at.x])
        gaps = np.where(gaps > 0, gaps, math.inf).min(axis=0)
        for i in np.flatnonzero(lengths > EDGE * gaps).tolist():
            length = max(EDGE**2 * gaps[i], SHORTEST_PROBE * abs(at.x[i]))
            near = at.column(i, length)
            if near is not None and abs(near[1][i]) > (1 + EDGE) * abs(matrix[i, i]):
                again = at.column(i, 2.7 * length)
                if again is not None and abs(again[1][i] / near[1][i] - 1) < 0.05:
                    lengths[i], matrix[:, i] = length, near[1]
        return lengths

    def _product(self, axis: Array) -> tuple[Array | None, bool]:
        """The scaled Hessian times an axis, by the shortest step that is clear of rounding, if one is."""
        found, length, direction = None, math.sqrt(self._wanted() / self.energy), self.scaling * axis
        bend, agreed = math.nan, 0
        while length <= LONGEST_PROBE:
            changes = self.at.change(length * direction), self.at.change(-length * direction)
            inside = [sign * change for sign, change in zip((1, -1), changes) if change is not None]
            if not inside:
                break
            found = (np.mean(inside, axis=0) / length + self.extra @ direction) * self.scaling / self.energy
            before, bend = bend, float(found @ axis)
            effect, agreed = abs(bend) * length, agreed + 1 if abs(bend - before) < 0.05 * abs(bend) else 0
            is_large = effect >= CLEAR * EPS and effect * length * self.energy >= CLEAR * EPS**2 * self.spread
            if is_large or agreed == 2:
                return found, True
            length *= 30
        return found, False

    def _measure_again(self, weak: Array, strong: Array) -> bool:
        """Make the weak axes conjugate to the strong ones, and find the curvatures among them.

        Returns whether they already were, so that another pass would find the same.
        """
        axes, others = self.axes[:, weak], self.axes[:, strong]
        products, clear = self.bends[weak] * axes, np.zeros(len(weak), bool)
        for k in range(len(weak)):
            product, clear[k] = self._product(axes[:, k])
            products[:, k] = products[:, k] if product is None else product
        cross = others.T @ products
        lean = cross / self.bends[strong, None]
        schur = axes.T @ products - cross.T @ lean
        if not (np.isfinite(schur).all() and np.abs(lean).max(initial=0.0) < 0.1):
            return True
        sizes, seen = np.abs(schur.diagonal()), np.abs((axes * products).sum(axis=0))
        # A flatter axis had the longer step, so its column is the more exact.
        self.bends[weak], turn = eigh(np.where(sizes <= sizes[:, None], schur, schur.T))
        self.axes[:, weak] = (axes - others @ lean) @ turn
        least = np.abs(self.bends[weak]).min()
        settled = least >= seen.min() / 2
        self.floors[weak] = min(FLATTEST, 0.01 * least + EPS**2) if settled and clear.all() else FLATTEST
        # A slope that is clear of rounding, along an axis whose curvature is not, may go on for very long.
        slopes = np.abs((self.scaling * self.at.residual / self.energy) @ self.axes[:, weak])
        self.floors[weak[slopes > SLOPED]] = min(self.floors[weak[0]], max(0.01 * least, SLOPED**2))
        # An axis that is truly flat, as a dummy too many makes one, must not hide what the others have shown.
        bends, shares = np.abs(self.bends[weak]), turn**2
        shown = (clear @ shares > 0.99) & (bends >= seen @ shares / 2)
        self.floors[weak[shown]] = np.minimum(self.floors[weak], 0.01 * bends + EPS**2)[shown]
        return bool(settled)
