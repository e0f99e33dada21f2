"""The certificate of a convex solve, from the user's problem, a point and multipliers, and no more.

`rules` has the rules, `measure` applies them at one point, and `blocks` sums what each piece says of itself. This
module decides which points are measured: the candidate, its cleaned copies, and whatever rule 3 asks for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from nearpoint.core import relaxation
from nearpoint.core.data import EPS, LONG_VECTOR, Array, largest
from nearpoint.core.equilibration import column_scaling, coupled_groups, scaling_of
from nearpoint.core.forms import Candidate, Program
from nearpoint.verify import digits, small
from nearpoint.verify.blocks import Blocks
from nearpoint.verify.measure import Certificate as Certificate
from nearpoint.verify.measure import InGeneral, Measure, measured
from nearpoint.verify.rules import FEW_DIGITS, ROUNDING


def certify(program: Program, candidate: Candidate, tol: float, sharp: bool = True) -> Certificate:
    """The primal residual, the dual residual, the gap and a bound. The candidate is optimal if all three are ≤ `tol`.

    A gap of `tol` leaves the point uncertain to about √tol. The `sharp` certificate therefore also wants
    complementarity and the method's own dual residual within `tol`, which pins the point itself.
    """
    x = candidate.x if program.box is None else program.box.clip(candidate.x)
    x = candidate.x if len(x) >= LONG_VECTOR and np.array_equal(x, candidate.x) else x
    if not math.isfinite(x @ x):
        return Certificate(math.inf, math.inf, math.inf, candidate)
    if relaxation.pools_of(candidate):
        return _by_cuts(program, candidate._replace(x=x), tol, sharp)
    if sharp and (quick := small.certified(program, candidate, x, tol)) and quick.error <= tol:
        return quick
    scaling = scaling_of(program)

    def certified(point: Array) -> Certificate:
        at_point = candidate._replace(x=point)
        measure = measured(program, at_point, Blocks(program, at_point), scaling, tol, sharp)
        found = measure.certificate()
        if point is not x:  # no method made its errors, so the largest entry excuses none of them
            found = found._replace(primal_residual=max(found.primal_residual, measure.sums.strict))
        if not found.error <= tol:
            return found
        smaller = digits.without_idle_groups(program, point, found.value, tol)
        if smaller is not None and (other := certified(smaller)).primal_residual <= tol:
            return other
        return _at_least_point(measure, _by_groups(measure, found))

    return at_point_or_cleaned(program, x, scaling, tol, certified, sharp)


def _by_cuts(program: Program, candidate: Candidate, tol: float, sharp: bool) -> Certificate:
    """The certificate under the candidate's cuts, and whatever more the oracles give at the point that it certifies."""
    while True:  # again if the point has been cleaned, which cannot go on for ever
        x, pools, grown = candidate.x, relaxation.pools_of(candidate), {}
        for k, pool in pools.items():
            block = program.blocks[k]
            grown[k] = pool.grown(block.piece.cuts_at(block.map.matvec(x), pool.rows))
        found = certify(relaxation.relaxed(program, grown), relaxation.inward(candidate, grown), tol, sharp)
        candidate = relaxation.outward(found.candidate, pools if found.primal_residual <= tol else grown)
        if np.array_equal(candidate.x, x):
            return found._replace(candidate=candidate)


def lower_bound(program: Program, candidate: Candidate, tol: float) -> float:
    """The bound that the multipliers give, however far the point is from feasible or optimal."""
    if pools := relaxation.pools_of(candidate):
        return lower_bound(relaxation.relaxed(program, pools), relaxation.inward(candidate, pools), tol)
    clipped = candidate._replace(x=candidate.x if program.box is None else program.box.clip(candidate.x))
    if program.any_point or not math.isfinite(clipped.x @ clipped.x):
        return -math.inf
    return (
        measured(program, clipped, Blocks(program, clipped), scaling_of(program), tol, False)
        .certificate(True)
        .bound
    )


