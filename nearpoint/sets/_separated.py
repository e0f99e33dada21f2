"""Sets that are known by their cuts: an oracle gives rows that hold on the whole set, and that a point violates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import TINY, Array, Shape, SparseArray, as_array, as_sparse, call_user, largest
from nearpoint.errors import ModelError, SolveError, coming_from
from nearpoint.maps import Matrix
from nearpoint.sets._base import Rows, Set
from nearpoint.sets._derivative import Derivative
from nearpoint.sets._equations import Equations, null_projector
from nearpoint.sets._polyhedron import Polyhedron

EXACT = 1e-12  # the relative violation at which a projection ends
MOST_ROUNDS = 5000  # of one projection
IDLE_ROWS = 200  # past this many, a projection keeps only the rows that hold its point
FAINT = 1e-5  # every entry of a point counts as at least this share of the largest
MOST_NUDGES, MOST_REPEATS = 200, 3  # of a point; and of those after which the oracle has given nothing new
REFLECTIONS = 50  # in one nudge


class Cuts(NamedTuple):
    """matrix @ u ≤ sides, which holds for every flattened point u of a set."""

    matrix: SparseArray
    sides: Array

    @classmethod
    def none(cls, width: int) -> Self:
        return cls(sp.csr_array((0, width)), np.zeros(0))

    def only(self, chosen: Array) -> Cuts:
        return self if chosen.all() else Cuts(self.matrix[chosen], self.sides[chosen])

    def joined(self, other: Cuts) -> Cuts:
        if not (len(self.sides) and len(other.sides)):
            return self if len(self.sides) else other
        return Cuts(sp.vstack([self.matrix, other.matrix], format="csr"), np.append(self.sides, other.sides))

    def terms(self, point: Array, faint: float = FAINT) -> Array:
        return abs(self.matrix) @ np.maximum(np.abs(point), faint * largest(point)) + np.abs(self.sides)

    def excess(self, point: Array, faint: float = FAINT) -> Array:
        """Each row's violation, relative to its terms; negative where it holds."""
        return (self.matrix @ point - self.sides) / (self.terms(point, faint) + TINY)

    def beyond(self, known: Cuts) -> Cuts:
        """Without the rows that are known or repeated. Equal rows have equal products with a fixed vector."""
        probe = np.random.default_rng(0).random(self.matrix.shape[1])
        old, keys = (part.matrix @ probe + math.pi * part.sides for part in (known, self))
        (keys, first), old = np.unique(keys, return_index=True), np.append(np.sort(old), math.inf)
        is_new = np.zeros(len(self.sides), bool)
        is_new[first] = old[old.searchsorted(keys)] != keys
        return self.only(is_new)


class Separated(Set):
    """A subclass gives `_separate`. Its projection is by cutting planes, and suits only small points."""

    convex = _has_oracle = True
    _is_exhaustive = False  # the oracle always gives the most violated rows

    def _separate(self, point: Array) -> Cuts:
        """The oracle's rows at one point."""
        raise NotImplementedError

    def _known_rows(self, shape: Shape) -> list[Rows]:
        """Rows of the set that the oracle does not look at."""
        return []

    def _hidden(self, point: Array, given: Cuts, known: Cuts) -> Cuts:
        """The rows that may be hidden behind those which the oracle has `given`.

        It may stop at its first violated rows, which rounding alone can supply, and so hide all later ones. So it is
        asked again from just inside the rows so far, until it accepts that point or only repeats itself.
        """
        found, nudged, repeats = Cuts.none(point.size), point.ravel(), 0
        for _ in range(0 if self._is_exhaustive else MOST_NUDGES):
            if repeats >= MOST_REPEATS or not (given.excess(nudged) > -EXACT).any():
                break
            known = known.joined(given.beyond(known))
            nudged = _just_inside(known, nudged)
            given = self._separate(nudged.reshape(point.shape))
            fresh = given.beyond(known)
            found, repeats = found.joined(fresh), 0 if len(fresh.sides) else repeats + 1
        return found

    def _cuts(self, point: Array, known: Cuts | None) -> Cuts:
        """The oracle's rows; with those that they may hide, if the rows so far are `known`."""
        given = self._separate(point)
        return given if known is None else given.joined(self._hidden(point, given, known))

    def _nearest(self, point: Array) -> tuple[Array, Cuts]:
        """The projection of one point, and the rows that hold it."""
        image, pool, face = point.ravel(), Cuts.none(point.size), np.zeros(0, bool)
        for _ in range(MOST_ROUNDS):
            limits.look(limits.LARGE)
            for known in (None, pool):
                found = self._cuts(image.reshape(point.shape), known)
                if len((fresh := found.only(found.excess(image) > EXACT).beyond(pool)).sides):
                    break
            else:
                return image.reshape(point.shape), pool.only(face)
            pool = (pool.only(face) if len(face) > IDLE_ROWS else pool).joined(fresh)
            image, face = Polyhedron(*pool)._solve(point.ravel())
        raise SolveError(f"the projection on {self!r} has not settled after {MOST_ROUNDS} rounds of cuts")

    def _project(self, batch: Array) -> Array:
        return np.array([self._nearest(point)[0] for point in batch])

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        """That of the last polyhedron, which has none of a curved set's curvature."""
        images, faces = zip(*map(self._nearest, batch))
        equations = [Equations(Matrix(face.matrix)) for face in faces]
        return np.array(images), null_projector(equations, math.prod(batch.shape[1:]))

    def _distance(self, batch: Array) -> float:
        """From the farthest of the rows that the oracle gives, which needs no projection."""
        worst = 0.0
        for point in batch:
            found = self._cuts(point, Cuts.none(point.size))
            for rows in (Rows(Matrix(found.matrix), -math.inf, found.sides), *self._known_rows(point.shape)):
                image = rows.map.matvec(point.ravel())
                excess = np.maximum(image - rows.upper, rows.lower - image)
                worst = max(worst, (excess / (rows.map.row_norms + TINY)).max(initial=0.0))
        return worst


