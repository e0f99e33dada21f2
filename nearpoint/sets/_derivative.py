"""Derivatives of projections and prox maps: symmetric operators between 0 and I."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import EPS, Array, SparseArray, norm
from nearpoint.maps import LinearMap, Matrix, MatrixFree, Product


class Derivative(ABC):
    """An element J of the generalised Jacobian, acting on a whole batch, flattened."""

    @abstractmethod
    def apply(self, direction: Array) -> Array:
        """J d."""

    def dense_gram(self, rows: Array) -> Array | None:
        """B J Bᵀ for a small array B, if there is a way that is quicker than a product for each row."""
        return None

    def gram(self, rows: SparseArray) -> tuple[Callable[[Array], Array], Array]:
        """The product with B J Bᵀ for a CSR matrix B, and an estimate of that matrix's diagonal."""
        columns = rows.T
        return lambda h: rows @ self.apply(columns @ h), rows.power(2) @ np.ones(rows.shape[1])


@dataclass(frozen=True)
class LowRank(Derivative):
    """diag(diagonal) + Vᵀ diag(weights) V, with the sparse `vectors` as the rows of V."""

    diagonal: Array
    vectors: SparseArray | None = None
    weights: Array | None = None

    def apply(self, direction: Array) -> Array:
        image = self.diagonal * direction
        if self.vectors is not None:
            image += self.vectors.T @ (self.weights * (self.vectors @ direction))
        return image


@dataclass(frozen=True)
class Implicit(Derivative):
    """A derivative known only by its products."""

    product: Callable[[Array], Array]

    def apply(self, direction: Array) -> Array:
        return self.product(direction)


class Projected(NamedTuple):
    """A batch, its projection, and the derivative there."""

    batch: Array
    image: Array
    derivative: Derivative

    def under_shift(self, shift: LinearMap) -> LinearMap:
        """The derivative in an argument that moves the set, by the given map of that argument."""

        def held(direction: Array) -> Array:
            return direction - self.derivative.apply(direction)

        return Product(MatrixFree(2 * (self.batch.size,), held, held), shift)

    def under_growth(self, size: float, center: Array = 0.0) -> LinearMap:
        """The derivative in a positive size, with which the set grows about a centre. It is Euler's identity."""
        kept = self.derivative.apply((self.batch - center).ravel())
        return column(((self.image - center).ravel() - kept) / size)


def column(entries: Array) -> LinearMap:
    """The map that multiplies an array by one number."""
    return Matrix(entries.reshape(-1, 1))


def by_differences(function: Callable[[Array], Array], point: Array, image: Array) -> Derivative:
    """The derivative of `function`, whose value at `point` is `image`, by forward differences."""
    length = EPS**0.5 * (max(norm(point), norm(image)) or 1.0)

    def product(direction: Array) -> Array:
        step = length / (norm(direction) or 1.0)
        return (function(point + step * direction.reshape(point.shape)) - image).ravel() / step

    return Implicit(product)


def normal_by_differences(
    project: Callable[[Array], Array], image: Array, radius: float
) -> Callable[[Array], Array]:
    """I − P′ at a point of a manifold, by central differences: the projector on its normal space."""
    length = EPS ** (1 / 3) * min(norm(image) or 1.0, radius)

    def normal(direction: Array) -> Array:
        step = length / (norm(direction) or 1.0)
        change = step * direction.reshape(image.shape)
        return direction - (project(image + change) - project(image - change)).ravel() / (2 * step)

    return normal
