"""Sets whose projection makes a choice: of a support, of a value, or of a member of a union."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, SparseArray, as_array, as_count
from nearpoint.errors import ModelError
from nearpoint.sets._base import Cell, Choices, Local, Set
from nearpoint.sets._common import flat, picking_rows
from nearpoint.sets._norms import norms
from nearpoint.sets._polyhedral import Box


class Sparse(Set):
    """{x : at most k entries are not zero}. Among entries of equal magnitude the first are kept."""

    cone = _counts = True

    def __init__(self, k: Any) -> None:
        self._k = as_count(k, "k of Sparse")

    def _dropped(self, batch: Array) -> Array:
        """A mask of all but the k largest entries of each slice."""
        sizes = np.abs(flat(batch))
        if not 0 < self._k < sizes.shape[1]:
            return np.full(batch.shape, self._k == 0)
        least = np.partition(sizes, -self._k, axis=1)[:, -self._k, None]
        tied, places = sizes == least, self._k - np.count_nonzero(sizes > least, axis=1, keepdims=True)
        return ((sizes < least) | (tied & (tied.cumsum(axis=1) > places))).reshape(batch.shape)

    def _project(self, batch: Array) -> Array:
        return np.where(self._dropped(batch), 0.0, batch)

    def _local(self, batch: Array) -> Local:
        dropped = self._dropped(batch)
        return Local(np.where(dropped, 0.0, batch), picking_rows(dropped) if dropped.any() else None)

    def _cell(self, batch: Array) -> Cell:
        reach = np.where(self._dropped(batch), 0.0, math.inf)
        return Cell(-reach, reach)

    def _choices(self, shape: Shape) -> Choices:
        return Choices(most=self._k)


class Finite(Set):
    """{x : each entry is one of `values`}, or, if `values` is a matrix, {x : x is one of its rows}.

    A tie goes to the smaller value, or to the earlier row.
    """

    manifold = True

    def __init__(self, values: Any) -> None:
        given = as_array(values, "values of Finite")
        if given.ndim > 2 or not given.size:
            raise ModelError(
                f"values of Finite has shape {given.shape}; "
                "give at least one number, or a matrix with one point in each row"
            )
        self.separable = self._keeps_symmetry = given.ndim < 2
        self._values = np.unique(given) if self.separable else given
        sizes = norms(flat(self._values), 2)
        self._extent = float(sizes[sizes > 0].min()) if sizes.any() else 0.0
        self._radius = float(np.ptp(self._values, axis=0).max()) or math.inf

    def _accept(self, shape: Shape) -> None:
        if not self.separable and shape != self._values.shape[1:]:
            raise ModelError(
                f"values of Finite has shape {self._values.shape} but the point has shape {shape}; "
                "give a vector as long as a row, or use within(set, axis=k) for each slice"
            )

    def _project(self, batch: Array) -> Array:
        values = self._values
        if self.separable:
            return values[np.searchsorted(values[:-1] / 2 + values[1:] / 2, batch)]
        from scipy.spatial.distance import cdist

        return values[cdist(batch, values, "sqeuclidean").argmin(axis=1)]

    def _local(self, batch: Array) -> Local:
        return Local(self._project(batch), sp.eye_array(batch.size, format="csr"))

    def _hull(self, shape: Shape) -> Set:
        return Box(self._values.min(axis=0), self._values.max(axis=0))

    def _cell(self, batch: Array) -> Cell:
        return Cell(image := self._project(batch), image)

    def _choices(self, shape: Shape) -> Choices:
        return Choices(points := flat(self._values), points)


class Union(Set, recorded=False):
    """{x : x lies in at least one of the sets}. A tie goes to the earlier set."""

    def __init__(self, *sets: Set) -> None:
        if not sets:
            raise ModelError("Union has no sets; give at least one, as in Union(first, second)")
        for position, member in enumerate(sets):
            if not isinstance(member, Set):
                raise ModelError(
                    f"argument {position} of Union is {member!r}; "
                    "give sets from nearpoint.sets as separate arguments, as in Union(first, second)"
                )
        self._members = sets
        # A model finds a set's parameters and pandas labels here, so the members' own are passed up.
        self._arguments = {
            f"{i}.{name}": value for i, member in enumerate(sets) for name, value in member._arguments.items()
        }
        self._labels = tuple(axis for member in sets for axis in member._labels)
        self._deferred = any(member._deferred for member in sets)
        self._of_matrices = any(member._of_matrices for member in sets)
        self._keeps_symmetry = all(member._keeps_symmetry for member in sets)
        self.cone = all(member.cone for member in sets)
        self._extent = max(member._extent for member in sets)
        self._radius = min(member._radius for member in sets)

    def _bound(self) -> Set:
        return Union(*(member._bound() for member in self._members)) if self._deferred else self

    def _accept(self, shape: Shape) -> None:
        for member in self._members:
            member._accept(shape)

    def _nearest(self, batch: Array) -> tuple[Array, Array]:
        """The projection, and the number of the member that gives it for each slice."""
        image, chosen = np.array(batch), np.zeros(len(batch), dtype=int)
        least = np.full(len(batch), math.inf)
        for number, member in enumerate(self._members):
            candidate = member._project(batch).reshape(batch.shape)
            distances = norms(flat(batch - candidate), 2)
            nearer = ~(distances >= least)
            image[nearer], chosen[nearer], least[nearer] = candidate[nearer], number, distances[nearer]
        return image, chosen

    def _project(self, batch: Array) -> Array:
        return self._nearest(batch)[0]

    def _local(self, batch: Array) -> Local:
        image, chosen = self._nearest(batch)
        equal: list[SparseArray] = []
        below: list[SparseArray] = []
        room: list[Array] = []
        normals: list[tuple[SparseArray, Callable[[Array], Array]]] = []
        for number in np.unique(chosen):
            is_chosen = chosen == number
            part = self._members[number]._local(batch[is_chosen])
            pick = picking_rows(np.repeat(is_chosen, math.prod(batch.shape[1:])))
            if part.equal is not None:
                equal.append(part.equal @ pick)
            if part.below is not None:
                below.append(part.below @ pick)
                room.append(np.zeros(part.below.shape[0]) if part.room is None else part.room)
            if part.normal is not None:
                normals.append((pick, part.normal))

        def normal(direction: Array) -> Array:
            return sum(pick.T @ project(pick @ direction) for pick, project in normals)

        return Local(
            image,
            sp.vstack(equal, format="csr") if equal else None,
            sp.vstack(below, format="csr") if below else None,
            normal if normals else None,
            np.concatenate(room) if room else None,
        )

    def _cell(self, batch: Array) -> Cell | None:
        chosen, sets = self._nearest(batch)[1], list[tuple[Array, Set]]()
        lower, upper = np.full(batch.shape, -math.inf), np.full(batch.shape, math.inf)
        for number, member in enumerate(self._members):
            is_chosen = chosen == number
            if isinstance(member, Box):
                lower[is_chosen], upper[is_chosen] = member._lower, member._upper
            elif member.convex:
                sets += [(is_chosen, member)] if is_chosen.any() else []
            elif (part := member._cell(batch)) is None:
                return None
            else:
                lower[is_chosen], upper[is_chosen] = part.lower[is_chosen], part.upper[is_chosen]
                sets += [(is_chosen & mask, region) for mask, region in part.sets if (is_chosen & mask).any()]
        return Cell(lower, upper, tuple(sets))

    def _choices(self, shape: Shape) -> Choices | None:
        each = [member._choices(shape) for member in self._members]
        boxes = [
            one[:2] for one in each if one and one.most is None and one.lower.shape[1] == math.prod(shape)
        ]
        if len(boxes) < len(each):
            return None
        lower, upper = map(np.vstack, zip(*boxes))
        return Choices(lower, upper)

    def _hull(self, shape: Shape) -> Set | None:
        """Only that of boxes is stated, as the box around them."""
        hulls = [member if member.convex else member._hull(shape) for member in self._members]
        boxes = [box for box in hulls if isinstance(box, Box)]
        if len(boxes) < len(hulls):
            return None
        lower, upper = zip(
            *((np.broadcast_to(b._lower, shape), np.broadcast_to(b._upper, shape)) for b in boxes)
        )
        return Box(np.min(lower, axis=0), np.max(upper, axis=0))

    def __repr__(self) -> str:
        return f"Union({', '.join(map(repr, self._members))})"
