"""`Prox`, the one protocol of a compiled problem's sets and objective terms, on flat vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder, ConicForm
from nearpoint.core.data import EPS, TINY, Array, Shape, SparseArray, filled, last_norms, norm
from nearpoint.core.traits import Traits
from nearpoint.functions.minorants import Cut, minorant, secant
from nearpoint.sets import Set
from nearpoint.sets.interface import Cuts, Derivative, LowRank, Violation, hooks, oracle

JOINT_ENTRY, SLICE = 10, 20  # of a prox that is not taken entry by entry: for each entry, and each slice
ITERATING = 50_000  # the calls that a prox makes to solve an equation, however small it is
SPECTRAL_ENTRY, SPECTRAL_SPEED = 80, 10  # an eigendecomposition of order n costs n² (80 + n / 10)
# A prox moves a multiplier in inverse proportion to its step. The step grows until the move is this share of
# the multiplier, but by no more than the second factor, since it magnifies the rounding too.
UNMOVED, LONGEST = 1e-11, 1e5
# Of a cone's multiplier: the rounding of a prox in a smaller entry must not spread to the rest.
NEGLIGIBLE = 1e-4
SHARP_CUT = 1e4  # a minorant's error bounds the square of the point's, so it must be this much smaller

Errors = Callable[[], Array] | None


class Lifted(NamedTuple):
    """The least cost @ extra + ½ curvature @ extra² with lower ≤ on_operand @ point + auxiliary @ extra ≤ upper."""

    on_operand: SparseArray
    auxiliary: SparseArray
    lower: Array
    upper: Array
    cost: Array
    least: Array = -math.inf  # of each extra variable
    curvature: Array = 0.0


class Gap(NamedTuple):
    """The Fenchel–Young gap h(u) + h*(y) − ⟨y, u⟩, at a multiplier y for which h* is finite.

    A set's h(u) counts as 0, so its gap is negative only where u is outside.
    """

    y: Array
    gap: float
    terms: float = 0.0  # Σ|terms| of the gap, beyond those of ⟨y, u⟩
    value: float = 0.0  # h(u)
    envelope: Array | None = None  # the sizes that y's entries are accurate to, if more than their own
    cut: Cut | None = None


class SumOfLengths(NamedTuple):
    """Σ ‖uₖ‖₂ over consecutive runs of the vector, as a term with this weight, or as a set with this radius."""

    run: int
    weight: float = 1.0
    radius: float = math.inf


class Prox:
    """A function h, or a set as its indicator, applied to a vector plus `offset`.

    `inside` adds the offset, and the members named `unshifted_…` take a point that already has it.
    """

    size: int
    label: str
    latex: str | None = None  # the label as mathematics
    is_set = True
    traits = Traits()
    has_conic_form = False
    # For a set that was recognised in g ≤ 0: the value and a subgradient of g, at a vector plus `offset`.
    level: Callable[[Array], tuple[float, Array]] | None = None
    offset: Array | None = None
    extent = 0.0  # the size of its own data, which scales rounding errors
    unshifted_extent = 0.0  # the same without the offset
    radius = math.inf  # the size of a bounded set
    by_entry = False  # it acts on each entry alone, so each may have a step of its own
    # It holds this many matrices, each of which takes a semidefinite cone of this order.
    cone_count, cone_order = 0, 0
    iterations = 0.0  # what its prox spends on equations of its own
    slices = 1  # that have a prox of their own

    @property
    def sum_of_lengths(self) -> SumOfLengths | None:
        """If it is an ℓ₁ or a group norm, or the ball of one."""
        return None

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
        self.unshifted_extent = self.extent
        if offset is not None and offset.any():
            self.offset, self.extent = offset, self.extent + norm(offset)

    def inside(self, point: Array) -> Array:
        return point if self.offset is None else point + self.offset

    def outside(self, inside: Array, image: Array) -> tuple[Array, Array]:
        return image if self.offset is None else image - self.offset, inside - image

    def split(self, point: Array, step: float) -> tuple[Array, Array]:
        """point = z + excess, where z is the prox; excess / step is a normal or subgradient at z."""
        inside = self.inside(point)
        return self.outside(inside, self.unshifted_prox(inside, step))

    def linearize(self, point: Array, step: float) -> tuple[Array, Array, Derivative]:
        """`split`, and the derivative of the prox."""
        inside = self.inside(point)
        image, derivative = self.unshifted_linearize(inside, step)
        return *self.outside(inside, image), derivative

    def value(self, point: Array) -> float:
        """h at a point; 0 for a set, whose points are taken on trust."""
        return 0.0

    def cut(self, point: Array) -> tuple[float, Array]:
        """The value and a subgradient of the function behind a term, or behind a level set of one inequality."""
        raise NotImplementedError

    def cuts_at(self, point: Array, known: Cuts | None = None) -> Cuts:
        """For a set that has an oracle: its rows, on a vector plus `offset`. Given the `known` rows, it is pressed."""
        raise NotImplementedError

    def violation(
        self, point: Array, y: Array, terms: Array, lengths: Array, slack: Array, errors: Errors = None
    ) -> Violation | None:
        """How far the point is outside the set, or outside a term's domain. None if it cannot be.

        For each entry: `terms` is Σ|terms| of the point, `lengths` the length of its row of the map, and `slack` the
        least size that it counts as having. `errors()` is the most that the checker would excuse in it.
        """
        raise NotImplementedError

    def normal(
        self, point: Array, y: Array, step: float, allowed: Array, cut: Cut | None
    ) -> tuple[Array, float]:
        """An exact normal or subgradient near y, and how far from the point it is one: the complementarity error.

        `allowed` is the violation that each inequality of `violation` may have.
        """
        if not self.traits.has_prox:
            found = self.gap(point, y, step, cut)
            shortfall = found.gap + (
                found.cut.weight * self.cut(point)[0] if found.cut and self.is_set else 0.0
            )
            multiplier_norm = norm(found.envelope) or math.inf
            return found.y, (SHARP_CUT * abs(shortfall) + abs(found.gap) * self.is_set) / multiplier_norm
        normal = self.unshifted_shrinkage(step * y + self.inside(point), step) / step
        return normal, step * norm(normal - y)

    def gap(self, point: Array, y: Array, step: float, cut: Cut | None = None) -> Gap:
        """By default through a prox, whose z and y satisfy h*(y) = ⟨y, z⟩ − h(z); or else through a minorant."""
        if not self.traits.has_prox:
            value, below = self.value(point), minorant(self.cut, point, y, cut, self.is_set)
            return Gap(below.y, value - below.height, abs(below.height), value, below.terms, below.cut)
        inside, stretch = self.inside(point), 1.0
        normal = self.unshifted_shrinkage(inside + step * y, step) / step
        if (moved := norm(normal - y)) > UNMOVED * norm(y) > 0:
            stretch = min(moved / (UNMOVED * norm(y)), LONGEST)
        far = inside + stretch * step * y
        z = self.unshifted_prox(far, stretch * step)
        normal = normal if stretch == 1 else self.unshifted_shrinkage(far, stretch * step) / (stretch * step)
        value, there = self.value(point), self.value(self.outside(z, z)[0])
        lost = (
            2 * EPS * (stretch - 1) * step * float(y @ y)
        )  # a long step's rounding is an error, not an excuse
        gap = value - there - float(normal @ (inside - z)) + lost
        return Gap(normal, gap, abs(there), value, np.full(self.size, norm(normal)))

    def exact_gap(self, point: Array, y: Array, step: float) -> Gap:
        """`gap` with a y that holds however far away the point may be, as a Farkas certificate needs."""
        return self.gap(point, y, step)

    def dual_radius(self, point: Array, y: Array, envelope: Array, budget: float, accuracy: float) -> Array:
        """For each entry, about the change of y that adds `budget` to the gap. It only guides a search.

        Any y may change by the share `accuracy` of its `envelope`. A change δ costs δ times the way
        that the point may still move.
        """
        least = envelope * min(budget / (float(envelope @ np.abs(self.inside(point))) or TINY), accuracy)
        return np.maximum(least, budget / (2 * self.radius * self.slices**0.5))

    def curvature(self, point: Array, rise: float) -> Callable[[Array], Array] | None:
        """For a term that has no conjugate: products with its Hessian, over steps that add `rise` to the value."""
        return None if self.is_set or self.traits.has_prox else secant(self.cut, point, rise)

    def is_at_zero(self, point: Array, terms: Array, precision: float) -> bool:
        """Whether h is never negative, and is 0 but for this relative error in the point's terms."""
        return True

    @property
    def is_quadratic(self) -> bool:
        """Whether a QP can state it, by parts."""
        return self.traits.polyhedral

    def lifted(self, by_parts: bool = False) -> Lifted:
        """A polyhedral piece as linear inequalities, or if `by_parts` and it can be, as equations."""
        rows = (by_parts and self._by_parts()) or self._lifted()
        shift = 0.0 if self.offset is None else rows.on_operand @ self.offset
        return rows._replace(lower=rows.lower - shift, upper=rows.upper - shift)

    def conic_form(self) -> ConicForm:
        """h as a conic problem in the point, then auxiliary variables. Ask `has_conic_form` first.

        With the cones' multipliers z, the first `size` entries of quadratic @ v + linear + matrixᵀ z are
        the piece's own multiplier.
        """
        cones = Builder()
        self._state(cones, self.inside(cones.variables(self.size)))
        return cones.form()

    def unshifted_prox(self, point: Array, step: float) -> Array:
        raise NotImplementedError

    def unshifted_shrinkage(self, point: Array, step: float) -> Array:
        return point - self.unshifted_prox(point, step)

    def unshifted_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        raise NotImplementedError

    def _lifted(self) -> Lifted:
        raise NotImplementedError

    def _by_parts(self) -> Lifted | None:
        return None

    def _state(self, cones: Builder, point: AffineArray) -> None:
        raise NotImplementedError


