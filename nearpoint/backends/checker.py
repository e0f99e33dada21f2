"""The only judge of a convex solve. It reads the user's problem, a point and multipliers, and no more.

Each multiplier is first replaced by an exact pair (z, y): z lies in the set, and y is a normal there.
The point then solves exactly the problem whose sets are moved by Ax − z and whose objective is tilted
by the stationarity residual, and the three residuals measure those changes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.backends import pairs
from nearpoint.backends.pairs import ROUNDING, Scales
from nearpoint.backends.small_checker import residuals, small_rows
from nearpoint.data import EPS, TINY, Array, largest, norm
from nearpoint.forms import Block, Candidate, Program
from nearpoint.prox.pieces import Interval

NOISE = 1e-13  # entries this far below the largest one count as zero
FLAT = 1e-4  # a value or gradient that cancels to below this share of its terms is judged by that share


class Verdict(NamedTuple):
    """Relative residuals, and the candidate as it was judged: inside its bounds, with exact normals."""

    feasibility: float
    stationarity: float
    gap: float
    candidate: Candidate
    value: float = math.nan

    @property
    def error(self) -> float:
        worst = max(self.feasibility, self.stationarity, self.gap)
        return math.inf if math.isnan(self.feasibility + self.stationarity + self.gap) else worst


def check(
    program: Program, candidate: Candidate, tol: float, sharp: bool = True, fine: bool = False
) -> Verdict:
    """Judge a candidate.

    A gap of `tol` leaves the point uncertain to about √tol. The `sharp` test therefore also drops the
    multiplier of every row that is not active, which pins the point itself to about `tol`. The `fine`
    test, for methods that can reach full precision, also lowers the floor under entries near 0.
    """
    box = program.box
    x = candidate.x if box is None else box.clip(candidate.x)
    if sharp and not fine and (quick := _judge_small(program, candidate, x, tol)) and quick.error <= tol:
        return quick
    size = largest(x)
    if not math.isfinite(size):
        return Verdict(math.inf, math.inf, math.inf, candidate)
    verdict = _judge(program, candidate, x, tol, sharp, fine)
    if verdict.error > tol and 0 < size <= tol**0.5 * (largest(program.objective.center) or math.inf):
        # An answer of 0 has no size for errors to be relative to, so only 0 itself can pass.
        origin = np.zeros_like(x) if box is None else box.clip(np.zeros_like(x))
        at_origin = _judge(program, candidate, origin, tol, sharp, fine)
        if at_origin.error <= tol:
            return at_origin
    return verdict


def _judge_small(program: Program, candidate: Candidate, x: Array, tol: float) -> Verdict | None:
    objective = program.objective
    if not isinstance(objective.units, float) or objective.linear is not None or program.any_point:
        return None
    small = small_rows(program)
    if small is None:
        return None
    y, weight = np.concatenate(candidate.y), objective.units**-2
    settings = np.array([weight, objective.constant, tol, ROUNDING, NOISE, pairs.SPILL, FLAT])
    feasibility, stationarity, gap, value = residuals(*small[:4], x, y, objective.center, settings)
    return Verdict(feasibility, stationarity, gap, Candidate(x, [y[span] for span in small[4]]), value)


def _scales(program: Program, candidate: Candidate, x: Array, slope: Array, tol: float, fine: bool) -> Scales:
    objective, units = program.objective, program.objective.units
    extent = np.abs(x)
    top: Array = float(extent.max(initial=0.0))
    if isinstance(units, np.ndarray):
        top = np.minimum(top, largest(x / units) * units)
    # Methods form x from the target, and so leave its rounding error in entries that should be 0.
    noise = np.minimum(((EPS if fine else ROUNDING) / tol) * np.abs(objective.center), top)
    noise += (4 * EPS if fine else NOISE) / tol * top
    pull = slope
    for block, y in zip(program.blocks, candidate.y):
        if not block.piece.is_set:
            pull = np.abs(pull) + np.abs(block.map.rmatvec(y))
    force = norm(pull * units) if isinstance(units, np.ndarray) else norm(pull)
    if units is None or program.any_point:
        return Scales(extent, noise, top, force, math.inf, tol)
    return Scales(
        extent, noise, top, force, force * (1.0 if isinstance(units, np.ndarray) else units**2), tol
    )


def _judge(program: Program, candidate: Candidate, x: Array, tol: float, sharp: bool, fine: bool) -> Verdict:
    objective, units = program.objective, program.objective.units
    slope = objective.gradient(x)
    scales = _scales(program, candidate, x, slope, tol, fine)
    found: dict[int, pairs.Pair] = {}
    residual = slope
    for k, block in enumerate(program.blocks):
        if k != program.bounds:
            y = np.zeros(block.piece.size) if program.any_point else candidate.y[k]
            found[k] = pairs.pair(block, program.in_units(k), x, y, candidate.cuts.get(k), scales, sharp)
            if not program.any_point:
                residual = residual + block.map.rmatvec(found[k].y)
    feasibility = float(np.max([0.0, *(pair.error for pair in found.values())]))
    if program.any_point:
        return Verdict(feasibility, 0.0, 0.0, program.cold_start()._replace(x=x), 0.0)
    if program.bounds is not None:
        given = None if sharp else candidate.y[program.bounds]
        found[program.bounds] = _bound_pair(program.blocks[program.bounds], x, residual, given, scales, units)
        residual = residual + found[program.bounds].y

    pull = np.abs(slope)
    terms = np.zeros_like(x)
    for k, pair in found.items():
        block = program.blocks[k]
        size = block.map.absolute.rmatvec(np.abs(pair.y))
        terms += size
        if not block.piece.is_set:
            pull += np.abs(block.map.rmatvec(pair.y)) if units is not None else size
    rounding = (ROUNDING / tol) * (objective.magnitude(x) + terms)
    parts = [*objective.parts(x), *(pair.value for pair in found.values())]
    value, natural = sum(parts) + objective.constant, sum(map(abs, parts))
    gap, gap_rounding = sum(pair.gap for pair in found.values()), sum(pair.work for pair in found.values())
    if units is not None:
        misfit = norm(residual * units)
        stationarity = misfit / (norm(pull * units) + norm(rounding * units) + TINY)
        gap += max(misfit - tol * norm(rounding * units), 0.0) ** 2 / 2
        natural = min(natural, norm(pull * units) ** 2 / 2 + sum(abs(pair.value) for pair in found.values()))
    else:
        # Large multipliers that cancel must not widen the tolerance, so their share is capped.
        steepest = largest(pull)
        floor = np.where(
            pull > NOISE * steepest, np.minimum(FLAT * steepest, pull / tol**0.5), FLAT * steepest
        )
        if objective.linear is not None:
            floor = np.where(
                objective.linear != 0, np.minimum(floor, np.abs(objective.linear) / tol**0.5), floor
            )
        allowed = pull + np.minimum(terms, steepest) + floor + rounding
        stationarity = largest(residual / (allowed + TINY))
        gap += float(np.abs(residual) @ scales.extent)
        gap_rounding += float(rounding @ scales.extent)
    scale = min(max(abs(value), FLAT * natural), natural) + gap_rounding
    judged = Candidate(
        x, [found[k].y for k in range(len(found))], {k: p.cut for k, p in found.items() if p.cut}
    )
    return Verdict(feasibility, stationarity, gap / (scale + TINY), judged, value)


def _bound_pair(
    block: Block, x: Array, residual: Array, given: Array | None, scales: Scales, units: Array | None
) -> pairs.Pair:
    """The bounds hold exactly, and their best multipliers follow from the rest of the residual."""
    box = block.piece
    assert isinstance(box, Interval)
    slack = np.where(residual > 0, x - box.lower, box.upper - x)
    reach = scales.distance * (units if isinstance(units, np.ndarray) else 1.0)
    near = slack <= scales.allowance(scales.extent, scales.noise, reach) * scales.tol
    y = np.where(near, -residual, 0.0)
    if given is not None:
        y = np.where(~near & (given * residual < 0) & np.isfinite(slack), given, y)
    pressure = np.abs(y)
    slack[pressure == 0] = 0.0
    return pairs.Pair(
        y, 0.0, float(pressure @ slack), float(pressure @ scales.rounding(scales.extent, scales.top))
    )
