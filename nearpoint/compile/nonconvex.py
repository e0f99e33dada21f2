"""Compiling a model that is not convex: sets under maps, nonlinear constraints, and a smooth objective."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.compile import objective, recognise
from nearpoint.compile.convex import Compilation
from nearpoint.compile.convexity import Atoms, NotConvex, Use, join
from nearpoint.compile.expand import Affine, Expander, blame
from nearpoint.compile.layout import Layout
from nearpoint.compile.merge import Merged, Owned
from nearpoint.compile.parts import labels, partition, support
from nearpoint.compile.recognise import Lowered, Share
from nearpoint.compile.smooth import Smooth
from nearpoint.compile.survey import Survey
from nearpoint.core.data import TINY, Array
from nearpoint.core.forms import Block, Candidate, Convex, Nonconvex, Nonlinear
from nearpoint.core.memo import Memo
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval, Member
from nearpoint.functions.sublevel import Sublevel
from nearpoint.model import tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Comparison, Constraint, Membership
from nearpoint.model.stand_ins import cheaper
from nearpoint.reductions.projection import as_projection
from nearpoint.sets.interface import Shells

MANY_SHELLS = 64  # so many sphere constraints of one dimension are projected as one batch


class _Shell(NamedTuple):
    """inner ≤ ‖run k of the operand‖ ≤ outer, from a constraint whose slope in that norm is `slope`."""

    operand: Affine
    inner: Array
    outer: Array
    slope: Array


def _shell(affine: Affine, equal: bool, atoms: Atoms) -> _Shell | None:
    """Recognise norm(e) == r and norm(e) >= r, and the same with sum_squares."""
    if len(affine.atoms) != 1 or affine.linear is not None:
        return None
    ((atom, outer),) = affine.atoms.items()
    gather = maps.as_gather(outer)
    if (
        not isinstance(atom, Apply)
        or gather is None
        or not tree.is_affine(atom.operand)
        or not gather.weights.all()
    ):
        return None
    function = atom.present()
    squared = function.traits.is_square
    is_norm = function.traits.norm == 2 or (function.traits.norm is not None and atom.run == 1)
    level = -affine.offset / gather.weights
    if not (squared or is_norm) or not np.isfinite(level).all():
        return None
    if (level < 0).any() if equal else (gather.weights > 0).any():
        return None
    radii = np.maximum(level, 0.0) ** (0.5 if squared else 1.0)
    operand = atoms.expand(atom.operand)
    if not np.isfinite(operand.offset).all():
        blame(atom.operand, str(atom))
    if not gather.diagonal:
        index = (atom.run * gather.positions[:, None] + np.arange(atom.run)).ravel()
        operand = operand.under(maps.Gather(index, len(operand.offset)))
    slope = gather.weights * (2 * radii if squared else 1.0)
    return _Shell(operand, radii, radii if equal else np.full_like(radii, math.inf), slope)


def _lower(constraint: Constraint, atoms: Atoms) -> Lowered | _Shell | tuple[Affine, Interval]:
    """A constraint as sets under maps if it can be, and otherwise as a nonlinear one."""
    if isinstance(constraint, Membership):
        try:
            return recognise.membership(constraint, atoms.expand(constraint.arranged), atoms.width)
        except NotConvex:
            raise ModelError(
                f"the constraint {constraint.name} puts a nonlinear expression in a set; "
                "set a new variable equal to the expression, and put that in the set"
            ) from None
    assert isinstance(constraint, Comparison)
    affine, equal = atoms.expand(tree.expression(constraint)), constraint.relation == "=="
    if all(tree.is_affine(arg) for atom in affine.atoms for arg in tree.operands(atom)):
        try:
            lowered = recognise.lower(constraint, atoms)
            pieces = [part.piece for part in lowered.parts if isinstance(part, Block)]
            if all(piece.traits.has_prox and not _is_smooth_level(piece) for piece in pieces):
                return lowered
        except NotConvex:
            pass
    if not (np.isfinite(affine.offset) | ((affine.offset < 0) & (not equal))).all():
        blame(tree.expression(constraint), constraint.name)
    rows = Interval(-affine.offset if equal else np.full_like(affine.offset, -math.inf), -affine.offset)
    return _shell(affine, equal, atoms) or (affine._replace(offset=np.zeros_like(affine.offset)), rows)


def _is_smooth_level(piece: object) -> bool:
    """Each of such a level set's inequalities has a gradient, which says more than one projection does."""
    return isinstance(piece, Sublevel) and all(term.traits.smooth for term in piece.terms)


