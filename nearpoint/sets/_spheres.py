"""Spheres, and the shells between two of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, as_array, as_scalar, norm
from nearpoint.errors import ModelError
from nearpoint.sets._base import Local, Set, slice_rows
from nearpoint.sets._common import flat, is_symmetric, picking_rows, quotient, require_broadcast, spread
from nearpoint.sets._norms import Ball, norms


class Shells(Set):
    """{x : innerᵢ ≤ ‖x‖₂ ≤ outerᵢ} for slice i of a batch. The centre is projected along the first axis."""

    _keeps_symmetry = True
    _center: Array = np.zeros(())

    def __init__(self, inner: Any, outer: Any) -> None:
        self._set_radii(as_array(inner, "the least norm"), as_array(outer, "the largest norm", infinite=True))

    def _set_radii(self, inner: Array, outer: Array) -> None:
        self._inner, self._outer = np.broadcast_arrays(np.maximum(inner, 0.0).ravel(), np.ravel(outer))
        empty = self._inner > self._outer
        if empty.any():
            raise ModelError(
                f"no norm is at least {self._inner[empty][0]:g} and at most {self._outer[empty][0]:g}; "
                "give radii with 0 ≤ inner ≤ outer"
            )
        self.manifold = bool((self._inner == self._outer).all())
        self._radius = float(self._outer.max(initial=0.0)) or math.inf

    def _accept(self, shape: Shape) -> None:
        require_broadcast(self._center, shape, f"center of {type(self).__name__}")
        if not math.prod(shape) and self._inner.any():
            raise ModelError(f"a point of shape {shape} has norm 0; give one with at least one entry")

    def _polar(self, batch: Array) -> tuple[Array, Array, Array]:
        """The projection, each slice's direction from the centre, and the projection's distance from it."""
        offsets = flat(batch - self._center)
        lengths = norms(offsets, 2)
        scaling = quotient(offsets, lengths[:, None])
        scaling[lengths == 0, :1] = 1.0
        radii = np.clip(lengths, self._inner, self._outer)
        image = (radii[:, None] * scaling).reshape(batch.shape) + self._center
        unmoved = radii == lengths
        image[unmoved] = batch[unmoved]
        return image, scaling, radii

    def _project(self, batch: Array) -> Array:
        return self._polar(batch)[0]

    def _hull(self, shape: Shape) -> Set | None:
        if not np.isfinite(self._outer).any():
            return None
        if (self._outer == self._outer[0]).all():
            return Ball(self._center, self._outer[0])
        balls = Shells(0.0, self._outer)
        balls.convex, balls.manifold = True, False
        return balls

    def _local(self, batch: Array) -> Local:
        image, scaling, radii = self._polar(batch)
        inner, outer = spread(self._inner, radii.shape), spread(self._outer, radii.shape)
        pinned, thin = outer == 0, (inner == outer) & (outer > 0)
        equal = slice_rows(scaling[thin], thin)
        if pinned.any():
            equal = sp.vstack([equal, picking_rows(np.repeat(pinned, scaling.shape[1]))], format="csr")
        inward, outward = np.where(inner > 0, radii - inner, math.inf), outer - radii
        room = np.minimum(inward, outward)
        thick = (inner < outer) & np.isfinite(room)
        if not thick.any():
            return Local(image, equal if equal.shape[0] else None)
        below = slice_rows((np.where(inward < outward, -1.0, 1.0)[:, None] * scaling)[thick], thick)
        return Local(image, equal if equal.shape[0] else None, below, room=room[thick])


class Annulus(Shells):
    """{x : inner ≤ ‖x − center‖₂ ≤ outer}, over all the entries. `outer` may be infinite."""

    def __init__(self, center: Any, inner: Any, outer: Any) -> None:
        self._place(
            center,
            as_scalar(inner, "inner of Annulus", least=0),
            as_scalar(outer, "outer of Annulus", least=0, infinite=True),
        )

    def _place(self, center: Any, inner: float, outer: float) -> None:
        self._center = as_array(center, f"center of {type(self).__name__}")
        self._extent, self._keeps_symmetry = norm(self._center), is_symmetric(self._center)
        self._set_radii(inner, outer)


class Sphere(Annulus):
    """{x : ‖x − center‖₂ = radius}, over all the entries. The centre is projected along the first axis."""

    def __init__(self, center: Any = 0, radius: Any = 1) -> None:
        size = as_scalar(radius, "radius of Sphere", least=0)
        self._place(center, size, size)