class Interval(Prox):
    """lower ≤ u ≤ upper, entry by entry. Under a map these are the rows of a polyhedron."""

    traits, has_conic_form, by_entry = Traits(polyhedral=True), True, True

    def __init__(self, lower: Array, upper: Array, label: str = "rows") -> None:
        self.lower, self.upper, self.size, self.label = lower, upper, len(lower), label

    def clip(self, point: Array) -> Array:
        image = np.maximum(point, self.lower)
        return np.minimum(image, self.upper, out=image)

    def unshifted_prox(self, point: Array, step: float) -> Array:
        return self.clip(point)

    def unshifted_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        return self.clip(point), LowRank(((self.lower < point) & (point < self.upper)).astype(float))

    def violation(
        self, point: Array, y: Array, terms: Array, lengths: Array, slack: Array, errors: Errors = None
    ) -> Violation:
        nearest = self.clip(point)
        side = np.where(point - self.lower < self.upper - point, self.lower, self.upper)
        price = np.maximum(y * (point - nearest), 0.0)
        return Violation(
            np.abs(point - nearest), np.abs(side), terms + np.abs(nearest), lengths, np.abs(y), price
        )

    def normal(
        self, point: Array, y: Array, step: float, allowed: Array, cut: Cut | None
    ) -> tuple[Array, float]:
        """A row keeps its multiplier if it is active, or violated on that side."""
        slack = np.where(y > 0, self.upper - point, point - self.lower)
        return np.where(slack <= allowed, y, 0.0), 0.0

    def gap(self, point: Array, y: Array, step: float, cut: Cut | None = None) -> Gap:
        slack = np.where(y > 0, self.upper, self.lower) - point
        is_open = np.isinf(slack)
        y, slack[is_open] = np.where(is_open, 0.0, y), 0.0
        return Gap(y, float(y @ slack))

    def dual_radius(self, point: Array, y: Array, envelope: Array, budget: float, accuracy: float) -> Array:
        """A multiplier changes for free while it keeps its sign."""
        return np.where(self.lower == self.upper, math.inf, np.abs(y))

    def _lifted(self) -> Lifted:
        identity = sp.eye_array(self.size, format="csr")
        return Lifted(identity, sp.csr_array((self.size, 0)), self.lower, self.upper, np.zeros(0))

    def _state(self, cones: Builder, point: AffineArray) -> None:
        cones.between(self.lower, point, self.upper)


