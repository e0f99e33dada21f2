"""The only judge of a convex solve. It reads the user's problem, a point and multipliers, and no more.

Each multiplier is first replaced by an exact pair (z, y): z lies in the set, and y is a normal there.
The point then solves exactly the problem whose sets are moved by Ax − z and whose objective is tilted
by the stationarity residual, and the three residuals measure those changes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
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


def noise_floor(tol: float) -> float:
    """The share of the largest entry below which an error is not told from 0. It loosens with `tol`."""
    return NOISE * max(tol / 1e-8, 1.0)


def check(
    program: Program, candidate: Candidate, tol: float, sharp: bool = True, fine: bool = False
) -> Verdict:
    """Judge a candidate.

    A gap of `tol` leaves the point uncertain to about √tol. The `sharp` test therefore also drops the
    multiplier of every row that is not active, which pins the point itself to about `tol`. The `fine`
    test, for methods that can reach full precision, also lowers the floor under entries near 0.
    """

    def judge(x: Array) -> Verdict:
        if not math.isfinite(x @ x):
            return Verdict(math.inf, math.inf, math.inf, candidate)
        quick = _judge_small(program, candidate, x, tol) if sharp and not fine else None
        return quick if quick and quick.error <= tol else _judge(program, candidate, x, tol, sharp, fine)

    box = program.box
    return at_point_or_origin(program, candidate.x if box is None else box.clip(candidate.x), tol, judge)


def at_point_or_origin(program: Program, x: Array, tol: float, judge: Callable[[Array], Verdict]) -> Verdict:
    """The verdict on x, which is inside its bounds; or on 0, if x is nearly that and only 0 passes.

    An answer of 0 has no size for errors to be relative to.
    """
    verdict, box = judge(x), program.box
    if verdict.error > tol and 0 < largest(x) <= tol**0.5 * (largest(program.objective.center) or math.inf):
        at_origin = judge(np.zeros_like(x) if box is None else box.clip(np.zeros_like(x)))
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
    settings = np.array([weight, objective.constant, tol, ROUNDING, noise_floor(tol), pairs.SPILL, FLAT])
    feasibility, stationarity, gap, value = residuals(*small[:4], x, y, objective.center, settings)
    return Verdict(feasibility, stationarity, gap, Candidate(x, [y[span] for span in small[4]]), value)


class Tally(NamedTuple):
    """What blocks add to a verdict. Tallies add up, so each part of a problem can be judged where it is."""

    feasibility: float
    force: Array  # Σ Aᵀy
    terms: Array  # the magnitudes in that sum
    pull: Array  # the size of the objective terms' share of it
    gap: float
    work: float  # the gap's rounding error, over the tolerance
    value: float  # of the objective terms
    weight: float  # the sum of those values' magnitudes

    def plus(self, other: Tally) -> Tally:
        sums = (mine + theirs for mine, theirs in zip(self[1:], other[1:]))
        return Tally(float(np.maximum(self.feasibility, other.feasibility)), *sums)


NOTHING = Tally(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


def pull_of_terms(program: Program, candidate: Candidate) -> Array:
    """The size of the objective terms' gradients, entry by entry."""
    both = zip(program.blocks, candidate.y)
    return sum((np.abs(block.map.rmatvec(y)) for block, y in both if not block.piece.is_set), 0.0)


def scales_at(program: Program, x: Array, pull: Array, tol: float, fine: bool) -> Scales:
    """`pull` is the size of the whole objective's gradient."""
    objective, units = program.objective, program.objective.units
    extent = np.abs(x)
    top: Array = float(extent.max(initial=0.0))
    if isinstance(units, np.ndarray):
        top = np.minimum(top, largest(x / units) * units)
    # Methods form x from the target, and so leave its rounding error in entries that should be 0.
    noise = np.minimum(((EPS if fine else ROUNDING) / tol) * np.abs(objective.center), top)
    noise += (4 * EPS if fine else noise_floor(tol)) / tol * top
    force = norm(pull * units) if isinstance(units, np.ndarray) else norm(pull)
    if units is None or program.any_point:
        return Scales(extent, noise, top, force, math.inf, tol)
    distance = force * (1.0 if isinstance(units, np.ndarray) else units**2)
    return Scales(extent, noise, top, force, distance, tol)


