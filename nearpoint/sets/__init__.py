"""Sets with projections. Each works alone, on arrays, and in a model, through `expression.within(set)`."""

from nearpoint.sets._affine import Affine, Halfspace, Hankel, Hyperplane, Toeplitz
from nearpoint.sets._base import FromProjection, Set
from nearpoint.sets._ellipsoid import Ellipsoid
from nearpoint.sets._norms import Ball, NormCone
from nearpoint.sets._polyhedral import Box, CappedSimplex, Monotone, Simplex
from nearpoint.sets._polyhedron import Polyhedron
from nearpoint.sets._psd import PSD
from nearpoint.sets._spectral import NuclearBall, SpectralBall

__all__ = [
    "PSD",
    "Affine",
    "Ball",
    "Box",
    "CappedSimplex",
    "Ellipsoid",
    "FromProjection",
    "Halfspace",
    "Hankel",
    "Hyperplane",
    "Monotone",
    "NormCone",
    "NuclearBall",
    "Polyhedron",
    "Set",
    "Simplex",
    "SpectralBall",
    "Toeplitz",
]
