"""Plain evaluations of a nonconvex problem at a point: images, bounds and the Lagrangian's gradient.

The methods share these with the checker. Nothing here estimates a curvature or has a threshold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import Nonconvex
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.maps import LinearMap

ONE = np.ones(1)


class Image(NamedTuple):
    """A block or a nonlinear constraint, to first order."""

    map: LinearMap
    piece: Prox
    at: Array


def images(form: Nonconvex, x: Array) -> list[Image]:
    """In the order of the multipliers."""
    found = [Image(b.map, b.piece, b.map.matvec(x)) for b in form.blocks]
    return found + [Image(c.function.jacobian(x), c.rows, c.function.values(x)) for c in form.nonlinear]


def box_of(form: Nonconvex) -> Interval:
    """The simple bounds, with those that the functions' domains imply."""
    piece = None if form.bounds is None else form.blocks[form.bounds].piece
    free = np.full(form.size, math.inf)
    box = piece if isinstance(piece, Interval) else Interval(-free, free)
    return box if form.domain is None else Interval(box.clip(form.domain), box.upper)


def gradient_at(form: Nonconvex, x: Array, y: Sequence[Array] = ()) -> Array | None:
    """The gradient of the objective plus the nonlinear constraints times their multipliers; None outside a domain."""
    functions = [] if form.objective is None else [(form.objective, ONE)]
    functions += [
        (c.function, multiplier)
        for c, multiplier in zip(form.nonlinear, y[len(form.blocks) :])
        if multiplier.any()
    ]
    total = np.zeros(len(x))
    try:
        for function, weights in functions:
            if not np.isfinite(function.values(x)).all():
                return None
            total += function.pullback(x, weights)
    except ModelError:  # a user's function refuses a point that we chose, which says only that it is outside
        return None
    return total if np.isfinite(total).all() else None


def is_inside(form: Nonconvex, x: Array) -> bool:
    """Whether the objective and every nonlinear constraint have a value and a gradient at x."""
    weights = [np.ones(len(y)) for y in form.cold_start().y] if form.nonlinear else []
    return bool(np.isfinite(x).all()) and gradient_at(form, x, weights) is not None
