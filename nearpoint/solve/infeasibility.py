"""The search for certificates, which `verify` then checks: sets that clash, and rays that fall for ever."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence, Set

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs
from nearpoint.backends.engines.conic import CONIC, Conic
from nearpoint.backends.engines.piqp import solve_piqp
from nearpoint.backends.facts import unless_polyhedral
from nearpoint.backends.method import Bid, Context
from nearpoint.backends.newton.augmented import Augmented
from nearpoint.core import limits
from nearpoint.core.data import Array, largest, norm
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import OBJECTIVE, Block, Candidate, Convex, Program, Quadratic
from nearpoint.core.sizes import typical_sizes
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import lstsq
from nearpoint.maps import Gather, as_map, compose
from nearpoint.reductions.condition import EARLY_COLUMNS, condition
from nearpoint.reductions.flat import Answer, Flat, Flattened
from nearpoint.reductions.lift import lift
from nearpoint.reductions.reduction import Reduced
from nearpoint.solve.farkas_polish import certified, covered
from nearpoint.verify import rays
from nearpoint.verify.certificate import certify
from nearpoint.verify.farkas import EXACT, Conflict, sums_of, verify
from nearpoint.verify.rules import ROUNDING

SLIGHT = 0.1  # of the tolerance: a clash among rows that is absorbed
FINE = 1e-8  # a search at a looser tolerance could not tell such a clash from none
SEARCH_STEPS = 25
SEARCH_SWEEPS = 5000  # about what those steps cost when they find nothing
NEARLY = 1e-3  # a row that a step changes by less than this share of its terms is taken to stay put
DENSE = 1e6  # entries of the rows that are written out to straighten a ray
RAY_STEPS = 30
CUT_ROUNDS = 24  # each costs one search
IRREDUCIBLE_UP_TO = 24  # a conflict of more constraints than this is not thinned out
IRREDUCIBLE_SIZE = 20_000  # nor is one among more entries than this
IRREDUCIBLE_ROWS = 1e6  # unless all are rows, and constraints times entries are at most this


def _with_rows_of(program: Program, keep: Set[int] | None) -> Program:
    """The same blocks, with the sides of any other constraints' rows open."""

    def opened(block: Block) -> Block:
        if keep is None or not isinstance(rows := block.piece, Interval):
            return block
        kept = np.broadcast_to(np.isin(block.owners, [*keep, OBJECTIVE]), (2, rows.size))
        sides = np.where(kept[0], rows.lower, -np.inf), np.where(kept[1], rows.upper, np.inf)
        return dataclasses.replace(block, piece=Interval(*sides))

    return dataclasses.replace(program, blocks=list(map(opened, program.blocks)))


def sets_of(program: Program, keep: Set[int] | None = None) -> Program:
    """The program's constraints, or those at the given positions, with only the domain of its objective."""
    blocks, bounds = list[Block](), None
    for k, block in enumerate(_with_rows_of(program, keep).blocks):
        piece = block.piece
        if isinstance(piece, Term) and (domain := piece.domain()) is not None:
            is_in_bounds = isinstance(block.map, Gather) and piece.traits.domain == "closed"
            if not is_in_bounds:
                blocks.append(dataclasses.replace(block, piece=domain))
            continue
        is_dropped = (
            keep is not None and not isinstance(piece, Interval) and block.owners not in (*keep, OBJECTIVE)
        )
        if is_dropped or not piece.is_set:
            continue
        bounds = len(blocks) if k == program.bounds else bounds
        blocks.append(block)
    nothing = np.zeros(program.size)
    return Program(Quadratic(nothing, nothing), blocks, bounds, any_point=True)


def search(
    program: Program, x: Array, tol: float, slight: float = 0.0
) -> tuple[Array | None, Conflict | None]:
    """A feasible point, or the constraints of a verified certificate, or neither; both for a `slight` clash."""
    if limits.is_over():
        return None, None
    form = Convex(program)
    start = program.cold_start()._replace(x=x)
    if program.blocks and unless_polyhedral(program, rounded=True) is None:
        start = found = _elastic(program, x, min(tol, FINE))
        if not (conflict := certified(program, start)) and certify(program, start, EXACT).error > EXACT:
            conflict = certified(
                program, found := _elastic(program, x, ROUNDING)
            )  # a clash below that accuracy
        if conflict:
            return _near_miss(form, found, x, slight or SLIGHT * tol), conflict
    for found in (
        _in_cones(form, tol)
        if program.blocks and unless_polyhedral(program, rounded=True) and _suits_cones(form)
        else ()
    ):
        if (certificate := certify(program, found, tol)).error <= tol:
            return certificate.candidate.x, None
        if conflict := certified(program, found):
            return None, conflict
    method = Augmented(form, start, tol, nearest_miss=True)
    for _ in range(0 if limits.is_over() else SEARCH_STEPS):
        method.step()
        candidate = method.candidate()
        certificate = certify(program, candidate, tol)
        if certificate.error <= tol:
            return certificate.candidate.x, None
        if conflict := certified(program, candidate):
            return None, conflict
        if limits.is_over() or not math.isfinite(certificate.error):
            break
    if limits.is_over() or all(block.piece.traits.has_prox for block in program.blocks):
        return None, None
    return None, _clash_of_cuts(program, candidate.x, tol)


