"""The mathematical facts of a function, or of a set as its indicator. Recognition and bids read these, and no class."""

from __future__ import annotations

import math
from typing import NamedTuple


class Traits(NamedTuple):
    """Each default claims nothing, but for convexity and a prox."""

    convex: bool = True
    has_prox: bool = True
    polyhedral: bool = False  # it can be stated as linear inequalities; a function says so by its `facets`
    norm: float | None = None  # the p for which it is ‖u‖ₚ, or a ball or the cone of that norm
    schatten: float | None = None  # the same for the norm of the singular values

    # Of functions, each of which acts on a run of entries.
    entrywise: bool = False  # every run is one entry
    needs_entries: bool = False  # it has no value on an empty run
    smooth: bool = False
    is_curved: bool = False  # its `hessian` is continuous, and positive wherever Newton steps need it to be
    is_square: bool = False  # it is ‖u‖₂²
    is_loss: bool = False  # never negative, and 0 at a perfect fit
    homogeneous: bool = False  # f(t·u) = t·f(u) for t ≥ 0, so all its subgradients are subgradients at 0
    infimum: float = -math.inf  # a lower bound on its values, which also gives their sign
    # "up", "down", "up from 0", or "outward" for one that grows with the magnitude of each entry
    monotone: str | None = None
    last_falls: bool = False  # whatever it does in the others, it falls as the last entry of a run grows
    domain: str | None = (
        None  # the half-line to which the prox keeps: "open" for u > 0, or "closed" for u ≥ 0
    )
    needs_sign: bool = False  # it has values below that half-line too, but is not convex across 0
    definite: bool = False  # each run is a matrix, whose symmetric part must be positive definite
    # A polyhedral function is the least t with sign·u ≤ t for these signs: one t, or one an entry, summed.
    facets: tuple[float, ...] = ()
    shared_bound: bool = False
    # One with two slopes and a parabola between them, as Huber's has: those slopes, and the parabola's curvature.
    rounded: tuple[tuple[float, ...], float] | None = None
    prox_cost: float = 0.0  # for each entry, in multiplications, where its prox solves an equation

    # Of sets.
    cone: bool = False
    of_matrices: bool = False  # its points are matrices
    keeps_symmetry: bool = False  # the projection of a symmetric matrix is symmetric
    unfolds: bool = False  # the compiler does better with its rows than with its projection
    counts: bool = False  # it limits how many entries, or singular values of a matrix, are not 0
    has_oracle: bool = False  # it is known by its cuts, so that a projection is a whole solve
    reducibility: float | None = None  # the α for which it is C^{1,α}-cone reducible, if that is known
