"""The only judge of a convex solve. It reads the user's problem, a point and multipliers, and no more.

Each multiplier is first replaced by an exact pair (z, y): z lies in the set, and y is a normal there.
The point then solves exactly the problem whose sets are moved by Ax − z and whose objective is tilted
by the stationarity residual, and the three residuals measure those changes. The gap bounds the error in
the value: under a distance the tilt's share of it is immediate, and otherwise `leeway` finds it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearpoint.data import EPS, TINY, Array, largest, norm
from nearpoint.forms import Block, Candidate, Program
from nearpoint.functions.pieces import Interval
from nearpoint.verify import excuses, pairs
from nearpoint.verify.gram import FEW_COLUMNS
from nearpoint.verify.leeway import LAST_DIGITS, Columns, Leeway, Spare, implied_room, share_of_budget
from nearpoint.verify.pairs import ROUNDING, SIDES, Bound, Scales
from nearpoint.verify.small_checker import residuals, small_rows
from nearpoint.verify.units import column_units, coupled_groups

NOISE = 1e-13  # entries this far below the largest one count as zero
FLAT = 1e-4  # a value or gradient that cancels to below this share of its terms is judged by that share
CANCELLING = 1e8  # multipliers this many times the objective's pull leave the value about six digits
GRAIN = 16 * EPS  # the error of one evaluation that the value is allowed, where no distance holds the point
FEW_DIGITS = 1e-4  # a value whose rounding error is this share of it is in doubt
LOST_DIGITS = "the answer hangs on digits that float64 does not keep; centre and rescale the data"


class Verdict(NamedTuple):
    """Relative residuals, and the candidate as it was judged: inside its bounds, with exact normals."""

    feasibility: float
    stationarity: float
    gap: float
    candidate: Candidate
    value: float = math.nan
    blur: float = 0.0  # the error in the value that rounding excuses
    note: str = ""  # why no method will do better, for the user

    @property
    def error(self) -> float:
        worst = max(self.feasibility, self.stationarity, self.gap)
        return math.inf if math.isnan(self.feasibility + self.stationarity + self.gap) else worst


def noise_floor(tol: float) -> float:
    """The share of the largest entry below which an error is not told from 0. It loosens with `tol`."""
    return NOISE * max(tol / 1e-8, 1.0)


def check(
    program: Program,
    candidate: Candidate,
    tol: float,
    sharp: bool = True,
    fine: bool = False,
    bound: Bound | None = None,
) -> Verdict:
    """Judge a candidate.

    A gap of `tol` leaves the point uncertain to about √tol. The `sharp` test therefore also drops the
    multiplier of every row that is not active, which pins the point itself to about `tol`. The `fine`
    test, for methods that can reach full precision, also lowers the floor under entries near 0. With a `bound`,
    which is not sharp, the multipliers' dual bound is the proof, however far they are from stationary.
    """

    def judge(x: Array) -> Verdict:
        if not math.isfinite(x @ x):
            return Verdict(math.inf, math.inf, math.inf, candidate)
        quick = _judge_small(program, candidate, x, tol) if sharp and not fine else None
        if quick and quick.error <= tol:
            return quick
        verdict = _judge(program, candidate, x, tol, sharp, fine, bound)
        if verdict.error > tol or (program.objective.units is not None and not program.any_point):
            return verdict
        # The allowance for rounding grows with x, so only as much of x counts as the problem calls for.
        units = units_of(program)
        extent, ratio = excuses.needed_extent(program, x, units, verdict.blur > tol * abs(verdict.value))
        if extent is not None:
            verdict = _judge(program, candidate, x, tol, sharp, fine, bound, extent)
        # Entries that nothing couples have unrelated units, and leave no rounding error in each other.
        is_costed = verdict.blur > tol * abs(verdict.value) and np.any(program.objective.linear)
        if is_costed and (groups := coupled_groups(program)).any():
            apart = _judge(program, candidate, x, tol, sharp, fine, bound, extent, groups)
            verdict = verdict._replace(gap=max(verdict.gap, apart.gap))
        # A point may run off along a curved set, towards a least cost that no point has.
        may_run = is_costed and any(b.piece.is_set and not b.piece.polyhedral for b in program.blocks)
        lost = ratio > (excuses.WILD if may_run else excuses.HOPELESS) and verdict.blur >= FEW_DIGITS * abs(
            verdict.value
        )
        if lost or (verdict.blur < abs(verdict.value) and excuses.has_lost_a_column(program, x, units)):
            return verdict._replace(gap=verdict.gap + max(FEW_DIGITS, 2 * tol), note=LOST_DIGITS)
        return verdict

    box = program.box
    return at_point_or_origin(program, candidate.x if box is None else box.clip(candidate.x), tol, judge)


def check_bounds(program: Program, candidate: Candidate, tol: float) -> Verdict:
    """The better verdict on feasibility and the value alone: from the multipliers as given, or as paired."""
    given = check(program, candidate, tol, sharp=False, bound="given")
    if given.error <= tol or not given.feasibility <= tol:
        return given
    return min(given, check(program, candidate, tol, sharp=False, bound="paired"), key=lambda v: v.error)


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
    settings = np.array(
        [weight, objective.constant, tol, ROUNDING, noise_floor(tol), pairs.SPILL, FLAT, CANCELLING]
    )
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


def units_of(program: Program) -> Array:
    """The unit in which an entry of x is compared with the others."""
    units = program.objective.units
    if units is not None and not program.any_point and all(block.piece.is_set for block in program.blocks):
        return units
    return column_units(program, by_objective=units is None)


def scales_at(program: Program, extent: Array, pull: Array, tol: float, fine: bool, own: Array) -> Scales:
    """`extent` is the size of x, `pull` that of the whole objective's gradient, and `own` the entries' units."""
    objective, units = program.objective, program.objective.units
    top: Array = float(extent.max(initial=0.0))
    if isinstance(own, np.ndarray):
        top = np.minimum(top, largest(extent / own) * own)
    # Methods form x from the target, and so leave its rounding error in entries that should be 0.
    noise = np.minimum(((EPS if fine else ROUNDING) / tol) * np.abs(objective.center), top)
    noise += (4 * EPS if fine else noise_floor(tol)) / tol * top
    if units is None or program.any_point:
        return Scales(extent, noise, top, norm(pull * own), math.inf, tol, GRAIN / 4 if fine else GRAIN, own)
    force = norm(pull * units) if isinstance(units, np.ndarray) else norm(pull)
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


def _judge(
    program: Program,
    candidate: Candidate,
    x: Array,
    tol: float,
    sharp: bool,
    fine: bool,
    bound: Bound | None = None,
    extent: Array = None,
    groups: Array = None,
) -> Verdict:
    slope, units = program.objective.gradient(x), units_of(program)
    pull = pull_of_terms(program, candidate)
    pull = slope if np.ndim(pull) == 0 else np.abs(slope) + pull
    scales = scales_at(program, np.abs(x) if extent is None else extent, pull, tol, fine, units)
    scales = scales._replace(bound=bound)
    if groups is not None:
        tops = np.zeros(groups.max() + 1)
        np.maximum.at(tops, groups, scales.extent / units)
        scales = scales._replace(top=np.minimum(scales.top, tops[groups] * units))
    if scales.units is not None:
        scales = scales._replace(room=_room(program, x, scales, fine))
    total, found = tally(program, candidate._replace(x=x), scales, sharp)
    held = None if sharp or program.bounds is None else candidate.y[program.bounds]
    leeway = functools.partial(Leeway, program, x, found, units)
    verdict = conclude(program, x, slope, scales, total, units, leeway, sharp, held)
    if program.any_point:
        return verdict
    is_distance = program.objective.units is not None and all(block.piece.is_set for block in program.blocks)
    if verdict.error > tol and not is_distance and excuses.is_at_floor(program, x, scales):
        return _at_floor(program, x, scales._replace(distance=math.inf), verdict)
    y = [found[k].y if k in found else verdict.candidate.y[0] for k in range(len(program.blocks))]
    return verdict._replace(candidate=Candidate(x, y, {k: pair.cut for k, pair in found.items() if pair.cut}))


def _room(program: Program, x: Array, scales: Scales, fine: bool) -> float:
    """The way over which the objective changes by its value, or else the widest slack of any row."""
    value, slack = sum(program.objective.parts(x)) + program.objective.constant, 0.0
    for block in program.blocks:
        if isinstance(piece := block.piece, Interval):
            image, lengths = block.map.matvec(x), block.map.absolute.matvec(scales.units + np.zeros_like(x))
            slacks = np.minimum(image - piece.lower, piece.upper - image) / lengths
            slack = max(slack, float(slacks[np.isfinite(slacks)].max(initial=0.0)))
        elif not piece.is_set:
            value += piece.value(block.map.matvec(x))
    way = math.inf if program.any_point or not math.isfinite(value) else abs(value) / (scales.force or TINY)
    room = min(way, SIDES * slack or math.inf)
    return 0.0 if fine and room == math.inf else room


def _at_floor(program: Program, x: Array, scales: Scales, verdict: Verdict) -> Verdict:
    """A loss of 0 is the least there is, which multipliers of 0 prove. Only the constraints remain."""
    nothing = program.cold_start()._replace(x=x)
    errors = [
        pairs.pair(block, block.map, x, y, None, scales, True).error
        for block, y in zip(program.blocks, nothing.y)
        if block.piece.is_set
    ]
    blur = abs(verdict.value - program.objective.constant)
    return Verdict(float(np.max([0.0, *errors])), 0.0, 0.0, nothing, verdict.value, blur)


def conclude(
    program: Program,
    x: Array,
    slope: Array,
    scales: Scales,
    total: Tally,
    units: Array,
    leeway: Callable[[float, float], Spare],
    sharp: bool,
    given: Array | None = None,
) -> Verdict:
    """The verdict from the objective, the bounds and the other blocks' tally. Its multiplier is the bounds'.

    `leeway` takes the budget for the value's error, and the size of the value's parts.
    """
    if program.any_point:
        return Verdict(total.feasibility, 0.0, 0.0, program.cold_start()._replace(x=x), 0.0)
    balance = _Balance(program, x, slope, scales, total, units, given)
    if program.objective.units is not None:
        stationarity, gap, blur = balance.under_distance()
    else:
        stationarity, gap, blur = balance.in_general(leeway, sharp)
    normals = [] if program.bounds is None else [balance.held]
    return Verdict(total.feasibility, stationarity, gap, Candidate(x, normals), balance.value, blur)


class _Balance:
    """The forces on x, the bounds' among them, and what rounding may leave of their sum and of the gap.

    Each way to judge it gives the relative stationarity and gap, and the error in the value that is excused.
    """

    def __init__(
        self,
        program: Program,
        x: Array,
        slope: Array,
        scales: Scales,
        total: Tally,
        units: Array,
        given: Array,
    ) -> None:
        self.program, self.x, self.slope = program, x, slope
        self.scales, self.total, self.units = scales, total, units
        objective, self.tol = program.objective, scales.tol
        self.free = self.residual = slope + total.force
        self.held, self.terms, self.gap, self.work = np.zeros(1), total.terms, total.gap, total.work
        if program.bounds is not None:
            bound = _bound_pair(program.blocks[program.bounds], x, self.free, given, scales, objective.units)
            self.held, self.residual, self.terms = bound.y, self.free + bound.y, self.terms + np.abs(bound.y)
            self.gap, self.work = self.gap + bound.gap, self.work + bound.work
        self.pull, magnitude = np.abs(slope) + total.pull, objective.magnitude(x)
        self.credit = self._credit(magnitude)
        if self.credit < 1:
            self.terms, self.work = self.credit * self.terms, self.credit * self.work
        self.rounding = (ROUNDING / self.tol) * (magnitude + self.terms)
        parts = objective.parts(x)
        self.value = sum(parts) + total.value + objective.constant
        self.size = sum(map(abs, parts)) + total.weight  # of the value's parts together

    def _credit(self, magnitude: Array) -> float:
        """The share of the multipliers whose rounding counts. Huge ones that cancel would excuse any point."""
        pressure = norm(np.asarray(self.terms * self.units))
        if pressure <= CANCELLING * norm(self.pull * self.units):
            return 1.0
        forces = self.program.objective.forces(self.x) + self.total.pull + ROUNDING * magnitude
        return min(CANCELLING * norm(forces * self.units) / pressure, 1.0)

    def under_distance(self) -> tuple[float, float, float]:
        """A residual r moves the answer by at most ‖r‖ in the distance's metric, and the value by ½‖r‖²."""
        metric = self.program.objective.units
        misfit, pull, rounding = (norm(part * metric) for part in (self.residual, self.pull, self.rounding))
        gap = self.gap + max(misfit - self.tol * rounding, 0.0) ** 2 / 2
        size = min(self.size, pull**2 / 2 + self.total.weight)
        scale = min(max(abs(self.value), FLAT * size), size) + self.work + TINY
        stationarity = misfit / (pull + rounding + TINY)
        if self.scales.bound:  # the gap has already paid for it
            stationarity = min(stationarity, gap / scale)
        return stationarity, gap / scale, self.tol * self.work

    def in_general(self, leeway: Callable[[float, float], Spare], sharp: bool) -> tuple[float, float, float]:
        """The residual's cost is found by a solve, once nothing else stands in the way of a promise."""
        scales, tol, stationarity = self.scales, self.tol, self._stationarity()
        blur = (
            tol * self.work
            + excuses.quadratic_rounding(self.program.objective, scales)
            + scales.grain * self.size
        )
        scale = min(abs(self.value), self.size) + blur / tol + TINY
        budget = tol * scale - self.total.gap
        if not (self.total.feasibility <= tol and budget > 0 and (stationarity <= tol or not sharp)):
            guess = float(np.maximum(np.abs(self.residual) - tol * self.rounding, 0.0) @ scales.extent)
            return stationarity, (self.gap + guess) / scale, blur
        share = share_of_budget(
            self.free, self.held, self._columns(budget), self.units, budget, lambda: leeway(budget, self.size)
        )
        if share <= 1:  # what the multipliers could spare is no error of the point's
            stationarity = min(stationarity, tol * share)
        return stationarity, (self.total.gap + (budget * share if share < math.inf else scale)) / scale, blur

    def _stationarity(self) -> float:
        """The worst entry of the residual, relative to the forces on that entry."""
        steepest, own, wide = largest(self.pull * self.units) / self.units, np.abs(self.slope), self.tol**-0.5
        floor = np.where(own > NOISE * steepest, np.minimum(FLAT * steepest, wide * own), FLAT * steepest)
        # Large multipliers that cancel must not widen the tolerance, so their share is capped.
        allowed = (
            self.pull + np.minimum(self.terms, steepest) + _floor(self.program, floor, wide) + self.rounding
        )
        return largest(self.residual / (allowed + TINY))

    def _columns(self, budget: float) -> Columns:
        program, x, box = self.program, self.x, self.program.box
        terms = self.credit * self.total.terms + program.objective.forces(x)
        rounding = LAST_DIGITS * terms + _floor(program, EPS * largest(terms * self.units) / self.units, FLAT)
        below, above = (np.full_like(x, np.inf),) * 2 if box is None else (x - box.lower, box.upper - x)
        columns = Columns(rounding, program.objective.weights, below, above)
        if len(x) > FEW_COLUMNS and not columns.cost(self.free) <= budget:
            return columns._replace(above=np.minimum(above, implied_room(program)))
        return columns


def _floor(program: Program, floor: Array, share: float) -> Array:
    """A floor under the entries of a residual, which may not swallow more than a share of any linear cost."""
    linear = program.objective.linear
    return (
        floor if linear is None else np.where(linear != 0, np.minimum(floor, share * np.abs(linear)), floor)
    )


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
    rounding = scales.rounding(scales.extent, scales.top * (box.lower < box.upper))  # a fixed entry is exact
    return pairs.Pair(y, 0.0, float(pressure @ slack), float(pressure @ rounding))