def along(program: Program, x: Array, direction: list[Array], tol: float, slight: float) -> Conflict | None:
    """The constraints that a rough direction of the multipliers proves to clash, by more than `slight`.

    It takes a few products, where the least violation of a large table takes seconds. So does thinning its conflict.
    """

    def proved(keep: Set[int] | None) -> Conflict | None:
        kept = _with_rows_of(program, keep)
        is_rows = [isinstance(b.piece, Interval) and k != kept.bounds for k, b in enumerate(kept.blocks)]
        on_rows = [y * is_row for y, is_row in zip(direction, is_rows)]
        normals = [b.piece.gap(0 * y, y, 1.0).y if y.any() else y for b, y in zip(kept.blocks, on_rows)]
        normals = covered(kept, normals)
        if kept.bounds is not None:
            normals[kept.bounds] = -sum(b.map.rmatvec(y) for b, y in zip(kept.blocks, normals))
        return verify(kept, x, normals) if _is_clear(kept, normals, slight) else None

    if not (np.isfinite(x).all() and (conflict := proved(None)) and is_robust(program, conflict, tol)):
        return None
    for owner in sorted(conflict - {OBJECTIVE}, reverse=True)[:IRREDUCIBLE_UP_TO]:
        conflict = (owner in conflict and proved(conflict - {owner})) or conflict
    is_small = program.size <= IRREDUCIBLE_SIZE
    return irreducible(program, conflict, x, tol) if is_small else conflict


def _is_clear(program: Program, normals: Sequence[Array], tol: float) -> bool:
    """Whether moving each side by this share of itself would leave Σσ(y) negative."""
    each = [sums_of(block, np.zeros(program.size), y) for block, y in zip(program.blocks, normals)]
    return -sum(sums.support for sums in each) > tol * sum(sums.size for sums in each)


def _near_miss(form: Convex, found: Candidate, x: Array, tol: float) -> Array | None:
    """A point that meets clashing rows within `tol`. It is looked for unless the multipliers rule one out."""
    program = form.program
    if (certificate := certify(program, found, tol)).error <= tol:
        return certificate.candidate.x
    if _is_clear(program, found.y, tol):
        return None
    method = Augmented(form, program.cold_start()._replace(x=x), tol, nearest_miss=True)
    for _ in range(SEARCH_STEPS):
        method.step()
        if (certificate := certify(program, method.candidate(), tol)).error <= tol or limits.is_over():
            break
    return certificate.candidate.x if certificate.error <= tol else None


def is_robust(program: Program, conflict: Set[int], tol: float) -> bool:
    """Whether the constraints still clash once their nearly parallel columns are parted.

    Normals cancel to many digits on such columns by themselves, though a large point may meet the constraints.
    """
    sets = sets_of(program, conflict)
    if program.size > EARLY_COLUMNS or (view := condition(Convex(sets))) is None:
        return True
    point, again = search(view.form.program, np.zeros(program.size), tol)
    is_polyhedron = all(isinstance(block.piece, Interval) for block in sets.blocks)
    return bool(again) or (point is None and is_polyhedron and not limits.is_over())


def _suits_cones(form: Convex) -> bool:
    return isinstance(bid := CONIC.bid(form), Bid) and bid.cost(False) <= SEARCH_SWEEPS * costs.sweep(
        form.program
    )


def _in_cones(form: Convex, tol: float) -> Iterator[Candidate]:
    """The interior-point method ends inside the sets, or with normals that nearly prove them apart."""
    wide = Reduced(form).then(lift)
    context = Context.alone(form, tol)._replace(
        certify=lambda found, sharp: certify(form.program, wide.outward(found), tol, sharp)
    )
    engine = Conic(wide.form, wide.form.cold_start(), context)
    if (found := engine.ask(engine.strategies[0])[0]) is not None:
        yield from (wide.outward(one[0]) for one in engine.rebalancings(found))


