"""Whether a feasible point of a nonconvex problem is stationary, judged in the metric of its curvature."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nearpoint.data import EPS, TINY, Array, largest, norm
from nearpoint.functions.pieces import Interval
from nearpoint.maps import LinearMap
from nearpoint.numerics.conjugate_gradients import conjugate_gradients
from nearpoint.verify.checker import NOISE, noise_floor
from nearpoint.verify.lagrangian import Lagrangian
from nearpoint.verify.local_model import REACH, LocalModel, fits

DENSE = 100  # unknowns, up to which the Hessian is written out
EVALUATION = 8 * EPS  # the error of one evaluation, relative to the size of its terms
PLACED = 4 * EPS  # how near an entry can be brought to its true value, relative to its size
# A probe changes the value by this many allowances. Over a shorter one, the steep curvature at a domain's
# edge or a kink would hide a long descent beyond it.
WIDE = 30.0
DAMPINGS = (0.0, 1e-16, 1e-14, 1e-12)  # of the model, in the entries' units
CG_STEPS = 30
STIFFNESS = 1e2  # of an active constraint in the matrix-free model, over an entry's own curvature
RIDGE = 1e-7  # the error of a product by differences, which must not pass for a flat direction
PROBE = 1e-6  # in the entries' units


def stationarity(at: Lagrangian, value: float, gap: float, tol: float) -> float:
    """The larger of two relative errors, for multipliers that are exact normals.

    One is the length of a gradient step with each entry in its own unit, which pins the point. The other
    is the decrease that a Newton step promises, with the constraints' `gap`, which pins the value.
    """
    form, x = at.form, at.x
    residual, dense = at.residual, fits(form, DENSE)
    # A loss that has reached 0 is at its least, even if that is a norm's kink.
    if value - form.least <= 2 * EVALUATION * (at.terms - abs(form.least)) < math.inf:
        return 0.0
    if not math.isfinite(norm(residual) + at.terms):
        return math.inf
    allowed = plain = tol * abs(value) + EVALUATION * at.terms + TINY
    if not residual.any():
        return tol * gap / allowed
    # Newton steps can place each entry to its last digits, which first-order steps on a large problem cannot.
    blur = noise_floor(tol) * (PLACED / NOISE if dense else 1.0)
    spread = 0.0
    for _ in range(3):  # a value near 0 is allowed the effect of rounding x, which needs the curvature
        wanted = WIDE * allowed
        curvatures = np.abs(at.columns(wanted)[0].diagonal()) if dense else at.curvatures(wanted)
        # A longer probe may meet an exponential's far steeper curvature, which must not widen the allowance.
        spread = min(float(curvatures @ x**2), 10 * spread or math.inf)
        allowed = plain + blur**2 * spread
        if wanted / 3 <= WIDE * allowed <= 3 * wanted:
            break
    energy = at.terms + EPS * spread
    units = at.units(curvatures, energy)
    step = np.clip(-residual * units**2 / energy, at.box.lower - x, at.box.upper - x)
    fall = abs(float(residual @ step))
    error = math.sqrt(
        fall / (energy + norm(units * at.pull) ** 2 / energy + (noise_floor(tol) / tol) ** 2 * spread)
    )
    error = max(error, tol * (gap + fall) / allowed)
    if not error <= tol or 0 < abs(value) <= blur**2 * spread:  # the value is 0, up to rounding x
        return error
    if dense:
        fall = _by_model(at, allowed)
    else:
        free = (residual == at.force) & (at.box.lower < x + step) & (x + step < at.box.upper)
        fall = _by_products(at, residual, units * free, energy)
    return max(error, tol * (gap + fall) / allowed) if math.isfinite(fall) else math.inf


def _by_model(at: Lagrangian, allowed: float) -> float:
    """The fall of the quadratic model, over the steps that leave each constraint no more violated."""
    model = LocalModel(at)
    rows = model.rows
    shift = np.clip(0.0, rows.lower, rows.upper)
    sides, scales = np.array([rows.lower, rows.upper]) - shift, np.abs(rows.matrix) @ model.hessian.units
    for damping in DAMPINGS:
        if (step := model.step(sides, damping)) is None:
            continue
        # In terms of the multipliers, since the gradient's normal part would magnify the step's rounding.
        room = np.where(step.weights > 0, sides[1], sides[0])
        fall = step.bend / 2 + float(np.abs(step.weights * room)[step.weights != 0].sum())
        if fall <= allowed:
            return fall
        # Very flat axes that constraints hold can cost the QP its digits, so a refusal needs a true step.
        image = rows.matrix @ step.d
        keeps = (np.abs(image - np.clip(image, *sides)) <= 1e-3 * step.length * scales).all()
        if keeps and -float(rows.slope @ step.d) >= fall / 2:
            return fall
    return math.inf


def _by_products(at: Lagrangian, residual: Array, units: Array, energy: float) -> float:
    """The fall that conjugate gradients find in the model, with a penalty for leaving what is active."""
    penalties: list[tuple[LinearMap, Array | float, Any]] = []  # with the derivative of a set's projection
    signs = np.where(np.random.default_rng(0).random((4, len(units))) < 0.5, units, -units)
    for k, (inner, piece, image) in enumerate(at.images):
        if k == at.form.bounds:
            continue
        squares = np.mean([inner.matvec(probe) ** 2 for probe in signs], axis=0)
        if isinstance(piece, Interval):
            squares = np.maximum(squares, inner.absolute.matvec(units) ** 2 / len(units))
            active = ((at.y[k] != 0) | (piece.lower == piece.upper)) & (squares > 0)
            penalties.append((inner, STIFFNESS * energy / np.where(active, squares, math.inf), None))
        elif squares.any():
            step = min(at.prox_step(k, REACH), float(squares.mean()) / energy)
            penalties.append((inner, 1 / step, piece.linearize(image + step * at.y[k], step)[2]))
    probe = max(PROBE, 1e4 * EPS * largest(np.where(units > 0, at.x / units, 0.0)))

    def product(direction: Array) -> Array:
        move, length = units * direction, probe / (norm(direction) or 1.0)
        total = np.zeros(len(move))  # where both probes leave a domain, there is no evidence of curvature
        for signed in (length, -length, length / 100, -length / 100):
            if (change := at.change(signed * move)) is not None:
                total = change / signed
                break
        for inner, weights, derivative in penalties:
            image = inner.matvec(move)
            total += inner.rmatvec(
                weights * (image if derivative is None else image - derivative.apply(image))
            )
        return units * total / energy + RIDGE * direction

    right = units * residual / energy
    return energy * abs(float(right @ conjugate_gradients(product, right, 1e-4, CG_STEPS))) / 2