def _batch(shells: Sequence[_Shell], width: int) -> Lowered:
    operand = join([shell.operand for shell in shells], width)
    inner, outer, slope = (np.concatenate(arrays) for arrays in list(zip(*shells))[1:])
    run, linear = len(operand.offset) // len(inner), operand.map(width)

    def dual(shares: Sequence[Share]) -> Array:
        u = (linear.matvec(shares[0].x) + operand.offset).reshape(-1, run)
        outward = np.einsum("ij,ij->i", u, shares[0].y.reshape(-1, run)) / (np.linalg.norm(u, axis=1) + TINY)
        return outward / np.where(slope == 0, math.inf, slope)

    piece = Member(Shells(inner, outer), len(inner), (run,), operand.offset)
    name = "Sphere" if (inner == outer).all() else "Annulus"
    piece.label = (
        f"{len(inner)} × {name}"
        if len(inner) > 1
        else f"{name}({'radius' if name == 'Sphere' else 'inner'}={inner[0]:g})"
    )
    return Lowered([Block(linear, piece)], dual)


class _Goal(NamedTuple):
    smooth: Smooth | None
    uses: list[Use]  # the nonsmooth convex atoms
    target: Array  # NaN where the objective has none
    convex: objective.Split | None = None  # the whole, if it is convex


def _objective(survey: Survey, atoms: Atoms) -> _Goal:
    goal, target = survey.objective, np.full(atoms.width, math.nan)
    if goal is None or not tree.expression(goal).has_variables:
        return _Goal(None, [], target)
    affine = atoms.expand(tree.expression(goal)).under(maps.diagonal(1, tree.sense(goal)))
    if not np.isfinite(affine.offset).all():
        blame(tree.expression(goal), "the objective")
    uses: list[Use] = []
    smooth, split = {}, None
    alone = len(affine.atoms) == 1 and affine.linear is None
    for atom, outer in affine.atoms.items():
        kinked = isinstance(atom, Apply) and not atom.kind.traits.smooth and tree.is_affine(atom.operand)
        # A lone 2-norm is a distance, which is smooth wherever it is not at its least.
        if kinked and not (alone and atom.size == 1 and getattr(atoms.function(atom)[0], "dual", 0) == 2):
            try:
                uses += atoms.uses(Affine(None, {atom: outer}, affine.offset))
                continue
            except NotConvex:
                pass
        smooth[cheaper(atom)] = outer
    if all(tree.is_affine(arg) for atom in affine.atoms for arg in tree.operands(atom)):
        try:
            split = objective.split(goal, atoms)
            if split is not None:
                target = np.where(split.quadratic.weights > 0, split.quadratic.center, target)
                split = objective.split(goal, atoms, whole=False) if split.squared_norm else split
        except NotConvex:
            pass
    return _Goal(Smooth(affine._replace(atoms=smooth), atoms.expand), uses, target, split)


