"""The rules of the certificate, as formulas on numbers or arrays. Every checker takes them from here.

1. A violation is a componentwise backward error, capped by the constraint's own side.
2. Every sum carries its own rounding bound, c·ε·Σ|terms|.
3. That bound is taken at the least point with the same images, and at multipliers that do not cancel.
4. The dual residual r costs ½ rᵀH⁻¹r, or less where a bound stops the descent.
5. What no multiplier can take is charged at the present size of its operand, if it is within the tolerance of the
   terms of the residual. Without this rule no multiplier on the boundary of a curved domain could be corrected,
   as that of ‖Ax − b‖₂ must be, since a step along the boundary leaves it.
"""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import EPS, TINY, Array
from nearpoint.core.jit import formula

ROUNDING = 16 * EPS  # c·ε. Long sums and eigendecompositions err by a few ε of their terms.
# Methods converge in norm, so they leave a sum whose terms should all be 0 with nothing but errors. Such a sum is
# measured against this share of the largest entry: the second category of Arioli, Demmel and Duff, "Solving sparse
# linear systems with sparse backward error".
FAINT = 1e-5
# Multipliers that cancel could be of any size, and so could their rounding. They count up to this many times the
# objective's gradient, which leaves the value six digits.
CANCELLING = 1e8
FEW_DIGITS = 1e-4  # a rounding error of this share of the value can hide any descent
HUGE = 1 / TINY  # stands for infinity where it may be multiplied by 0


@formula
def violation_scale(terms: Array, side: Array, top: Array, reach: Array, tol: float) -> Array:
    """Rule 1: what a violation is divided by before it is compared with `tol`.

    `top` is what the constraint would read if an entry were as large as the largest. `reach` is how much it changes
    on the way over which the objective does: terms and sides grow when an axis is shifted, and that does not.
    """
    rounding = ROUNDING / 4 * terms  # a share of c·ε, since the measurement errs too
    is_zero = (
        side <= rounding + ROUNDING / 4 * top
    )  # such a side is no cap, and has no digits that `top` could spoil
    rounding = rounding + ROUNDING / 8 * top * is_zero
    cap = side + HUGE * is_zero
    return np.fmin(np.minimum(np.maximum(terms, FAINT * top), cap), reach) + rounding / tol + TINY


@formula
def entry_size(offset: Array, weight: Array, linear: Array, x: Array, slack: Array) -> Array:
    """The size of one entry's term ½·weight·offset² + linear·x, without what is constant in it.

    That is the least of the term, its height above its own minimum, and its change from the nearer bound, which
    is `slack` away. So a huge cost on an entry at its bound counts for nothing.
    """
    slope = np.abs(weight * offset + linear)
    whole = weight * offset * offset / 2 + np.abs(linear * x)
    return np.fmin(np.fmin(whole, slope * slope / np.abs(2 * weight)), slack * (slope + weight * slack / 2))


@formula
def credit(gradient: Array, multipliers: Array) -> Array:
    """Rule 3: the share of the multipliers whose rounding counts, from the norms of the two."""
    return np.fmin(CANCELLING * gradient / multipliers, 1.0)


@formula
def residual_rounding(gradient_terms: Array, terms: Array, share: Array) -> Array:
    """What an entry of r is allowed, from Σ|terms| of ∇q and of Aᵀy. The rounding that is not credited is an error."""
    return ROUNDING * (gradient_terms + share * terms) - EPS * (1 - share) * terms


@formula
def residual_cost(residual: Array, rounding: Array, weight: Array, room: Array) -> Array:
    """Rule 4 for one entry: how far its residual can lower the value, within `room` of the bound that it faces."""
    excess = np.maximum(np.abs(residual) - rounding, 0.0)
    return np.fmin(
        excess * np.minimum(room, HUGE), excess * excess / np.abs(2 * weight)
    )  # a weight may be −0


@formula
def value_scale(value: Array, size: Array, rounding: Array, tol: float) -> Array:
    """What the gap is divided by. `size` is that of the value's parts, so that a constant excuses nothing."""
    return np.fmin(np.abs(value), size) + (rounding + ROUNDING * size) / tol + TINY


@formula
def relative_residual(residual: Array, gradient: Array, terms: Array, tol: float) -> Array:
    """The dual residual beside the objective's gradient, and beside the rounding of its own terms."""
    return residual / (gradient + ROUNDING * terms / tol + TINY)