class Member(Prox):
    """Each of `count` consecutive arrays of one shape lies in a set."""

    def __init__(self, set: Set, count: int, shape: Shape, offset: Array | None = None) -> None:
        self.set, self.batch, self.size = set, (count, *shape), count * math.prod(shape)
        self.slices = count
        self.label = repr(set) if count == 1 else f"{count} × {set!r}"
        self.hooks = set_hooks = hooks(set)
        self.traits, self.has_conic_form = set_hooks.traits, set_hooks.has_conic_form
        self.extent, self.radius = set_hooks.extent * count**0.5, set_hooks.radius or math.inf
        self.cone_order = set_hooks.cone_order(shape)
        self.cone_count = count * bool(self.cone_order)
        self.shift_by(offset)

    @property
    def sum_of_lengths(self) -> SumOfLengths | None:
        is_ball = self.traits.norm == 1 and not (self.traits.cone or self.hooks.extent) and self.slices == 1
        return SumOfLengths(1, radius=self.radius) if is_ball and self.radius < math.inf else None

    def unshifted_prox(self, point: Array, step: float) -> Array:
        return self.hooks.project(point.reshape(self.batch)).reshape(-1)

    def unshifted_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        image, derivative = self.hooks.linearize(point.reshape(self.batch))
        return image.reshape(-1), derivative

    def unshifted_shrinkage(self, point: Array, step: float) -> Array:
        image = self.unshifted_prox(point, step)
        return np.subtract(point, image, out=image if self.sum_of_lengths else None)  # which is a new array

    def cuts_at(self, point: Array, known: Cuts | None = None) -> Cuts:
        width, each = self.size // self.slices, []
        for k, one in enumerate(self.inside(point).reshape(self.batch)):
            own = known
            if known is not None and self.slices > 1:
                part = known.matrix[:, k * width : (k + 1) * width]
                own = Cuts(part, known.sides).only(np.diff(part.indptr) > 0)
            each.append(oracle(self.set).cuts(one, own))
        if len(each) == 1:
            return each[0]
        matrices, sides = zip(*each)
        return Cuts(sp.csr_array(sp.block_diag(matrices, format="csr")), np.concatenate(sides))

    def violation(
        self, point: Array, y: Array, terms: Array, lengths: Array, slack: Array, errors: Errors = None
    ) -> Violation:
        return self.hooks.violation(
            *(a.reshape(self.batch) for a in (self.inside(point), y, terms, lengths, slack))
        )

    def gap(self, point: Array, y: Array, step: float, cut: Cut | None = None) -> Gap:
        """σ(y) − ⟨y, u⟩, for the support function σ."""
        if not y.any():
            return Gap(y, 0.0)
        inside, normals = self.inside(point).reshape(self.batch), y.reshape(self.batch)
        if self.hooks.has_automorphisms:
            # An entry of y that is tiny beside the others need only be accurate beside what it adds to ⟨y, u⟩.
            axes, sizes = tuple(range(1, len(self.batch))), np.abs(normals)
            work = (sizes * np.abs(inside)).sum(axis=axes, keepdims=True)
            return self._on_polar(
                point,
                normals,
                NEGLIGIBLE * np.fmin(work / np.abs(inside), sizes.max(axis=axes, keepdims=True)),
            )
        if (found := self.hooks.support_function(normals)) is None:
            return super().gap(point, y, step)
        y, sizes = found[0].ravel(), last_norms(found[0].reshape(self.slices, -1))
        gap, terms = float(found[1].sum() - y @ inside.ravel()), float(np.abs(found[1]).sum())
        return Gap(
            y,
            gap,
            terms,
            0.0,
            filled(self.size, sizes[0]) if self.slices == 1 else np.repeat(sizes, self.size // self.slices),
        )

    def exact_gap(self, point: Array, y: Array, step: float) -> Gap:
        return (
            self._on_polar(point, y.reshape(self.batch), 0.0)
            if self.hooks.has_automorphisms
            else self.gap(point, y, step)
        )

    def _on_polar(self, point: Array, normals: Array, slack: Array) -> Gap:
        normals = self.hooks.on_polar(normals, slack)
        scaling = self.hooks.automorphism(-normals, slack)
        assert scaling is not None
        envelope = 1 / scaling.factors if scaling.shear is None else np.abs(normals) + slack
        inside = self.inside(point).reshape(self.batch)
        return Gap(
            normals.ravel(),
            -float(np.vdot(normals, inside - self.hooks.apex(inside))),
            0.0,
            0.0,
            envelope.ravel(),
        )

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
