"""The only judge of a nonconvex solve: feasibility and the first-order conditions, from x and y alone."""

from __future__ import annotations

import math

import numpy as np

from nearpoint.data import EPS, TINY, Array, largest, norm
from nearpoint.forms import Block, Candidate, Nonconvex
from nearpoint.functions.pieces import Interval, Member, Term
from nearpoint.maps import Gather
from nearpoint.verify.checker import FLAT, NOISE, Verdict, noise_floor
from nearpoint.verify.decrease import stationarity
from nearpoint.verify.lagrangian import ONE, Image, Lagrangian, images, is_inside
from nearpoint.verify.pairs import ROUNDING

# How far along a normal the projection is asked, relative to the point. A nonconvex set answers for
# a normal only within its reach, which is unknown.
REACHES = (1e-2, 1e-5)
ROW_ROUNDING = 16 * EPS  # the error of one row, relative to the size of its terms
NEARLY = 100  # times the tolerance: a point so nearly feasible is worth a closer look


def check_local(form: Nonconvex, candidate: Candidate, tol: float) -> Verdict:
    """Judge a candidate, after moving it exactly into its nonconvex sets if it is that near to them."""
    x = candidate.x
    snapped = _snapped(form, x) if math.isfinite(largest(x)) else x
    if snapped is not x and _judge(form, candidate, x, tol, False).feasibility <= NEARLY * tol:
        x = snapped
    verdict, top, tried = _judge(form, candidate, x, tol), largest(x), 0
    # 0 has no size for errors to be relative to, so only 0 itself can pass. Which entries should be 0 is
    # a guess that ignores their units, but the point with those zeros is judged as strictly as any other.
    shrunk = top <= tol * (largest(np.nan_to_num(form.start)) or form.length)
    for floor in (NOISE * top, tol * top, top if shrunk else 0.0):
        small = (np.abs(x) <= floor) & (x != 0)
        is_near = verdict.feasibility <= tol and verdict.stationarity <= NEARLY * tol  # and needs no guess
        if verdict.error > tol and not is_near and small.sum() > tried:
            tried, rounded = small.sum(), np.where(small, 0.0, x)
            if is_inside(form, rounded):
                other = _judge(form, candidate, rounded, tol)
                if other.error <= tol or other.feasibility <= tol < verdict.feasibility:
                    verdict = other
    return verdict


def _snapped(form: Nonconvex, x: Array) -> Array:
    for block in form.blocks:
        inner = block.map
        if not block.piece.convex and isinstance(inner, Gather) and inner.plain:
            image, x = block.piece.split(inner.matvec(x), 1.0)[0], x.copy()
            x[inner.index] = image
    return x


def _extent(form: Nonconvex, x: Array, tol: float) -> Array:
    """|x|, with a floor for the entries that a set or a term mixes: its projection spreads their errors."""
    floor = np.zeros(len(x))
    for block in form.blocks:
        if not isinstance(block.piece, Interval):
            weights = block.map.absolute.rmatvec(np.ones(block.piece.size))
            top = largest(weights * x)
            floor = np.maximum(floor, np.minimum(top / np.where(weights > 0, weights, math.inf), largest(x)))
    return np.abs(x) + noise_floor(tol) / tol * floor


