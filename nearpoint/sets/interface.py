"""What the rest of the package may know of sets. Users see only the names in `nearpoint.sets`.

A set's hooks are private, so that they stay out of the manual and out of the way of users' subclasses.
`hooks(region)` hands them out, and `Set` says what each of them does.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from nearpoint import sets
from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import Array, Shape
from nearpoint.core.traits import Traits
from nearpoint.maps import LinearMap
from nearpoint.sets._base import Cell, Choices, Local, Rows, Set, Violation
from nearpoint.sets._common import block_rows, symmetric_part
from nearpoint.sets._derivative import Derivative, Implicit, LowRank, Projected, by_differences
from nearpoint.sets._discrete import Union
from nearpoint.sets._ellipsoid import Ellipsoid
from nearpoint.sets._knapsack import knapsack, project_simplex
from nearpoint.sets._norms import bound_norms, dual_order, linearize_ball, norms, parse_order, project_ball
from nearpoint.sets._psd import HermitianPSD
from nearpoint.sets._rotated import RotatedCone, turned
from nearpoint.sets._scaling import Automorphism
from nearpoint.sets._separated import Cuts, Separated
from nearpoint.sets._spectral import bound_singular_values, spectral_map
from nearpoint.sets._spheres import Shells

__all__ = [
    "SAVED",
    "Automorphism",
    "Cell",
    "Choices",
    "Cuts",
    "Derivative",
    "HermitianPSD",
    "Hooks",
    "Implicit",
    "Local",
    "LowRank",
    "Projected",
    "Quadric",
    "RotatedCone",
    "Rows",
    "Shells",
    "Violation",
    "block_rows",
    "bound_norms",
    "bound_singular_values",
    "by_differences",
    "dual_order",
    "hooks",
    "knapsack",
    "linearize_ball",
    "members",
    "norms",
    "oracle",
    "over_complex",
    "parse_order",
    "project_ball",
    "project_simplex",
    "quadric",
    "saved_name",
    "sparse_arguments",
    "spectral_map",
    "symmetric_part",
    "turned",
    "with_arguments",
]


# A built-in set's name in files is its public one in snake case, so it never changes either.
SAVED: dict[str, type[Set]] = {
    re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower(): getattr(sets, name)
    for name in sets.__all__
    if name not in ("Set", "FromProjection", "FromSeparation")
}


class Hooks(NamedTuple):
    """Each field is the set's attribute of that name, with an underscore before it."""

    bound: Callable[[], Set]
    accept: Callable[[Shape], None]
    project: Callable[[Array], Array]
    distance: Callable[[Array], float]
    linearize: Callable[[Array], tuple[Array, Derivative]]
    in_argument: Callable[[str, Array, Projected], LinearMap]
    local: Callable[[Array], Local]
    hull: Callable[[Shape], Set | None]
    cell: Callable[[Array], Cell | None]
    choices: Callable[[Shape], Choices | None]
    support_function: Callable[[Array], tuple[Array, Array] | None]
    automorphism: Callable[[Array, Array], Automorphism | None]
    on_polar: Callable[[Array, Array], Array]
    apex: Callable[[Array], Array]
    violation: Callable[[Array, Array, Array, Array, Array], Violation]
    rows: Callable[[Shape], list[Rows] | None]
    conic_form: Callable[[Builder, AffineArray], None]
    cone_order: Callable[[Shape], int]
    cvxpy_form: Callable[[Any], list[Any] | None]
    has_automorphisms: bool
    has_conic_form: bool
    extent: float
    radius: float
    traits: Traits
    row_arguments: Sequence[tuple[str | None, str | None, str | None]]
    arguments: Mapping[str, Any]
    labels: tuple[Any, ...]
    deferred: bool


_READ = operator.attrgetter(*(f"_{name}" for name in Hooks._fields))


def hooks(region: Set) -> Hooks:
    return Hooks._make(_READ(region))


def with_arguments(region: Set, values: Mapping[str, Array]) -> Set:
    """The set for these values of the arguments that are expressions."""
    return type(region)(**{**region._arguments, **values}) if values else region


def over_complex(region: Set) -> Set:
    """The set of complex points, each with its two parts along a first axis; or a `ModelError`."""
    return region._over_complex()


def saved_name(region: Set) -> str | None:
    """Its name in files. A user's class has none, even if it inherits from one of ours."""
    return next((name for name, kind in SAVED.items() if kind is type(region)), None)


def sparse_arguments(kind: type[Set]) -> Collection[str]:
    """The arguments that the constructor does not make dense."""
    return kind._sparse_arguments


def members(region: Set) -> Sequence[Set]:
    """The sets of a union, and none for any other set."""
    return region._members if isinstance(region, Union) else ()


class Oracle(NamedTuple):
    """Of a set with the trait `has_oracle`, as `Separated` describes them."""

    cuts: Callable[[Array, Cuts | None], Cuts]
    known_rows: Callable[[Shape], list[Rows]]


def oracle(region: Set) -> Oracle:
    assert isinstance(region, Separated)
    return Oracle(region._cuts, region._known_rows)


class Quadric(NamedTuple):
    """An ellipsoid's inequality, and the steps of its projection, as `Ellipsoid` describes them."""

    quadratic: Callable[[Array], tuple[float, Array]]
    secular: Callable[..., tuple[Array, Array]]
    pulled_in: Callable[[Array, float], Array]
    depth: float


def quadric(region: Ellipsoid) -> Quadric:
    return Quadric(region._quadratic, region._secular, region._pulled_in, region._depth)
