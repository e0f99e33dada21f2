"""Linear maps between flat arrays. Internal: users reach maps as SciPy operators."""

from nearpoint.maps.algebra import Product, Stack, Sum, add, compose, scaled, stack, zero
from nearpoint.maps.base import LinearMap
from nearpoint.maps.matrices import Gather, Matrix, MatrixFree, Outside, as_map, diagonal
from nearpoint.maps.structured import Along, Convolution, Cumulative, along

__all__ = [
    "Along",
    "Convolution",
    "Cumulative",
    "Gather",
    "LinearMap",
    "Matrix",
    "MatrixFree",
    "Outside",
    "Product",
    "Stack",
    "Sum",
    "add",
    "along",
    "as_map",
    "compose",
    "diagonal",
    "scaled",
    "stack",
    "zero",
]
