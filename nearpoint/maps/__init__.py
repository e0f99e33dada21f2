"""Linear maps between flat arrays. Internal: users reach maps as SciPy operators."""

from nearpoint.maps.algebra import (
    Product,
    Stack,
    Sum,
    add,
    as_gather,
    compose,
    diagonal_of,
    gram,
    row_norms_in,
    scaled,
    stack,
    written_out,
    zero,
)
from nearpoint.maps.base import LinearMap
from nearpoint.maps.matrices import Gather, Matrix, MatrixFree, Outside, Row, as_map, diagonal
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
    "Row",
    "Stack",
    "Sum",
    "add",
    "along",
    "as_gather",
    "as_map",
    "compose",
    "diagonal",
    "diagonal_of",
    "gram",
    "row_norms_in",
    "scaled",
    "stack",
    "written_out",
    "zero",
]
