"""The only judge of a nonconvex solve: feasibility and the first-order conditions, from x and y alone."""

from __future__ import annotations

import math

import numpy as np

from nearpoint.backends.checker import NOISE, Verdict, noise_floor
from nearpoint.backends.pairs import ROUNDING
from nearpoint.data import TINY, Array, largest, norm
from nearpoint.forms import Block, Candidate, Differentiable, Nonconvex
from nearpoint.maps import Gather
from nearpoint.prox.pieces import Interval, Member, Term

# How far along a normal the projection is asked, relative to the point. A nonconvex set answers for
# a normal only within its reach, which is unknown.
REACHES = (1e-2, 1e-5)
PROBE = 1e-5  # the relative step at which the objective's curvature is measured
ONE = np.ones(1)


def check_local(form: Nonconvex, candidate: Candidate, tol: float) -> Verdict:
    """Judge a candidate, after moving it exactly into its nonconvex sets if it is that near to them."""
    verdict = _judge(form, candidate, candidate.x, tol)
    if verdict.feasibility <= 100 * tol and (snapped := _snapped(form, candidate.x)) is not candidate.x:
        verdict = _judge(form, candidate, snapped, tol)
    if verdict.error > tol and 0 < largest(candidate.x) <= tol * (
        largest(np.nan_to_num(form.start)) or form.length
    ):
        at_origin = _judge(form, candidate, np.zeros_like(candidate.x), tol)
        if at_origin.error <= tol:  # 0 has no size for errors to be relative to, so only 0 itself can pass
            return at_origin
    return verdict


def _snapped(form: Nonconvex, x: Array) -> Array:
    for block in form.blocks:
        inner = block.map
        if not block.piece.convex and isinstance(inner, Gather) and inner.plain:
            image, x = block.piece.split(inner.matvec(x), 1.0)[0], x.copy()
            x[inner.index] = image
    return x


def _judge(form: Nonconvex, candidate: Candidate, x: Array, tol: float) -> Verdict:
    if form.bounds is not None:
        x = form.blocks[form.bounds].piece.split(x, 1.0)[0]
    if not math.isfinite(largest(x)):
        return Verdict(math.inf, math.inf, 0.0, candidate)
    extent = np.abs(x) + noise_floor(tol) / tol * largest(x)
    value, slope = 0.0, np.zeros_like(x)
    if form.objective is not None:
        value, slope = float(form.objective.values(x)[0]), form.objective.pullback(x, ONE)
    errors, normals, residual, pull = [0.0], list(candidate.y), slope, np.abs(slope)
    linear = [(b.map, b.piece, b.map.matvec(x)) for b in form.blocks]
    linear += [(c.function.jacobian(x), c.rows, c.function.values(x)) for c in form.curves]
    for k in sorted(range(len(linear)), key=lambda k: k == form.bounds):
        inner, piece, image = linear[k]
        size = inner.absolute.matvec(extent)
        y = np.zeros(piece.size) if form.any_point else -residual if k == form.bounds else candidate.y[k]
        if isinstance(piece, Interval):
            error, normals[k] = _rows(piece, image, y, size, tol)
        elif isinstance(piece, Term):
            error, normals[k] = 0.0, _subgradient(piece, image, y, size, tol)
            value, pull = value + piece.value(image), pull + np.abs(inner.rmatvec(normals[k]))
        else:
            error, normals[k] = _member(form.blocks[k], image, y, size, tol)
        errors.append(error)
        if normals[k].any():
            residual = residual + inner.rmatvec(normals[k])
    stationarity = (
        0.0 if form.objective is None else _stationarity(form, form.objective, x, slope, residual, pull)
    )
    return Verdict(
        float(np.max(errors)),
        stationarity if math.isfinite(value) else math.inf,
        0.0,
        Candidate(x, normals),
        value,
    )


def _stationarity(
    form: Nonconvex, objective: Differentiable, x: Array, slope: Array, residual: Array, pull: Array
) -> float:
    """The worst variable's KKT residual, over its gradient plus its curvature times its size.

    The second part keeps the measure meaningful where the gradient itself vanishes: it is then the length
    of a gradient step, relative to the variable.
    """
    worst = 0.0
    for span in form.spans:
        error, scale = norm(residual[span]), norm(pull[span])
        if error > NOISE * scale:
            probe = x.copy()
            probe[span] -= PROBE * (norm(x[span]) / error) * residual[span]
            bend = norm((objective.pullback(probe, ONE) - slope)[span]) / PROBE
            # A jump in the gradient is a kink, not curvature: a tenth of the step must show a tenth of it.
            less = norm((objective.pullback(x + (probe - x) / 10, ONE) - slope)[span]) / PROBE
            scale += min(bend, 10 * less) if less <= bend / 2 else 0.0
            scale = scale or 1e-6 * norm(pull)  # a variable that the objective leaves out has no gradient
        worst = float(np.max([worst, error / (scale + TINY)]))
    return worst


def _rows(rows: Interval, image: Array, y: Array, size: Array, tol: float) -> tuple[float, Array]:
    nearest = rows.clip(image)
    allowed = np.where(np.isfinite(size), size, 0.0) + np.abs(nearest) + TINY
    active = np.abs(np.where(y > 0, rows.upper, rows.lower) - image) <= tol * allowed
    return float((np.abs(image - nearest) / allowed).max(initial=0.0)), np.where(active, y, 0.0)


def _member(block: Block, image: Array, y: Array, size: Array, tol: float) -> tuple[float, Array]:
    """The worst slice's relative distance from the set, and an exact normal near y, or else 0."""
    piece = block.piece
    count = piece.batch[0] if isinstance(piece, Member) else 1
    nearest, excess = piece.split(image, 1.0)
    sizes = np.linalg.norm(size.reshape(count, -1), axis=1) + piece.extent / count**0.5
    allowed = np.minimum(sizes, piece.radius) + ROUNDING / tol * sizes + TINY
    error = float((np.linalg.norm(excess.reshape(count, -1), axis=1) / allowed).max())
    if y.any():
        for reach in REACHES:
            step = reach * (norm(sizes) or norm(y)) / norm(y)
            z, excess = piece.split(nearest + step * y, step)
            if norm(z - nearest) <= tol * (norm(allowed) if sizes.any() else step * norm(y)):
                return error, excess / step
    return error, np.zeros_like(y)


def _subgradient(term: Term, image: Array, y: Array, size: Array, tol: float) -> Array:
    """A subgradient near y at a point within `tol` of the image; the plain one if there is none."""
    plain = term.gradient(image)
    length = norm(size) + term.extent
    step = (length or 1.0) / (max(norm(y), norm(plain)) or norm(term.weights))
    z, excess = term.split(image + step * y, step)
    return excess / step if norm(z - image) <= tol * length else plain
