"""Automorphisms of cones: linear maps that leave a cone as it is, and bring a point's entries to one size.

A Euclidean distance cannot see an entry that is small beside the others, though a cone may hang on it, as
[[x, 1], [1, y]] ⪰ 0 does on x when y is 1e8. So a cone is measured after such a map.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import TINY, Array
from nearpoint.maps import LinearMap, Matrix, diagonal

SMALLEST = TINY**0.25  # the size of an entry that is exactly 0; a product of four is still a normal number
EVEN = 1e2  # entries whose sizes differ by less lose no more than two digits in a norm


class Automorphism(NamedTuple):
    """G u = factors ∘ u for each point of a batch; then its first entry gains `shear` times its second."""

    factors: Array
    shear: Array | None = None

    def primal(self, batch: Array) -> Array:
        """G u."""
        image = batch * self.factors
        if self.shear is not None:
            image[:, 0] += self.shear * image[:, 1]
        return image

    def dual(self, batch: Array) -> Array:
        """G⁻ᵀ y, which keeps every ⟨y, u⟩."""
        image = batch / self.factors
        if self.shear is not None:
            image[:, 1] -= self.shear * image[:, 0]
        return image

    def inverse(self) -> Automorphism:
        shear = None if self.shear is None else -self.shear * self.factors[:, 1] / self.factors[:, 0]
        return Automorphism(1 / self.factors, shear)

    def absolute(self) -> Automorphism:
        """|G|, which maps the sizes of sums."""
        return self if self.shear is None else self._replace(shear=np.abs(self.shear))

    def as_map(self) -> LinearMap:
        """G on the flattened batch."""
        scaling = diagonal(self.factors.size, self.factors.ravel())
        if self.shear is None:
            return scaling
        above = np.zeros(self.factors.shape)
        above[:, 0] = self.shear * self.factors[:, 1]
        return Matrix(scaling.sparse + sp.diags_array(above.ravel()[:-1], offsets=1))


def needed(size: Array, product: Array, other: Array) -> Array:
    """The size of a, where a cone asks for a·b ≥ product²: its own, or what b would need of it if that is more."""
    return np.maximum(
        np.maximum(size, product * (product / np.maximum(np.maximum(other, product), SMALLEST))), SMALLEST
    )
