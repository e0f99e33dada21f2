"""A convex objective over sets that are unions of convex cells, such as supports, by rounding and solving again.

It rounds the convex relaxation's answer, and its start, to their cells, and solves exactly there. A small QP
then gets the search of `exchange`. Last it looks along the multipliers for nearby cells, and moves on while one is
better. So its answer is at least as good as the rounded relaxation, and no more is promised. See Diamond, Takapoui and
Boyd, "A general system for heuristic minimization of convex functions over non-convex sets".
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.backends.nonconvex.exchange import exchanged
from nearpoint.backends.nonconvex.relaxation import Best, Narrowed, cells_at, has_cells, relaxed, widened
from nearpoint.core.data import Array, largest
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.sets.interface import Cell

ACCURACY = 0.1  # of a convex solve, over the tolerance
SHORTEST, LONGEST, GROWTH = 1e-3, 30.0, 1.1  # steps along the multipliers, over the largest entry of an image
NEIGHBOURS = 8  # cells that are tried in vain, after which the search ends
MOST_CELLS = 100


class Rounding:
    """`relax=False` rounds only the start."""

    def __init__(self, form: Nonconvex, start: Candidate, context: Context, *, relax: bool = True) -> None:
        self.form, self.tol, self.subsolver = form, ACCURACY * context.tol, context.subsolver
        self.best = Best(math.inf, start)
        self.seen: set[bytes] = set()
        self._cells = self._course(start.x, bool(relax and form.convex_objective))

    def _images(self, x: Array) -> list[Array]:
        return [block.map.matvec(x) for block in self.form.blocks]

    def _course(self, start: Array, relax: bool) -> Iterator[dict[int, Cell]]:
        """The cells to try. It reads `best`, which each try may change."""
        yield from self._new(self._images(start))
        if relax and (x := relaxed(self.form, start, self.subsolver, self.tol)) is not None:
            starts = [x] if self.best.value == math.inf else [x, self.best.candidate.x]
            if self.best.value == math.inf:
                self.best = Best(math.inf, self.best.candidate._replace(x=x))
            yield from self._new(self._images(x))
            whole = np.zeros(self.form.size, bool)
            if (x := exchanged(widened(self.form, x), self.form.blocks, whole, *starts)) is not None:
                yield from self._new(self._images(x))
        around = None
        while self.best is not around and self.best.value < math.inf:
            around = self.best
            for _, cells in zip(range(NEIGHBOURS), self._neighbours(around.candidate)):
                yield cells
                if self.best is not around:
                    break

    def _new(self, images: Sequence[Array]) -> Iterator[dict[int, Cell]]:
        """The cells of these images, unless they have been tried."""
        cells, digest = cells_at(self.form, images), hashlib.blake2b()
        for cell in cells.values():
            for array in (cell.lower + 0.0, cell.upper + 0.0, *(chosen for chosen, _ in cell.sets)):
                digest.update(array.tobytes())
            digest.update(repr([id(region) for _, region in cell.sets]).encode())
        if (key := digest.digest()) not in self.seen:
            self.seen.add(key)
            yield cells

    def _neighbours(self, at: Candidate) -> Iterator[dict[int, Cell]]:
        images = self._images(at.x)
        nonconvex = [k for k, block in enumerate(self.form.blocks) if not block.piece.traits.convex]
        multiplier_norm, size = (
            max(largest(at.y[k]) for k in nonconvex),
            max(largest(images[k]) for k in nonconvex),
        )
        step = SHORTEST
        while multiplier_norm and step < LONGEST:
            length, step = step * (size or self.form.length) / multiplier_norm, step * GROWTH
            yield from self._new([image + length * y for image, y in zip(images, at.y)])

    def __iter__(self) -> Iterates:
        for cells in self._cells:
            found = Narrowed(self.form, cells).solved(self.subsolver, self.tol)
            if found is not None and found.value < self.best.value - self.tol * abs(found.value):
                self.best = found
            yield Iterate(1.0, lambda: self.best.candidate)
            if len(self.seen) >= MOST_CELLS:
                break
        yield Iterate(0.0 if self.best.value < math.inf else 1.0, lambda: self.best.candidate)
        return None


def bid(form: Nonconvex) -> Bid | Refusal:
    if form.any_point or form.nonlinear or not has_cells(form):
        return Refusal("it needs an objective over sparse, finite or united convex sets")
    if form.convex_objective is None:
        whole = Narrowed(form, cells_at(form, [np.zeros(block.piece.size) for block in form.blocks]))
        if not (whole.lower >= whole.upper).all():
            return Refusal("its objective is not convex")
    return Bid("named", "it runs beside the first choice, and the better answer is kept", first_review=0)


ROUNDING = Method("rounding", bid, Rounding, "SIP")
