"""Each block's part of an augmented Lagrangian: its next multiplier, and that multiplier's derivative."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array, norm
from nearpoint.core.forms import Block, Cut
from nearpoint.core.sizes import row_lengths
from nearpoint.functions.base import complement
from nearpoint.functions.pieces import Interval
from nearpoint.sets.interface import Derivative, Implicit, LowRank, by_differences


class Penalty:
    """y⁺ = σ (w − prox w) at w = A x + y / σ, with x given as a shift of A x from the anchor.

    The piece's offset is added once, at the anchor, so that data far from 0 cost the shifts no digits.
    """

    def __init__(self, block: Block, scaling: Array, y: Array) -> None:
        self.map, self.piece, self.y = block.map, block.piece, y
        self.lengths = row_lengths(block.map, scaling)
        if not block.piece.by_entry:
            self.lengths = float(self.lengths[block.map.row_norms > 0].max(initial=0.0)) or 1.0

    def anchor(self, x: Array, sigma: float) -> None:
        self.image, self.sigma = self.map.matvec(x), sigma / self.lengths**2
        self.inside = self.piece.inside(self.image)

    def rounding(self) -> float:
        """The rounding error of y⁺ over ε·σ, as a length in x."""
        if not self.y.any():
            return 0.0
        return norm(self.inside / self.lengths) + self.piece.unshifted_extent / float(np.max(self.lengths))

    def multiplier(self, shift: Array) -> Array:
        return self.sigma * self.piece.unshifted_shrinkage(
            self.inside + shift + self.y / self.sigma, 1 / self.sigma
        )

    def derivative(self, shift: Array) -> Derivative:
        """The derivative of `multiplier`, divided by σ."""
        return complement(
            self.piece.unshifted_linearize(self.inside + shift + self.y / self.sigma, 1 / self.sigma)[1]
        )

    def accept(self, shift: Array, y: Array) -> float:
        """Take the new multiplier. Returns the length of its change, as that of a gradient in x."""
        change, self.y = norm((y - self.y) * self.lengths), y
        return change

    def forget(self) -> None:
        self.y = np.zeros_like(self.y)

    def cut(self, x: Array) -> Cut | None:
        return None


class RowPenalty(Penalty):
    """Rows. The distances to the bounds are taken once, at the anchor, so σ may be as large as 1e14."""

    def rounding(self) -> float:
        return 0.0

    def anchor(self, x: Array, sigma: float) -> None:
        assert isinstance(self.piece, Interval)
        super().anchor(x, sigma)
        self.over, self.under = self.image - self.piece.upper, self.image - self.piece.lower

    def _ends(self, shift: Array) -> tuple[Array, Array]:
        return self.y + self.sigma * (self.over + shift), self.y + self.sigma * (self.under + shift)

    def multiplier(self, shift: Array) -> Array:
        low, high = self._ends(shift)
        return np.minimum(np.maximum(low, 0.0), high)

    def derivative(self, shift: Array) -> Derivative:
        low, high = self._ends(shift)
        return LowRank(((low >= 0) | (high <= 0)).astype(float))


class GradientPenalty(Penalty):
    """A function known by its gradient: y = ∇h for a term, and y⁺ = max(λ + σ h, 0) ∇h for a level set."""

    def __init__(self, block: Block, scaling: Array, y: Array) -> None:
        super().__init__(block, scaling, y)
        self.weight = 0.0 if block.piece.is_set else 1.0
        self.fresh = block.piece.is_set

    def anchor(self, x: Array, sigma: float) -> None:
        super().anchor(x, sigma)
        steepness = norm(self.piece.cut(self.image)[1]) or 1.0
        self.rate = self.sigma / steepness**2 if self.piece.is_set else 0.0
        if self.fresh:
            self.weight, self.fresh = norm(self.y) / steepness, False

    def rounding(self) -> float:
        return norm(self.image) / self.lengths if self.y.any() else 0.0

    def _weighted(self, shift: Array) -> tuple[float, Array]:
        level, slope = self.piece.cut(self.image + shift)
        if not np.isfinite(level):
            return np.nan, slope
        return max(self.weight + self.rate * level, 0.0), slope

    def multiplier(self, shift: Array) -> Array:
        weight, slope = self._weighted(shift)
        return weight * slope

    def derivative(self, shift: Array) -> Derivative:
        weight, slope = self._weighted(shift)
        if not weight > 0:
            return LowRank(np.zeros_like(slope))
        bend = by_differences(lambda u: self.piece.cut(u)[1], self.image + shift, slope)
        return Implicit(lambda d: (weight * bend.apply(d) + self.rate * (slope @ d) * slope) / self.sigma)

    def accept(self, shift: Array, y: Array) -> float:
        weight, slope = self._weighted(shift)
        change, self.weight, self.y = abs(weight - self.weight) * norm(slope) * self.lengths, weight, y
        return float(change)

    def forget(self) -> None:
        super().forget()
        self.weight = 0.0 if self.piece.is_set else 1.0

    def cut(self, x: Array) -> Cut | None:
        image = self.map.matvec(x)
        level, slope = self.piece.cut(image)
        self.y = self.weight * slope
        return Cut(self.weight, float(self.y @ image) - self.weight * level, [(1.0, image)])


def penalty_for(block: Block, scaling: Array, y: Array) -> Penalty:
    kind = (
        RowPenalty
        if isinstance(block.piece, Interval)
        else Penalty
        if block.piece.traits.has_prox
        else GradientPenalty
    )
    return kind(block, scaling, y)
