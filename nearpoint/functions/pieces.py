"""Pieces: the sets and objective terms of a compiled problem, on flat vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.cones import AffineArray, Builder, ConicForm
from nearpoint.data import Array, Shape, SparseArray, norm
from nearpoint.functions.base import Function
from nearpoint.sets import PSD, Set
from nearpoint.sets.interface import Derivative, HermitianPSD, LowRank, hooks

JOINT_ENTRY, SLICE = 10, 20  # of a prox that is not taken entry by entry: for each entry, and each slice
ITERATING = 50_000  # the calls that a prox makes to solve an equation, however small it is
SPECTRAL_ENTRY, SPECTRAL_SPEED = 80, 10  # an eigendecomposition of order n costs n² (80 + n / 10)


class Lifted(NamedTuple):
    """The least cost @ extra + ½ curvature @ extra² with lower ≤ own @ point + auxiliary @ extra ≤ upper."""

    own: SparseArray
    auxiliary: SparseArray
    lower: Array
    upper: Array
    cost: Array
    least: Array = -math.inf  # of each extra variable
    curvature: Array = 0.0


class Piece:
    """A closed set or a convex function h, applied to a vector plus `offset`.

    `inside` adds the offset, and the members named `own_…` take a point that already has it.
    """

    size: int
    label: str
    latex: str | None = None  # the label as mathematics
    is_set = True
    convex = True
    polyhedral = False
    has_conic_form = False
    has_prox = True
    # For a set that was recognised in g ≤ 0: the value and a subgradient of g, at a vector plus `offset`.
    level: Callable[[Array], tuple[float, Array]] | None = None
    offset: Array | None = None
    extent = 0.0  # the size of its own data, which scales rounding errors
    own_extent = 0.0  # the same without the offset
    radius = math.inf  # the size of a bounded set
    by_entry = False  # it acts on each entry alone, so each may have a step of its own
    # It holds this many matrices, each of which takes a semidefinite cone of this order.
    cone_count, cone_order = 0, 0
    iterations = 0.0  # what its prox spends on equations of its own
    slices = 1  # that have a prox of their own

    @property
    def cone_block(self) -> int:
        """The side of the dense block that each of those cones brings to an interior-point method."""
        return self.cone_order * (self.cone_order + 1) // 2

    @property
    def cost(self) -> float:
        """Of one prox, in multiplications of a sparse product."""
        spectra = self.cone_count * self.cone_order**2 * (SPECTRAL_ENTRY + self.cone_order / SPECTRAL_SPEED)
        plain = self.size if self.by_entry else JOINT_ENTRY * self.size + SLICE * self.slices
        return spectra + plain + self.iterations

    def shift_by(self, offset: Array | None) -> None:
        self.own_extent = self.extent
        if offset is not None and offset.any():
            self.offset, self.extent = offset, self.extent + norm(offset)

    def inside(self, point: Array) -> Array:
        return point if self.offset is None else point + self.offset

    def outside(self, inside: Array, image: Array) -> tuple[Array, Array]:
        return image if self.offset is None else image - self.offset, inside - image

    def split(self, point: Array, step: float) -> tuple[Array, Array]:
        """point = z + excess, where z is the prox; excess / step is a normal or subgradient at z."""
        inside = self.inside(point)
        return self.outside(inside, self.own_prox(inside, step))

    def linearize(self, point: Array, step: float) -> tuple[Array, Array, Derivative]:
        """`split`, and the derivative of the prox."""
        inside = self.inside(point)
        image, derivative = self.own_linearize(inside, step)
        return *self.outside(inside, image), derivative

    def value(self, point: Array) -> float:
        """h at a point; 0 for a set, whose points are taken on trust."""
        return 0.0

    @property
    def is_quadratic(self) -> bool:
        """Whether a QP can state it, by parts."""
        return self.polyhedral

    def lifted(self, by_parts: bool = False) -> Lifted:
        """A polyhedral piece as linear inequalities, or if `by_parts` and it can be, as equations."""
        rows = (by_parts and self._by_parts()) or self._lifted()
        shift = 0.0 if self.offset is None else rows.own @ self.offset
        return rows._replace(lower=rows.lower - shift, upper=rows.upper - shift)

    def conic_form(self) -> ConicForm:
        """h as a conic problem in the point, then auxiliary variables. Ask `has_conic_form` first.

        With the cones' multipliers z, the first `size` entries of quadratic @ v + linear + matrixᵀ z are
        the piece's own multiplier.
        """
        cones = Builder()
        self._state(cones, self.inside(cones.variables(self.size)))
        return cones.form()

    def own_prox(self, point: Array, step: float) -> Array:
        raise NotImplementedError

    def own_shrinkage(self, point: Array, step: float) -> Array:
        return point - self.own_prox(point, step)

    def own_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        raise NotImplementedError

    def _lifted(self) -> Lifted:
        raise NotImplementedError

    def _by_parts(self) -> Lifted | None:
        return None

    def _state(self, cones: Builder, point: AffineArray) -> None:
        raise NotImplementedError


class Interval(Piece):
    """lower ≤ u ≤ upper, entry by entry. Under a map these are the rows of a polyhedron."""

    polyhedral = has_conic_form = by_entry = True

    def __init__(self, lower: Array, upper: Array, label: str = "rows") -> None:
        self.lower, self.upper, self.size, self.label = lower, upper, len(lower), label

    def clip(self, point: Array) -> Array:
        image = np.maximum(point, self.lower)
        return np.minimum(image, self.upper, out=image)

    def own_prox(self, point: Array, step: float) -> Array:
        return self.clip(point)

    def own_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        return self.clip(point), LowRank(((self.lower < point) & (point < self.upper)).astype(float))

    def _lifted(self) -> Lifted:
        own = sp.eye_array(self.size, format="csr")
        return Lifted(own, sp.csr_array((self.size, 0)), self.lower, self.upper, np.zeros(0))

    def _state(self, cones: Builder, point: AffineArray) -> None:
        cones.between(self.lower, point, self.upper)


class Member(Piece):
    """Each of `count` consecutive arrays of one shape lies in a set."""

    def __init__(self, set: Set, count: int, shape: Shape, offset: Array | None = None) -> None:
        self.set, self.batch, self.size = set, (count, *shape), count * math.prod(shape)
        self.slices = count
        self.convex, self.label = set.convex, repr(set) if count == 1 else f"{count} × {set!r}"
        self.hooks = own = hooks(set)
        self.polyhedral, self.has_conic_form = own.has_rows, own.has_conic_form
        self.extent, self.radius = own.extent * count**0.5, own.radius or math.inf
        if own.of_matrices and not self.polyhedral and len(shape) == 2:
            self.cone_count, self.cone_order = count, shape[0] if isinstance(set, PSD) else sum(shape)
        elif isinstance(set, HermitianPSD):
            self.cone_count, self.cone_order = count, 2 * shape[1]
        self.shift_by(offset)

    def own_prox(self, point: Array, step: float) -> Array:
        return self.hooks.project(point.reshape(self.batch)).reshape(-1)

    def own_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        image, derivative = self.hooks.linearize(point.reshape(self.batch))
        return image.reshape(-1), derivative

    def _lifted(self) -> Lifted:
        count, width = self.batch[0], math.prod(self.batch[1:])
        parts = self.hooks.rows(self.batch[1:]) or []
        total = max([width, *(part.map.shape[1] for part in parts)])
        padded = [part.map.sparse @ sp.eye_array(part.map.shape[1], total) for part in parts]
        matrix, copies = sp.vstack([sp.csr_array((0, total)), *padded], format="csr"), sp.eye_array(count)
        return Lifted(
            sp.kron(copies, matrix[:, :width], format="csr"),
            sp.kron(copies, matrix[:, width:], format="csr"),
            np.tile(np.concatenate([[], *(part.lower for part in parts)]), count),
            np.tile(np.concatenate([[], *(part.upper for part in parts)]), count),
            np.zeros(count * (total - width)),
        )

    def _state(self, cones: Builder, point: AffineArray) -> None:
        self.hooks.conic_form(cones, point.reshape(*self.batch))


class Term(Piece):
    """Σₖ weightsₖ · f(uₖ), where the uₖ are consecutive runs of the vector."""

    is_set = False

    def __init__(self, function: Function, weights: Array, run: int, offset: Array | None = None) -> None:
        self.function, self.weights, self.run, self.size = function, weights, run, len(weights) * run
        self.polyhedral, self.has_prox = bool(function.facets), function.has_prox
        self.has_conic_form, self.by_entry = function.has_conic_form, run == 1 and function.has_prox
        self.slices, self.cone_count, self.cone_order = len(weights), len(weights), function.cone_order(run)
        self.iterations = function.prox_cost * self.size + ITERATING * bool(function.prox_cost)
        name, formula = function.labels()
        self.label = name if len(weights) == 1 else f"{len(weights)} × {name}"
        self.latex = formula if len(weights) == 1 or not formula else rf"{len(weights)} \times {formula}"
        self.shift_by(offset)

    @property
    def is_quadratic(self) -> bool:
        return self.polyhedral or self.function.rounded is not None

    def rows(self, point: Array) -> Array:
        return point.reshape(-1, self.run)

    def value(self, point: Array) -> float:
        return float(self.weights @ self.function.values(self.rows(self.inside(point))))

    def magnitude(self, point: Array) -> float:
        """The size of the terms behind the value, where those can cancel; else 0."""
        sizes = self.function.magnitudes(self.rows(self.inside(point)))
        return 0.0 if sizes is None else float(self.weights @ np.nan_to_num(sizes, posinf=0.0))

    def domain(self) -> Piece | None:
        """The closure of the set on which it is finite, unless that is everything."""
        offset = self.inside(np.zeros(self.size))
        if self.function.definite:
            return Member(PSD(), len(self.weights), 2 * (math.isqrt(self.run),), offset)
        if (limits := self.function.limits(self.run)) is None:
            return None
        lower, upper = ((side - self.rows(offset)).ravel() for side in limits)
        return Interval(lower, upper)

    def gradient(self, point: Array) -> Array:
        """A subgradient."""
        return (self.weights[:, None] * self.function.gradients(self.rows(self.inside(point)))).ravel()

    def own_prox(self, point: Array, step: float) -> Array:
        return self.function.prox(self.rows(point), step * self.weights).ravel()

    def own_shrinkage(self, point: Array, step: float) -> Array:
        return self.function.shrinkage(self.rows(point), step * self.weights).ravel()

    def own_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        image, derivative = self.function.linearize(self.rows(point), step * self.weights)
        return image.ravel(), derivative

    def _lifted(self) -> Lifted:
        signs, eye = self.function.facets, sp.eye_array(self.size)
        share = self.run if self.function.shared_bound else 1
        bounds = sp.kron(sp.eye_array(self.size // share), np.ones((share, 1)))
        own = sp.vstack([sign * eye for sign in signs], format="csr")
        own.eliminate_zeros()
        return Lifted(
            own,
            sp.vstack([-bounds] * len(signs), format="csr"),
            np.full(own.shape[0], -np.inf),
            np.zeros(own.shape[0]),
            np.repeat(self.weights, self.run // share),
        )

    def _by_parts(self) -> Lifted | None:
        """u is its positive part less its negative part, and each has its price. A rounded kink adds a third."""
        eye, nothing = sp.eye_array(self.size, format="csr"), np.zeros(self.size)
        if self.function.shared_bound:
            return None
        slopes, bend = self.function.rounded or (self.function.facets, 0.0)
        weights, parts = np.repeat(self.weights, self.run), 3 if bend else 2
        auxiliary = sp.hstack([-eye, eye, -eye][:parts], format="csr")
        prices = np.outer([max(slopes), -min(slopes), 0.0][:parts], weights).ravel()
        least, curvature = (
            np.repeat([0.0, 0.0, -np.inf][:parts], self.size),
            np.outer([0.0, 0.0, bend][:parts], weights),
        )
        return Lifted(eye, auxiliary, nothing, nothing, prices, least, curvature.ravel())

    def _state(self, cones: Builder, point: AffineArray) -> None:
        self.function.minimise(cones, self.rows(point), self.weights)
