"""CVXPY's constraints in our language, each with the way back from our multipliers to its dual value."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as OVER_REALS
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone

from nearpoint.core.cones import triangle_places
from nearpoint.core.data import Array
from nearpoint.cvxpy._atoms import kind_of, over_reals
from nearpoint.errors import ModelError
from nearpoint.model import operations, parts, tree
from nearpoint.model.constraints import Constraint
from nearpoint.model.leaves import Variable, wrap
from nearpoint.model.linear import broadcast
from nearpoint.sets import ExpCone, Finite, NormCone, PowerCone

if TYPE_CHECKING:
    from nearpoint.cvxpy._translation import Translation


class Stated(NamedTuple):
    """`dual` takes our constraints' dual values, and gives what CVXPY's saves. It is None if that saves nothing."""

    constraints: Sequence[Constraint]
    dual: Callable[..., Array] | None = np.asarray


def stated(translation: Translation, source: Any) -> Stated:
    """Our constraints for one of CVXPY's."""
    return _RULES.get(kind_of(source), _reduced)(translation, source)


def _comparison(translation: Translation, source: Any) -> Stated:
    kind = kind_of(source)
    if kind in ("Equality", "Inequality"):
        left, right = (broadcast(translation.expression(side), source.shape) for side in source.args)
    else:
        left, right = translation.expression(source.args[0]), wrap(0.0, "zero")
    if kind in ("Equality", "Zero"):
        return Stated([left == right])
    return Stated([left >= right if kind == "NonNeg" else left <= right])


def _second_order(translation: Translation, source: Any) -> Stated:
    bounds, points = map(translation.expression, source.args)
    points = (points.T if source.axis == 0 else points).reshape(bounds.size, -1)
    entries = parts.parts(points) if tree.is_complex(points) else [points]
    cone = operations.hstack([*entries, bounds.reshape(-1, 1)]).within(NormCone(), axis=1)
    # Ours is the outward normal with the bound last; CVXPY's points inward and has it first.
    return Stated([cone], None if tree.is_complex(points) else lambda normal: -np.roll(normal, 1, axis=1))


def _triangle(translation: Translation, source: Any) -> Stated:
    """A semidefinite cone as Clarabel lists it."""
    places = triangle_places(math.isqrt(2 * source.size))
    matrix = translation.expression(source.args[0])[places] * np.where(np.eye(len(places)), 1.0, 0.5**0.5)
    return Stated([matrix >> 0], None)


def _triples(translation: Translation, source: Any) -> Any:
    return operations.vstack([translation.expression(arg).flatten("F") for arg in source.args])


def _exponential(translation: Translation, source: Any) -> Stated:
    return Stated([_triples(translation, source).within(ExpCone(), axis=0)], lambda normal: -normal.T)


def _power(translation: Translation, source: Any) -> Stated:
    translation.reads_values |= bool(source.alpha.parameters())
    triples, alphas = _triples(translation, source), np.ravel(source.alpha.value, "F")
    groups = [np.flatnonzero(alphas == alpha) for alpha in np.unique(alphas)]
    back = np.argsort(np.concatenate([[], *groups]))
    cones = [triples[:, group].within(PowerCone(alphas[group[0]]), axis=0) for group in groups]
    return Stated(cones, lambda *normals: -np.hstack([np.zeros((3, 0)), *normals])[:, back])


def _weighted_mean(translation: Translation, source: Any) -> Stated:
    """The reduced cones hold copies of the entries, and the equations for those give the dual value."""
    translation.reads_values |= bool(source.alpha.parameters())
    args = [translation.expression(arg) for arg in source.args]
    copies = [Variable(arg.shape, name=f"copy of {arg}") for arg in args]
    cones = _reduced(translation, source.copy([translation.proxy(copy) for copy in copies])).constraints

    def dual(weights: Array, mean: Array, *others: Array) -> Array:
        return np.vstack([np.reshape(weights.T if source.axis else weights, (-1, mean.size)), mean.ravel()])

    return Stated([*(copy == arg for copy, arg in zip(copies, args)), *cones], dual)


def _finite(translation: Translation, source: Any) -> Stated:
    translation.has_choices, (entries, values) = True, map(translation.expression, source.args)
    return Stated(
        [
            entries.within(
                Finite(values.flatten() if tree.has_parameters(values) else tree.data(values).ravel())
            )
        ],
        None,
    )


def _reduced(translation: Translation, source: Any) -> Stated:
    """Any other cone, by CVXPY's own reduction to those above."""
    kind, reductions = type(source), {**ApproxCone2Cone.CANON_METHODS, **ExactCone2Cone.CANON_METHODS}
    if kind in OVER_REALS and any(arg.is_complex() for arg in source.args):
        simpler = over_reals(translation, source, *map(translation.expression, source.args))
    elif kind in reductions:
        main, others = reductions[kind](source, source.args)
        simpler = [main, *others]
    else:
        raise ModelError(
            f"nearpoint cannot state CVXPY's {kind.__name__} constraint, which has no convex conic form; "
            "use one of CVXPY's own solvers"
        )
    return Stated(
        [constraint for part in simpler for constraint in stated(translation, part).constraints], None
    )


_RULES: dict[str, Callable[[Translation, Any], Stated]] = {
    **dict.fromkeys(("Equality", "Inequality", "Zero", "NonPos", "NonNeg"), _comparison),
    **dict.fromkeys(("PowCone3D", "PowCone3DApprox"), _power),
    "PSD": lambda translation, source: Stated([translation.expression(source.args[0]) >> 0]),
    "SvecPSD": _triangle,
    "SOC": _second_order,
    "ExpCone": _exponential,
    "FiniteSet": _finite,
    "PowConeND": _weighted_mean,
}
