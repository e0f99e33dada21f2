"""A nonconvex problem's Lagrangian at one point, and its curvature in each entry by differences.

Every probe is sized by the change that it makes in the value. That depends neither on an entry's unit
nor on where its axis has its zero, as a share of the entry's own size would.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nearpoint.core.data import EPS, TINY, Array, largest, norm
from nearpoint.core.forms import Nonconvex
from nearpoint.core.lagrangian import ONE, Image, box_of, gradient_at, images
from nearpoint.verify.rules import CANCELLING

FIRST_PROBE = 1e-6  # of an entry's size; only a guess, which the change that it makes then corrects
SMALLEST = 1e-40  # of the usual size: an entry at a domain's edge may be so small that its square is 0
SHORTEST_PROBE = 64 * EPS  # of an entry's size, below which the step is mostly rounding
RESIZINGS = 12  # of one entry's probe
JOINT_RESIZINGS = 5  # of a probe that moves all entries at once
WINDOW = 4.0  # a probe will do when its change is within this factor of the one wanted
IDLE_REACH = 1e3  # times the largest entry: the unit of an entry that the objective leaves out


class Lagrangian:
    """`residual` is its gradient, `dual_residual` that without the bounds' share, and `gradient_terms` Σ|terms|."""

    def __init__(self, form: Nonconvex, x: Array, y: Sequence[Array], seen: list[Image] | None = None):
        self.form, self.x, self.y, self.box = form, x, y, box_of(form)
        self.images = images(form, x) if seen is None else seen
        self.slope = np.zeros(len(x)) if form.objective is None else form.objective.pullback(x, ONE)
        self.dual_residual, self.gradient, aty_terms = self.slope, self.slope, np.zeros(len(x))
        for k, (image, multiplier) in enumerate(zip(self.images, y)):
            if k != form.bounds and multiplier.any():
                back = image.map.rmatvec(multiplier)
                self.dual_residual = self.dual_residual + back
                aty_terms += image.map.absolute.rmatvec(np.abs(multiplier))
                self.gradient = self.gradient + back if k >= len(form.blocks) else self.gradient
        self.residual = self.dual_residual if form.bounds is None else self.dual_residual + y[form.bounds]
        self.sizes = np.where(x == 0, form.length, np.abs(x))
        self.gradient_terms = np.abs(self.slope) + self._credit(aty_terms) * aty_terms
        free = self.sizes * ((self.box.lower < x) & (x < self.box.upper))
        # Multipliers so far above the free entries' gradient cancel each other, and leave it no digits.
        self.cancels = bool(aty_terms @ free > CANCELLING * (np.abs(self.slope) @ free) > 0)

    @cached_property
    def _magnitude(self) -> float:
        of_objective = 0.0 if self.form.objective is None else self.form.objective.magnitude(self.x)
        return of_objective + sum(abs(image.piece.value(image.at)) for image in self.images)

    def _credit(self, aty_terms: Array) -> float:
        """The share of the multipliers that counts. Huge ones that cancel would excuse any point."""
        work, most = float(aty_terms @ self.sizes), CANCELLING * float(np.abs(self.slope) @ self.sizes)
        if work <= most:
            return 1.0
        most += CANCELLING * self._magnitude
        return most / work if 0 < most < work else 1.0

    @cached_property
    def terms(self) -> float:
        """The size of the terms in the value: one evaluation errs by about EPS times this."""
        return self._magnitude + float(self.gradient_terms @ np.abs(self.x)) or float(
            self.gradient_terms @ self.sizes
        )

    def change(self, step: Array) -> Array | None:
        """Of the gradient, along a step. None if that leaves a domain."""
        there = gradient_at(self.form, self.x + step, self.y)
        return None if there is None else there - self.gradient

    def column(self, i: int, length: float) -> tuple[float, Array] | None:
        """A signed step in one entry, and the Hessian's column over it.

        The step goes downhill if the bounds and domains allow, and otherwise the other way, or less far.
        """
        x, step = self.x[i], np.zeros(len(self.x))
        rooms = {1.0: (self.box.upper[i] - x) / 2, -1.0: (x - self.box.lower[i]) / 2}
        downhill, length = -1.0 if self.dual_residual[i] > 0 else 1.0, min(length, max(rooms.values()))
        for _ in range(RESIZINGS):
            for sign in (downhill, -downhill):
                step[i] = (x + sign * length) - x
                if step[i] and length <= rooms[sign] and (change := self.change(step)) is not None:
                    return float(step[i]), change / step[i]
            length /= 30
        return None

    def columns(self, wanted: float, lengths: Array | None = None) -> tuple[Array, Array]:
        """The Hessian, entry by entry, over steps whose curvature changes the value by about `wanted`.

        Returns the steps' lengths too, which are a good guess at those for a point nearby.
        """
        n = len(self.x)
        lengths = self._first() if lengths is None else lengths.copy()
        matrix, least, most = np.zeros((n, n)), SHORTEST_PROBE * np.abs(self.x), self._longest()
        for i in range(n):
            short, long = 0.0, math.inf
            length = min(max(lengths[i], least[i], TINY), most[i])
            for _ in range(RESIZINGS):
                if (found := self.column(i, length)) is None:
                    break
                lengths[i], matrix[:, i] = abs(found[0]), found[1]
                share = abs(matrix[i, i]) * lengths[i] ** 2 / wanted
                if 1 / WINDOW <= share <= WINDOW or (share < 1 and lengths[i] < 0.9 * length):
                    break
                short, long = (lengths[i], long) if share < 1 else (short, lengths[i])
                better = lengths[i] / math.sqrt(share) if share else 1e4 * lengths[i]
                better = better if short < better < long else math.sqrt(short * long)
                before, length = length, min(max(better, least[i]), most[i])
                if not abs(length - before) > 0.1 * before:
                    break
        return matrix, lengths

    def curvatures(self, wanted: float, local: bool = False) -> Array:
        """About the Hessian's diagonal, as `columns` gives it, from a few probes that move all entries.

        If `local`, no entry moves by more than a share of its size, unless it is 0 or on a bound.
        """
        rng, x = np.random.default_rng(0), self.x
        above, below = (self.box.upper - x) / 2, (x - self.box.lower) / 2
        least, most = SHORTEST_PROBE * np.abs(x), np.minimum(self._longest(), np.maximum(above, below))
        if local:
            gaps = np.minimum(np.abs(x), 2 * np.minimum(above, below))
            most = np.where(gaps > 0, np.minimum(most, 0.1 * gaps), most)
        lengths, found = np.minimum(self._first(), most), np.zeros(len(x))
        before, changes = lengths, found
        for _ in range(JOINT_RESIZINGS):
            bends = []
            for _ in range(2):  # the other entries' shares may cancel an entry's own, but seldom twice
                signs = np.where(rng.random(len(x)) < 0.5, 1.0, -1.0)
                signs = np.where(
                    (2 * lengths > np.abs(x)) & (x != 0), np.sign(x), signs
                )  # 0 is often an edge
                signs = np.where(lengths > np.where(signs > 0, above, below), -signs, signs)
                if (change := self.change(signs * lengths)) is not None:
                    bends.append(np.abs(change) / np.where(lengths > 0, lengths, math.inf))
            if not bends:
                most = lengths = lengths / 100
                continue
            found = np.max(bends, axis=0)
            # At an edge or a kink, a far longer probe changes the gradient by little more.
            steep = (lengths > WINDOW**2 * before) & (found * lengths < WINDOW * changes)
            better = np.where(steep, wanted / (found * lengths + TINY), np.sqrt(wanted / (found + TINY)))
            before, changes, lengths = lengths, found * lengths, np.minimum(np.maximum(better, least), most)
            if ((lengths <= WINDOW * before) & (before <= WINDOW**2 * lengths)).all():
                break
        return found

    def _first(self) -> Array:
        return np.maximum(FIRST_PROBE * self.sizes, SMALLEST * self.form.length)

    def _longest(self) -> Array:
        return np.maximum(self.sizes, self.form.length)

    def scaling(self, curvatures: Array, energy: float) -> Array:
        """How far each entry must move for its curvature or its gradient to change the value by `energy`."""
        scaling = np.minimum(np.sqrt(energy / curvatures), energy / self.gradient_terms)
        idle = ((curvatures == 0) & (self.slope == 0)) | ~np.isfinite(scaling)
        scaling = np.where(
            idle, np.fmin(scaling, IDLE_REACH * max(largest(self.x), self.form.length)), scaling
        )
        width = self.box.upper - self.box.lower
        return np.where(width > 0, np.minimum(scaling, width), np.minimum(scaling, self.sizes))

    def prox_step(self, k: int, reach: float) -> float:
        """The step that moves a set's or a term's image along its multiplier by this share of its size."""
        image, y = self.images[k], self.y[k]
        size = min(norm(image.map.absolute.matvec(np.abs(self.x))) + image.piece.extent, image.piece.radius)
        if not image.piece.traits.convex:  # a far centre lengthens the terms, but not the reach of the set
            size = min(size, norm(image.piece.inside(image.at)) or size)
        return reach * (size or 1.0) / (norm(y) or self.terms / (size or 1.0) or 1.0)
