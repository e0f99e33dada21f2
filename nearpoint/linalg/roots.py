"""The root finder, for many scalar equations at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from nearpoint.core.data import EPS, TINY, Array

STEPS = 200  # enough to bracket any root and then bisect it to the last digit
WIDE = 16.0  # the ratio of a bracket's ends past which a secant is no guide; also the first step outwards
LONGEST_LEAP = 1e30  # steps outwards are squared up to this factor
SMALLEST, LARGEST = 1e-250, 1e150  # the search stops here, short of underflow and of squares that overflow
CLOSED = 4 * EPS  # the relative width of a bracket that holds no better point
SETTLED = 1e3 * EPS  # a relative Newton step that is rounding, or leaves only rounding
BISECT_EVERY = 6  # steps, which bounds the harm that a kink does to secants
SECANT_STEPS = 60  # after so many, the root is at a kink or the edge of a plateau, and only bisections help


def decreasing_roots(
    function: Callable[[Array], tuple[Array, Array | None]], guess: Array, at_zero: Array = math.inf
) -> Array:
    """Entry by entry, the least t ≥ 0 at which a decreasing function is not positive. A guess of 0 is final.

    `function` returns its values and the points that Newton's method would try next. If it has None for
    those, secants are drawn, for which the values `at_zero` help. A point outside the bracket gives way to
    a geometric bisection, or to a step outwards while one end is still open.
    """
    low, high = np.zeros_like(guess), np.where(guess > 0, np.inf, guess)
    trial, secants, leap = guess, _Illinois(at_zero), WIDE
    for count in range(STEPS):
        value, proposal = function(trial)
        positive = value > 0
        low, high = np.where(positive, trial, low), np.where(positive, high, trial)
        if proposal is None:
            proposal, settled = secants.next(value, low, high, count), np.False_
        elif (settled := np.abs(proposal - trial) <= SETTLED * trial).all():
            return proposal
        if count >= 4 and count % 2 == 0:
            leap = min(leap**2, LONGEST_LEAP)
        trial, trusted = proposal, settled | ((low < proposal) & (proposal < high))
        if trusted.all():
            continue
        closed = ~trusted & (~(low < (1 - CLOSED) * high) | (low > LARGEST) | (high < SMALLEST))
        middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / leap)
        trial = np.where(trusted, proposal, np.where(high == np.inf, low * leap, middle))
        trial = np.where(closed, np.where(high == np.inf, low, high), trial)
        if (closed | settled).all():
            return trial
    return np.where(high == np.inf, low, high)


class _Illinois:
    """Secants through the bracket's ends. An end that is kept twice running has its value halved."""

    def __init__(self, at_zero: Array) -> None:
        self.above, self.below, self.side = at_zero, np.array(-np.inf), np.array(0.0)

    def next(self, value: Array, low: Array, high: Array, count: int) -> Array:
        """The point to try after one with this value, or NaN where a bisection is due."""
        positive = value > 0
        self.above = np.where(positive, value, np.where(self.side < 0, self.above / 2, self.above))
        self.below = np.where(positive, np.where(self.side > 0, self.below / 2, self.below), value)
        self.side = np.where(positive, 1.0, -1.0)
        secant = low + (high - low) * self.above / (self.above - self.below)
        useful = (low < (1 - CLOSED) * high) & ((count < 2) | (high <= WIDE * low)) & np.isfinite(secant)
        secant = np.clip(secant, low + CLOSED / 2 * high, (1 - CLOSED / 2) * high)
        due = (count + 1) % BISECT_EVERY == 0 or count >= SECANT_STEPS
        return np.where(useful & (not due), secant, np.nan)


def decreasing_root(function: Callable[[float], float], guess: float) -> float:
    """`decreasing_roots` for one function that is positive at 0, by SciPy's Brent method.

    Without array operations it is 1.6 to 4.5 times as quick, on level sets of 20 to 2,000 entries.
    """
    from scipy.optimize import brentq

    known = functools.cache(lambda at: min(float(function(at)), LARGEST**2))
    low, high, leap = guess, guess, 2.0
    while known(high) > 0 and high < LARGEST:
        low, high, leap = high, high * leap, min(leap**2, LONGEST_LEAP)
    while not known(low) > 0 and low > SMALLEST:
        low, high, leap = low / leap, low, min(leap**2, LONGEST_LEAP)
    if not known(low) > 0 >= known(high):
        return high
    while high > WIDE * low:
        middle = low**0.5 * high**0.5
        low, high = (middle, high) if known(middle) > 0 else (low, middle)
    return float(brentq(known, low, high, xtol=TINY, rtol=CLOSED, disp=False))