def _judge(form: Nonconvex, candidate: Candidate, x: Array, tol: float, whole: bool = True) -> Verdict:
    """Unless `whole`, only the feasibility is meant."""
    if form.bounds is not None:
        x = form.blocks[form.bounds].piece.split(x, 1.0)[0]
    if not math.isfinite(largest(x)):
        return Verdict(math.inf, math.inf, 0.0, candidate)
    extent, moved = _extent(form, x, tol), np.abs(x - np.nan_to_num(form.start))
    objective = form.objective if whole else None
    value, slope = 0.0, np.zeros_like(x)
    if objective is not None:
        value, slope = float(objective.values(x)[0]), objective.pullback(x, ONE)
    errors, normals, residual, gap, seen = [0.0], list(candidate.y), slope, 0.0, images(form, x)
    for k in sorted(range(len(seen)), key=lambda k: k == form.bounds):
        inner, piece, image = seen[k]
        size = inner.absolute.matvec(extent)
        y = np.zeros(piece.size) if objective is None else -residual if k == form.bounds else candidate.y[k]
        if isinstance(piece, Interval):
            error, normals[k], z = _rows(piece, seen[k], y, extent, moved, x, tol)
        elif isinstance(piece, Term):
            error, normals[k], z = 0.0, _subgradient(piece, image, y, size, tol), image
            value += piece.value(image)
        else:
            error, normals[k], z = _member(form.blocks[k], image, y, size, tol)
        errors.append(error)
        if normals[k].any():
            residual = residual + inner.rmatvec(normals[k])
            shifts = np.abs(normals[k]) @ np.maximum(np.abs(image - z) - ROW_ROUNDING * size, 0.0)
            gap += float(
                shifts if isinstance(piece, Interval) else min(shifts, abs(normals[k] @ (image - z)))
            )
    feasibility, error = float(np.max(errors)), 0.0
    if not math.isfinite(value):
        error = math.inf
    elif objective is not None and feasibility <= NEARLY * tol:
        error = stationarity(Lagrangian(form, x, normals, seen), value, gap, tol)
    elif objective is not None:  # the point fails anyway, so its curvature is not worth measuring
        error = norm(residual) / (max(norm(slope), norm(residual)) + TINY)
    return Verdict(feasibility, error, 0.0, Candidate(x, normals), value)


def _rows(
    rows: Interval, seen: Image, y: Array, extent: Array, moved: Array, x: Array, tol: float
) -> tuple[float, Array, Array]:
    """The worst relative violation, the multipliers of the active rows, and the sides that those belong to.

    An axis far from 0 makes a row's terms large and excuses nothing, so a violation must also be small
    beside the row's own constant, and beside the change in its terms since the start.
    """
    image, nearest = seen.at, rows.clip(seen.at)
    size, floor, reach = (
        np.nan_to_num(seen.map.absolute.matvec(part), posinf=0.0)
        for part in (extent, extent - np.abs(x), moved)
    )
    size = size + np.abs(nearest)
    allowed = np.minimum(np.where(nearest == 0, size, np.abs(nearest)), reach + FLAT * size)
    allowed += floor + ROW_ROUNDING / tol * size + TINY
    sides = np.where(y > 0, rows.upper, rows.lower)
    active = np.abs(sides - image) <= tol * np.maximum(size, allowed)
    error = float((np.abs(image - nearest) / allowed).max(initial=0.0))
    return error, np.where(active, y, 0.0), np.where(active, sides, image)


def _member(block: Block, image: Array, y: Array, size: Array, tol: float) -> tuple[float, Array, Array]:
    """The worst slice's relative distance from the set, an exact normal near y or else 0, and its foot."""
    piece = block.piece
    count = piece.batch[0] if isinstance(piece, Member) else 1
    nearest, excess = piece.split(image, 1.0)
    sizes = np.linalg.norm(size.reshape(count, -1), axis=1) + piece.extent / count**0.5
    allowed = np.minimum(sizes, piece.radius) + ROUNDING / tol * sizes + TINY
    error = float((np.linalg.norm(excess.reshape(count, -1), axis=1) / allowed).max())
    if y.any():
        for reach in REACHES:
            step = reach * (min(norm(sizes), 2 * piece.radius * count**0.5) or norm(y)) / norm(y)
            z, excess = piece.split(nearest + step * y, step)
            if norm(z - nearest) <= tol * (norm(allowed) if sizes.any() else step * norm(y)):
                return error, excess / step, nearest
    return error, np.zeros_like(y), nearest


def _subgradient(term: Term, image: Array, y: Array, size: Array, tol: float) -> Array:
    """A subgradient near y at a point within `tol` of the image; the plain one if there is none."""
    plain = term.gradient(image)
    length = norm(size) + term.extent
    step = (length or 1.0) / (max(norm(y), norm(plain)) or norm(term.weights))
    z, excess = term.split(image + step * y, step)
    return excess / step if norm(z - image) <= tol * length else plain