def compile_nonconvex(survey: Survey, wanted: str | None, cause: str | None) -> Compilation:
    """`wanted` is the form of a named method, and `cause` is why the model is not convex."""
    layout = Layout(survey.variables)
    atoms, width = Atoms(Expander(layout), {}, Memo()), layout.width
    smooth, uses, target, convex = _objective(survey, atoms)
    lowered: dict[int, Lowered] = {}
    shells: dict[int, dict[int, _Shell]] = {}
    nonlinear: list[Nonlinear] = []
    for k, constraint in enumerate(survey.constraints):
        found = (
            _lower(constraint, atoms)
            if tree.expression(constraint).size
            else Lowered([], lambda s: np.zeros(0))
        )
        if isinstance(found, Lowered):
            lowered[k] = found
        elif isinstance(found, _Shell):
            shells.setdefault(len(found.operand.offset) // len(found.inner), {})[k] = found
        else:
            nonlinear.append(Nonlinear(Smooth(found[0], atoms.expand), found[1], k, constraint.name))
    places = {k: (k, slice(None)) for k in lowered}  # whose dual value holds each constraint's, and where
    for group in shells.values():
        for members in [list(group)] if len(group) >= MANY_SHELLS else [[k] for k in group]:
            lowered[members[0]] = _batch([group[k] for k in members], width)
            edges = np.cumsum([0, *(len(group[k].inner) for k in members)]).tolist()
            places.update({k: (members[0], slice(a, b)) for k, a, b in zip(members, edges, edges[1:])})
    parts = [(k, part) for k in sorted(lowered) for part in lowered[k].parts]
    # A distance to sets that are not convex stays in the SIP form; any other objective looks for parts.
    is_distance = not np.isnan(target).any()
    label, homes = None, None
    if smooth is not None and width and (wanted == "block" or (wanted is None and not is_distance)):
        label, homes = _homes(layout, parts, uses)
    if (
        smooth is not None
        and is_distance
        and not np.isfinite(smooth.values(target) + smooth.pullback(target, np.ones(1))).all()
    ):
        target = np.full(width, math.nan)  # outside the objective's domain, it is no place to start
    merged = Merged(parts, width, atoms.memo, survey.name, homes)
    by_home: dict[int, list[Use]] = {}
    for k, use in enumerate(uses):
        by_home.setdefault(homes.get(-1 - k, 0) if homes else 0, []).append(use)
    blocks = [*merged.blocks, *(b for atoms in by_home.values() for b in objective.terms_of(atoms, width))]
    form = Nonconvex(
        blocks,
        merged.bounds,
        nonlinear,
        smooth,
        layout.start(target),
        _length(blocks),
        list(layout.spans.values()),
        domain=_domain([smooth, *(constraint.function for constraint in nonlinear)], width),
        least=-math.inf if smooth is None or uses else smooth.least(),
        has_start=any(tree.held(variable) is not None for variable in survey.variables),
        convex_objective=None if convex is None else (convex.quadratic, convex.terms),
        as_convex=functools.partial(Convex, rewrite=as_projection),
    )

    if label is not None:
        form = dataclasses.replace(form, parts=partition(form, layout, label))

    def duals(candidate: Candidate) -> Callable[[int], Array]:
        def dual(k: int) -> Array:
            if k not in places:
                return candidate.y[len(blocks) + [constraint.owner for constraint in nonlinear].index(k)]
            holder, span = places[k]
            shares = [share for (owner, _), share in zip(parts, merged.shares(candidate)) if owner == holder]
            return np.ravel(lowered[holder].dual(shares))[span]

        return dual

    notes = [f"not convex: {cause}"] * bool(cause)
    notes += list(dict.fromkeys(one.rewrite for one in lowered.values() if one.rewrite))
    notes += ["recognised spheres"] * bool(shells) + ["kept the nonlinear constraints as they are"] * bool(
        nonlinear
    )
    in_order = sorted(lowered.items())
    return Compilation(form, layout, duals, lambda: notes, restated=lambda x: merged.restated(x, in_order))


def _domain(functions: Sequence[object], width: int) -> Array | None:
    lower = np.full(width, -math.inf)
    for function in functions:
        for entries in function.nonnegative() if isinstance(function, Smooth) else ():
            lower[entries] = 0.0
    return lower if np.isfinite(lower).any() else None


def _homes(layout: Layout, parts: Sequence[Owned], uses: Sequence[Use]) -> tuple[Array, dict[int, int]]:
    """Each entry's part; and that of each constraint by position, and of use k at −1 − k."""
    used: dict[int, list[Array]] = {
        -1 - k: [support(use.operand.map(layout.width))] for k, use in enumerate(uses)
    }
    for owner, part in parts:
        if isinstance(part, Block) or maps.as_gather(part.map) is None:  # simple bounds tie nothing
            used.setdefault(owner, []).append(support(part.map))
    ties = {owner: np.concatenate(columns) for owner, columns in used.items()}
    label = labels(layout, list(ties.values()))
    return label, {owner: int(label[tie[0]]) for owner, tie in ties.items() if len(tie)}


def _length(blocks: Sequence[Block]) -> float:
    """The size of an entry of x that the sets' own data suggest."""
    lengths = []
    for block in blocks:
        piece = block.piece
        if isinstance(piece, Interval):
            sides = np.abs([piece.lower, piece.upper]) / np.maximum(block.map.row_norms, TINY)
            sides = sides[(sides > 0) & (sides < 1e11)]
            lengths += [float(np.median(sides))] if sides.size else []
        elif piece.extent:
            lengths.append(piece.extent / (float(np.linalg.norm(block.map.row_norms)) or 1.0))
    return float(np.median(lengths)) if lengths else 1.0