def tally(
    program: Program, candidate: Candidate, scales: Scales, sharp: bool
) -> tuple[Tally, dict[int, pairs.Pair]]:
    """The exact pair of each block but the bounds, and their sum."""
    total, found = NOTHING, {}
    for k, block in enumerate(program.blocks):
        if k != program.bounds:
            y = np.zeros(block.piece.size) if program.any_point else candidate.y[k]
            pair = found[k] = pairs.pair(
                block, program.in_units(k), candidate.x, y, candidate.cuts.get(k), scales, sharp
            )
            force = terms = pull = 0.0
            if pair.y.any():
                force, terms = block.map.rmatvec(pair.y), block.map.absolute.rmatvec(np.abs(pair.y))
            if not block.piece.is_set:
                pull = terms if program.objective.units is None else np.abs(force)
            own = Tally(pair.error, force, terms, pull, pair.gap, pair.work, pair.value, abs(pair.value))
            total = own if total is NOTHING else total.plus(own)
    return total, found


def _judge(program: Program, candidate: Candidate, x: Array, tol: float, sharp: bool, fine: bool) -> Verdict:
    slope = program.objective.gradient(x)
    pull = pull_of_terms(program, candidate)
    scales = scales_at(program, x, slope if np.ndim(pull) == 0 else np.abs(slope) + pull, tol, fine)
    total, found = tally(program, candidate._replace(x=x), scales, sharp)
    given = None if sharp or program.bounds is None else candidate.y[program.bounds]
    verdict = conclude(program, x, slope, scales, total, given)
    if program.any_point:
        return verdict
    y = [found[k].y if k in found else verdict.candidate.y[0] for k in range(len(program.blocks))]
    return verdict._replace(candidate=Candidate(x, y, {k: pair.cut for k, pair in found.items() if pair.cut}))


def conclude(
    program: Program, x: Array, slope: Array, scales: Scales, total: Tally, given: Array | None = None
) -> Verdict:
    """The verdict from the objective, the bounds and the other blocks' tally. Its multiplier is the bounds'."""
    objective, units, tol = program.objective, program.objective.units, scales.tol
    if program.any_point:
        return Verdict(total.feasibility, 0.0, 0.0, program.cold_start()._replace(x=x), 0.0)
    residual, terms, gap, gap_rounding, normals = slope + total.force, total.terms, total.gap, total.work, []
    if program.bounds is not None:
        bound = _bound_pair(program.blocks[program.bounds], x, residual, given, scales, units)
        residual, terms, normals = residual + bound.y, terms + np.abs(bound.y), [bound.y]
        gap, gap_rounding = gap + bound.gap, gap_rounding + bound.work
    pull = np.abs(slope) + total.pull
    rounding = (ROUNDING / tol) * (objective.magnitude(x) + terms)
    parts = objective.parts(x)
    value, natural = sum(parts) + total.value + objective.constant, sum(map(abs, parts)) + total.weight
    if units is not None:
        misfit = norm(residual * units)
        stationarity = misfit / (norm(pull * units) + norm(rounding * units) + TINY)
        gap += max(misfit - tol * norm(rounding * units), 0.0) ** 2 / 2
        natural = min(natural, norm(pull * units) ** 2 / 2 + total.weight)
    else:
        # Large multipliers that cancel must not widen the tolerance, so their share is capped.
        steepest = largest(pull)
        floor, own = np.full_like(x, FLAT * steepest), np.abs(slope)
        floor = np.where(own > NOISE * steepest, np.minimum(floor, own / tol**0.5), floor)
        if objective.linear is not None:
            floor = np.where(
                objective.linear != 0, np.minimum(floor, np.abs(objective.linear) / tol**0.5), floor
            )
        allowed = pull + np.minimum(terms, steepest) + floor + rounding
        stationarity = largest(residual / (allowed + TINY))
        gap += float(np.abs(residual) @ scales.extent)
        gap_rounding += float(rounding @ scales.extent)
    scale = min(max(abs(value), FLAT * natural), natural) + gap_rounding
    return Verdict(total.feasibility, stationarity, gap / (scale + TINY), Candidate(x, normals), value)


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