def at_point_or_cleaned(
    program: Program,
    x: Array,
    scaling: Array,
    tol: float,
    certified: Callable[[Array], Certificate],
    sharp: bool = True,
) -> Certificate:
    """The certificate of x; or, if only that passes, of x with its nearly vanishing entries at 0 or at their bounds.

    An entry that should be 0 has no size for its error to be relative to. Which ones should is a guess, but the point
    with those zeros is measured as strictly as any other.
    """
    first = certified(x)
    is_early = sharp and tol < first.primal_residual < tol**0.5  # a few more steps are cheaper than guesses
    if first.error > tol and not is_early:
        shares = (ROUNDING, tol) if min(first.dual_residual, first.gap) <= tol else (ROUNDING,)
        for point in _cleaned(program, x, scaling, shares, tol):
            if (found := certified(point)).error <= tol:
                return found
    return first


def _cleaned(
    program: Program, x: Array, scaling: Array, shares: tuple[float, ...], tol: float
) -> Iterator[Array]:
    """Up to each share of the largest entry; and wholly, if all of x is small beside the target."""
    box, top, goals = program.box, largest(x / scaling), np.zeros_like(x)
    if box is not None:
        goals = box.clip(goals)
        for side in (box.lower, box.upper):
            goals = np.where(np.abs(x - side) < np.abs(x - goals), side, goals)
    distances, count = np.abs(x - goals) / scaling, np.count_nonzero(x == goals)
    is_small = top <= tol**0.5 * (largest(program.objective.center / scaling) or math.inf)
    for most in (*(share * top for share in shares), *[math.inf] * is_small):
        if (more := np.count_nonzero(is_near := distances <= most)) > count:
            count = more
            yield np.where(is_near, goals, x)


def _by_groups(measure: Measure, found: Certificate) -> Certificate:
    """The largest entry leaves its error only in those that are coupled to it, so each group has its own largest.

    Nor does it excuse an entry that is small only by the objective's units, and that the constraints magnify.
    """
    program, scales, primal = measure.program, measure.scales, found.primal_residual
    if measure.sums.strict <= scales.tol:
        return found
    groups, counted = coupled_groups(program), scales.extent / scales.scaling <= (1 + ROUNDING) * scales.top
    for scaling in [scales.scaling] * bool(groups.any()) + [
        column_scaling(program, False)
    ] * scales.is_metric:
        tops = np.zeros(groups.max() + 1)
        np.maximum.at(tops, groups, scales.extent / scaling * counted)
        apart = scales._replace(scaling=scaling * tops[groups], top=1.0, reach=math.inf)
        primal = max(primal, Blocks(program, measure.candidate).measure(apart, False).primal)
    return found._replace(primal_residual=primal)


def _at_least_point(measure: Measure, found: Certificate) -> Certificate:
    """Rule 3. A distance holds the point in place; any other objective may let it grow, and its rounding with it."""
    program, candidate = measure.program, measure.candidate
    scaling, tol = measure.scales.scaling, measure.scales.tol
    if measure.scales.is_metric or found.error > tol:
        return found
    # Along a ray that costs nothing the point can drift until the value's parts cancel, and no image shows that.
    net, cancelled = abs(found.value - program.objective.constant), ROUNDING * measure.size
    if FEW_DIGITS * net < cancelled < net:
        return found._replace(gap=1.0, note=digits.LOST_DIGITS)
    extent, ratio = digits.least_extent(
        program, candidate.x, scaling, found.rounding > tol * abs(found.value)
    )
    in_cones = any(block.piece.is_set and not block.piece.traits.polyhedral for block in program.blocks)
    if in_cones and cancelled > tol * net and ratio > digits.WILD:
        return found._replace(gap=1.0, note=digits.LOST_DIGITS)
    if extent is not None:
        least = InGeneral(program, candidate, Blocks(program, candidate), scaling, tol, measure.sharp, extent)
        at_least = least.certificate()  # the rounding that is not allowed is an error
        found = at_least._replace(
            gap=at_least.gap + found.rounding * EPS / ROUNDING / at_least.scale, bound=found.bound
        )
    if found.error <= tol and digits.are_lost(
        program, candidate.x, scaling, ratio, found.value, found.rounding
    ):
        return found._replace(gap=1.0, bound=-math.inf, note=digits.LOST_DIGITS)
    return found