def _just_inside(rows: Cuts, point: Array) -> Array:
    """Reflect a point in the rows that it violates or touches: Motzkin and Schoenberg's relaxation method.

    Rows that share an entry share its move, as in Censor, Gordon and Gordon, "Component averaging".
    """
    matrix, terms, squares = rows.matrix, rows.terms(point), rows.matrix.power(2)
    margins, pattern = 2 * EXACT * terms, squares.sign()
    margins += np.maximum(matrix @ point - rows.sides, 0.0)
    for _ in range(REFLECTIONS):
        excess = matrix @ point - rows.sides
        if not (is_out := excess > -EXACT * terms).any():
            break
        point = point - matrix.T @ (
            is_out * (excess + margins) / (squares @ (pattern.T @ (1.0 * is_out)) + TINY)
        )
    return point


class FromSeparation(Separated):
    """The closed convex set whose violated rows the callable `separate` finds.

    `separate(point)` gets a copy of the operand. It returns None if that is in the set, and otherwise `(A, b)`: rows of
    A y ≤ b on the flattened operand y, which hold on the whole set, and of which the point violates some. A is dense or
    sparse. An `optimal` status rests on the oracle.
    """

    def __init__(self, separate: Callable[[Array], Any]) -> None:
        if not callable(separate):
            raise ModelError(f"separate of FromSeparation must be a callable, not {type(separate).__name__}")
        self._function = separate

    def _separate(self, point: Array) -> Cuts:
        with coming_from(self):
            answer = call_user(self._function, "the oracle of FromSeparation", None, point)
            return Cuts.none(point.size) if answer is None else _checked(answer, point.shape)


def _checked(answer: Any, shape: Shape) -> Cuts:
    what, size = "the oracle of FromSeparation", math.prod(shape)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise ModelError(
            f"{what} returned {answer!r:.60}; it must return None, or a pair (A, b) for A y <= b"
        )
    read = as_sparse if sp.issparse(answer[0]) else as_array
    matrix, sides = read(answer[0], f"A from {what}"), as_array(answer[1], f"b from {what}")
    if not (math.prod(matrix.shape) or sides.size):
        return Cuts.none(size)
    if not (matrix.shape in (shape, (size,)) or matrix.shape[1:] in (shape, (size,))):
        raise ModelError(
            f"{what} returned A of shape {matrix.shape}; it needs a column for each of the {size} entries of the point"
        )
    matrix = sp.csr_array(matrix.reshape((math.prod(matrix.shape) // size, size)))
    if sides.ndim and sides.shape not in (matrix.shape[:1], (matrix.shape[0], 1)):
        raise ModelError(f"{what} returned b of shape {sides.shape} for the {matrix.shape[0]} rows of A")
    found = Cuts(matrix, np.broadcast_to(sides.ravel(), matrix.shape[:1]).copy())
    return found.only((np.diff(matrix.indptr) > 0) | (found.sides < 0))
