"""The termination test of a nonconvex solve: feasibility and the first-order conditions, from x and y alone.

Each multiplier is first replaced by an exact normal or subgradient at the point, or else by 0. This module
measures the violations and the complementarity Σ |⟨y, Ax − z⟩|, and `decrease` the dual residual.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.core.data import TINY, Array, largest, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.core.lagrangian import ONE, Image, images, is_inside
from nearpoint.functions.pieces import Interval, Member, Prox
from nearpoint.functions.term import Term
from nearpoint.maps import Gather
from nearpoint.verify.certificate import Certificate
from nearpoint.verify.decrease import NOISE, REACH, noise_share, stationarity
from nearpoint.verify.rules import ROUNDING, violation_scale

SHORT_REACH = 1e-5  # in place of `REACH`, for a set that has another branch as near as that
UNMOVED = 1e-4  # share of its terms by which a row counts as changed, or a start would have to be exact
NEARLY = 100  # times the tolerance: a violation that moving the point into its sets may well remove


def check_local(form: Nonconvex, candidate: Candidate, tol: float) -> Certificate:
    """The residuals of a candidate, after moving it exactly into its nonconvex sets if it is that near to them."""
    x = candidate.x
    snapped = _snapped(form, x) if math.isfinite(largest(x)) else x
    if snapped is not x and _residuals(form, candidate, x, tol, False).primal_residual <= NEARLY * tol:
        x = snapped
    certificate, top, tried = _residuals(form, candidate, x, tol), largest(x), 0
    # 0 has no size for errors to be relative to, so only 0 itself can pass. Which entries should be 0 is
    # a guess that ignores their units, but the point with those zeros is tested as strictly as any other.
    shrunk = top <= tol * (largest(np.nan_to_num(form.start)) or form.length)
    for floor in (NOISE * top, tol * top, top if shrunk else 0.0):
        small = (np.abs(x) <= floor) & (x != 0)
        is_near = (
            certificate.primal_residual <= tol and certificate.dual_residual <= NEARLY * tol
        )  # and needs no guess
        if certificate.error > tol and not is_near and small.sum() > tried:
            tried, rounded = small.sum(), np.where(small, 0.0, x)
            if is_inside(form, rounded):
                other = _residuals(form, candidate, rounded, tol)
                if other.error <= tol or other.primal_residual <= tol < certificate.primal_residual:
                    certificate = other
    return certificate


def _snapped(form: Nonconvex, x: Array) -> Array:
    for block in form.blocks:
        operator = block.map
        if not block.piece.traits.convex and isinstance(operator, Gather) and operator.plain:
            image, x = block.piece.split(operator.matvec(x), 1.0)[0], x.copy()
            x[operator.index] = image
    return x


def _extent(form: Nonconvex, x: Array, tol: float) -> Array:
    """|x|, with a floor for the entries that a set or a term mixes: its projection spreads their errors."""
    floor = np.zeros(len(x))
    for block in form.blocks:
        if not isinstance(block.piece, Interval):
            weights = block.map.absolute.rmatvec(np.ones(block.piece.size))
            top = largest(weights * x)
            floor = np.maximum(floor, np.minimum(top / np.where(weights > 0, weights, math.inf), largest(x)))
    return np.abs(x) + noise_share(tol) / tol * floor


def _residuals(
    form: Nonconvex, candidate: Candidate, x: Array, tol: float, whole: bool = True
) -> Certificate:
    """Unless `whole`, only the feasibility is meant."""
    if form.bounds is not None:
        x = form.blocks[form.bounds].piece.split(x, 1.0)[0]
    if not math.isfinite(largest(x)):
        return Certificate(math.inf, math.inf, 0.0, candidate)
    extent, moved = _extent(form, x, tol), np.abs(x - np.nan_to_num(form.start))
    objective = form.objective if whole else None
    value, slope = 0.0, np.zeros_like(x)
    if objective is not None:
        value, slope = float(objective.values(x)[0]), objective.pullback(x, ONE)
    errors, normals, residual, gap, seen = [0.0], list(candidate.y), slope, 0.0, images(form, x)
    for k in sorted(range(len(seen)), key=lambda k: k == form.bounds):
        operator, piece, image = seen[k]
        size = operator.absolute.matvec(extent)
        y = np.zeros(piece.size) if objective is None else -residual if k == form.bounds else candidate.y[k]
        if isinstance(piece, Interval):
            error, normals[k], z = _rows(piece, seen[k], y, extent, moved, x, tol)
        elif isinstance(piece, Term):
            error, normals[k], z = 0.0, _subgradient(piece, image, y, size, tol), image
            value += piece.value(image)
        else:
            z = piece.split(image, 1.0)[0]
            error, normals[k] = _violation(piece, image, z, size, tol), _normal(piece, z, y, size, tol)
        errors.append(error)
        if normals[k].any():
            residual = residual + operator.rmatvec(normals[k])
            shifts = np.abs(normals[k]) @ np.maximum(np.abs(image - z) - ROUNDING * size, 0.0)
            gap += float(
                shifts if isinstance(piece, Interval) else min(shifts, abs(normals[k] @ (image - z)))
            )
    feasibility, error = float(np.max(errors)), 0.0
    if not math.isfinite(value):
        error = math.inf
    elif objective is not None and feasibility <= NEARLY * tol:
        error = stationarity(form, x, normals, seen, value, gap, tol)
    elif objective is not None:  # the point fails anyway, so its curvature is not worth measuring
        error = norm(residual) / (max(norm(slope), norm(residual)) + TINY)
    return Certificate(feasibility, error, 0.0, Candidate(x, normals), value)


def _rows(
    rows: Interval, seen: Image, y: Array, extent: Array, moved: Array, x: Array, tol: float
) -> tuple[float, Array, Array]:
    """The worst relative violation, the multipliers of the active rows, and the sides that those belong to.

    A violation is relative to the row's terms, and at most to its side, however many terms it sums. An axis
    far from 0 makes the terms large, so they count only by their change since the start.
    """
    image, nearest = seen.at, rows.clip(seen.at)
    size, floor, change = (
        np.nan_to_num(seen.map.absolute.matvec(part), posinf=0.0)
        for part in (extent, extent - np.abs(x), moved)
    )
    size, side = size + np.abs(nearest), np.where(nearest == 0, math.inf, np.abs(nearest))
    allowed = np.minimum(np.minimum(size, change + UNMOVED * size) + floor, side)
    allowed += ROUNDING / tol * size + TINY
    sides = np.where(y > 0, rows.upper, rows.lower)
    active = np.abs(sides - image) <= tol * np.maximum(size, allowed)
    error = float((np.abs(image - nearest) / allowed).max(initial=0.0))
    return error, np.where(active, y, 0.0), np.where(active, sides, image)


def _violation(piece: Prox, image: Array, nearest: Array, size: Array, tol: float) -> float:
    """A convex set measures itself. Else it is the worst slice's distance, over the least of its terms, its operand
    and the radius.

    That is taken in the largest entry too, since many entries that hold would otherwise excuse one that does not.
    """
    if piece.traits.convex:
        terms = size + np.abs(piece.inside(np.zeros(1)))
        violation = piece.violation(image, 0 * image, terms, size, ROUNDING / tol * terms)
        assert violation is not None
        return float(
            (violation.excess / violation_scale(violation.terms, violation.side, 0.0, math.inf, tol)).max(
                initial=0.0
            )
        )
    count = piece.batch[0] if isinstance(piece, Member) else 1
    parts, errors = np.reshape([image - nearest, piece.inside(nearest), size], (3, count, -1)), []
    for order in (2, math.inf):
        distance, operand, terms = np.linalg.norm(parts, order, axis=-1)
        terms = terms + piece.extent / math.sqrt(count)
        allowed = np.minimum(np.minimum(operand + noise_share(tol) / tol * terms, terms), piece.radius)
        errors.append(distance / (allowed + ROUNDING / tol * terms + TINY))
    return float(np.max(errors))


def _normal(piece: Prox, z: Array, y: Array, size: Array, tol: float) -> Array:
    """A normal near y, at a point of the set within `tol` of z; 0 if there is none.

    The projection is asked at z + step·y, within the set's reach, which is unknown and so is tried in turn.
    """
    count = piece.batch[0] if isinstance(piece, Member) else 1
    terms = norm(size) + piece.extent
    length = min(terms, piece.radius * math.sqrt(count))
    for reach in (REACH * length, SHORT_REACH * length, REACH * norm(piece.inside(z))) if y.any() else ():
        step = reach / norm(y) or REACH
        foot, excess = piece.split(z + step * y, step)
        if norm(foot - z) <= tol * (length or step * norm(y)) + ROUNDING * terms:
            return excess / step
    return np.zeros_like(y)


def _subgradient(term: Term, image: Array, y: Array, size: Array, tol: float) -> Array:
    """A subgradient near y at a point within `tol` of the image; the plain one if there is none."""
    plain = term.gradient(image)
    length = norm(size) + term.extent
    step = (length or 1.0) / (max(norm(y), norm(plain)) or norm(term.weights))
    z, excess = term.split(image + step * y, step)
    return excess / step if norm(z - image) <= tol * length else plain
