"""Sets with projections. Each works alone, on arrays, and in a model, through `expression.within(set)`."""

from nearpoint.sets._affine import Affine, Halfspace, Hankel, Hyperplane, Toeplitz
from nearpoint.sets._base import FromProjection, Set
from nearpoint.sets._discrete import Finite, Sparse, Union
from nearpoint.sets._ellipsoid import Ellipsoid
from nearpoint.sets._metric import Metric
from nearpoint.sets._norms import Ball, NormCone
from nearpoint.sets._orbits import FourierMagnitude, Spectrum, Stiefel
from nearpoint.sets._polyhedral import Box, CappedSimplex, Monotone, Simplex
from nearpoint.sets._polyhedron import Polyhedron
from nearpoint.sets._psd import PSD
from nearpoint.sets._rank import Rank
from nearpoint.sets._separated import FromSeparation
from nearpoint.sets._spectral import NuclearBall, SpectralBall
from nearpoint.sets._spheres import Annulus, Sphere
from nearpoint.sets._triples import ExpCone, PowerCone

__all__ = [
    "PSD",
    "Affine",
    "Annulus",
    "Ball",
    "Box",
    "CappedSimplex",
    "Ellipsoid",
    "ExpCone",
    "Finite",
    "FourierMagnitude",
    "FromProjection",
    "FromSeparation",
    "Halfspace",
    "Hankel",
    "Hyperplane",
    "Metric",
    "Monotone",
    "NormCone",
    "NuclearBall",
    "Polyhedron",
    "PowerCone",
    "Rank",
    "Set",
    "Simplex",
    "Sparse",
    "SpectralBall",
    "Spectrum",
    "Sphere",
    "Stiefel",
    "Toeplitz",
    "Union",
]