def _clash_of_cuts(program: Program, x: Array, tol: float) -> Conflict | None:
    """A level set lies inside its cuts, so cuts that clash with the other sets are proof too.

    This finds the certificates that need several subgradients of one function, as at a kink or a minimum.
    """
    blocks = list(program.blocks)
    cuts = {
        k: list[tuple[Array, float]]() for k, block in enumerate(blocks) if not block.piece.traits.has_prox
    }
    for _ in range(CUT_ROUNDS):
        for k, known in cuts.items():
            block = program.blocks[k]
            image = block.map.matvec(x)
            level, slope = block.piece.cut(image)
            if not math.isfinite(level + norm(slope)):
                return None
            margin = EXACT * (float(np.abs(slope) @ np.abs(image)) + abs(level))  # for the cut's rounding
            known.append((slope, float(slope @ image) - level + margin))
            slopes, upper = map(np.array, zip(*known))
            rows = compose(as_map(slopes, "the cuts"), block.map)
            blocks[k] = Block(rows, Interval(np.full(len(upper), -np.inf), upper), block.owners)
        outer = Program(program.objective, list(blocks), program.bounds, any_point=True)
        point, conflict = search(outer, x, tol)
        if point is None or np.array_equal(point, x) or limits.is_over():
            return conflict
        x = point
    return None


def _is_quick(program: Program, searches: int) -> bool:
    if program.size <= IRREDUCIBLE_SIZE:
        return True
    return searches * program.size <= IRREDUCIBLE_ROWS and all(
        isinstance(b.piece, Interval) for b in sets_of(program).blocks
    )


def irreducible(program: Program, conflict: Conflict, x: Array, tol: float) -> Conflict:
    """The conflict without its bystanders: each constraint is dropped if the rest still clash."""
    if 1 < len(conflict) <= IRREDUCIBLE_UP_TO and _is_quick(program, len(conflict)):
        for owner in sorted(conflict, reverse=True):
            if owner in conflict and len(conflict) > 1 and not limits.is_over():
                with contextlib.suppress(limits.Expired):
                    conflict = search(sets_of(program, conflict - {owner}), x, tol)[1] or conflict
    return conflict


def _elastic(program: Program, x: Array, tol: float) -> Candidate:
    """For a polyhedron, the least sum of the rows' violations, by the interior-point method."""
    scaling = column_scaling(program)
    flat = Flattened(program, scaling * typical_sizes(program, 0 * x, scaling)[0] / program.size**0.5, 1.0)
    qp, (m, n) = flat.qp, flat.qp.A.shape
    eye, ones = sp.eye_array(m), np.ones(2 * m)
    relaxed = Flat(
        sp.csr_array((n + 2 * m, n + 2 * m)),
        np.r_[np.zeros(n), ones],
        sp.hstack([qp.A, eye, -eye], format="csr"),
        qp.lower,
        qp.upper,
        np.r_[qp.low, 0 * ones],
        np.r_[qp.high, np.inf * ones],
    )
    answer = solve_piqp(relaxed, tol, source=program)
    found = flat.candidate(Answer(answer.v[:n], answer.rows, answer.bounds[:n], answer.solved))
    return found if np.isfinite(found.x).all() else program.cold_start()._replace(x=x)


def find_ray(form: Convex, feasible: Array, tol: float, whole: Program | None = None) -> bool:
    """Proximal steps on an unbounded problem settle on a ray. Returns whether one was verified.

    If the form is a relaxation, that is done on the `whole` program.
    """
    method = Augmented(form, form.program.cold_start()._replace(x=feasible), tol)
    for _ in range(RAY_STEPS):
        before = method.x
        residual = method.step()
        move = (method.x - before) / method.scaling
        found = [np.where(np.abs(move) > cutoff * largest(move), move, 0.0) for cutoff in (1e-13, 1e-7)]
        found.append(_straightened(form.program, found[-1], method.scaling))
        if any(rays.is_ray(whole or form.program, feasible, ray * method.scaling) for ray in found):
            return True
        if not residual > tol or limits.is_over():
            break
    return False


def _straightened(program: Program, move: Array, scaling: Array) -> Array:
    """The nearest direction that leaves exactly alone the rows which this one nearly does."""
    objective, used = program.objective, np.flatnonzero(move)
    operators = [
        *(block.map for block in program.blocks),
        *filter(None, [objective.factor, objective.matrix]),
    ]
    small = (
        all(operator.explicit for operator in operators)
        and sum(a.shape[0] for a in operators) * len(used) <= DENSE
    )
    if not operators or not len(used) or not small or not np.isfinite(move).all():
        return move
    rows = np.vstack([operator.columns(used).toarray() for operator in operators]) * scaling[used]
    rows = rows[np.abs(rows @ move[used]) < NEARLY * (np.abs(rows) @ np.abs(move[used]))]
    rows, move = rows / np.linalg.norm(rows, axis=1, keepdims=True), np.array(move)
    for _ in range(2 if len(rows) else 0):
        move[used] -= lstsq(rows, rows @ move[used], cond=rays.EXACT)
    return move
