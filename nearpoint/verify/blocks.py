"""What the blocks of a program add to a certificate. Each piece measures itself; these are the sums.

Sums add up, so the blocks of a network are measured where they are.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from nearpoint.core.data import TINY, Array, largest, norm
from nearpoint.core.equilibration import row_lengths_of
from nearpoint.core.forms import Candidate, Program
from nearpoint.functions.pieces import Gap, Interval
from nearpoint.maps import LinearMap
from nearpoint.verify.rules import ROUNDING, violation_scale

Part = TypeVar("Part")


class Scales(NamedTuple):
    """What errors are relative to. Lengths and gradients are those of x / `scaling`."""

    extent: Array  # |x|, or less by rule 3
    scaling: Array
    top: float  # the largest entry that does not rest at a bound
    reach: float  # the way over which the objective changes by its own size
    is_metric: bool  # the units are a distance's, so that reach holds for any set and not just for rows
    gradient_norm: float  # the norm of the objective's gradient
    tol: float


class Overview(NamedTuple):
    """What is known of the blocks before anything is measured."""

    value: float = 0.0  # of the objective's terms
    size: float = 0.0  # Σ|values|
    subgradient_terms: Array = 0.0  # Σ|Aᵀy| over those terms
    slack: float = 0.0  # the widest of any row, as a length


class Sums(NamedTuple):
    value: float = 0.0
    gap: float = 0.0  # Σ (h(u) + h*(y) − ⟨y, u⟩), with the price of each violation
    signed: float = 0.0  # the same without those prices, which gives the dual value
    gap_terms: float = 0.0  # Σ|terms| of the gap
    aty: Array = 0.0  # Σ Aᵀy
    terms: Array = 0.0  # Σ |A|ᵀ|y|
    subgradient_terms: Array = 0.0  # the same over the objective's terms alone
    stray: Array = 0.0  # Aᵀ of what a correction has left outside the domains of the h*
    primal: float = 0.0  # the worst relative violation
    strict: float = 0.0  # the same, if the largest entry excused nothing
    dual: float = 0.0  # the worst relative error of a multiplier: in complementarity, or outside its domain


def added(parts: list[Part]) -> Part:
    """The sum of numbers, of vectors or of the tuples above, in which the worst cases stay the worst."""
    first, *others = cast(list[Any], parts)
    if not hasattr(first, "_fields"):
        return cast(Part, sum(others, first))
    total, worst = list(first), first._fields.index("primal" if type(first) is Sums else "slack")
    for part in others:
        for k, summand in enumerate(part):  # a NaN is the worst of all
            total[k] = (
                total[k] + summand
                if k < worst
                else total[k]
                if total[k] >= summand or total[k] != total[k]
                else summand
            )
    return cast(Part, first._make(total))


class AnyBlocks(Protocol):
    """Blocks at one point, with their present multipliers. `Blocks` says what each member does."""

    def overview(self, scaling: Array, slack: bool) -> Overview: ...

    def measure(self, scales: Scales, sharp: bool) -> Sums: ...

    def above_zero(self) -> int: ...

    def begin(self, budget: float, accuracy: float) -> tuple[Array, list[tuple[LinearMap, Array]] | None]: ...

    def product(self, direction: Array, taken: float) -> Array: ...

    def corrected(self, taken: float) -> Sums: ...


class _Block:
    """One block at its image u = A x."""

    def __init__(self, program: Program, k: int, candidate: Candidate) -> None:
        self.map, self.piece, self.cut = program.blocks[k].map, program.blocks[k].piece, candidate.cuts.get(k)
        self.lengths = functools.partial(row_lengths_of, program, k)
        self.image = self.map.matvec(candidate.x)
        self.y = np.zeros(self.piece.size) if program.any_point else candidate.y[k]

    def overview(self, scaling: Array, slack: bool) -> Overview:
        piece, image = self.piece, self.image
        if not piece.is_set:
            value = piece.value(image)
            value = value if math.isfinite(value) else 0.0
            return Overview(value, abs(value), np.abs(self.map.rmatvec(self.y)))
        if not (slack and isinstance(piece, Interval)):
            return Overview()
        slacks = np.minimum(image - piece.lower, piece.upper - image) / self.lengths(scaling)
        return Overview(slack=float(slacks[np.isfinite(slacks)].max(initial=0.0)))

    def measure(self, scales: Scales, sharp: bool) -> Sums:
        piece, tol, lengths = self.piece, scales.tol, self.lengths(scales.scaling)
        terms = self.map.absolute.matvec(scales.extent)
        terms = self.terms = terms if piece.offset is None else terms + np.abs(piece.offset)
        primal = strict = dual = self.price = self.violation_terms = 0.0
        allowed: Array = 0.0

        def errors() -> Array:
            return tol * violation_scale(terms, 0.0, scales.top * lengths, math.inf, tol)

        if (
            violation := piece.violation(self.image, self.y, terms, lengths, (ROUNDING / tol) * terms, errors)
        ) is not None:
            reach = (scales.reach if scales.is_metric or piece.by_entry else math.inf) * violation.length
            allowed = violation_scale(
                violation.terms, violation.side, scales.top * violation.length, reach, tol
            )
            if violation.excess.any():
                primal = float((violation.excess / allowed).max())
                if primal <= tol:
                    strict = float(
                        (
                            violation.excess
                            / violation_scale(violation.terms, violation.side, 0.0, reach, tol)
                        ).max()
                    )
                self.price = float(
                    violation.multiplier @ violation.excess
                    if violation.price is None
                    else violation.price.sum()
                )
            self.violation_terms = float(violation.multiplier @ violation.terms)
        if is_origin := not (scales.top or scales.extent.any()):  # where only the piece's data have a size
            scales = scales._replace(reach=math.inf)
        size = self._choose_step(scales, lengths)
        if not 0 < self.step < math.inf:
            self.envelope = np.abs(self.y)
            return Sums(gap=math.inf, signed=math.inf, primal=primal, dual=math.inf)
        if sharp and (self.y.any() or not piece.is_set):
            self.y, miss = piece.normal(self.image, self.y, self.step, tol * allowed, self.cut)
            dual = miss / size
        found = piece.gap(self.image, self.y, self.step, self.cut)
        if is_origin and found.gap and not piece.by_entry:
            # Nothing has a size there, so only exact zeros can close the gap.
            cleaned = np.where(np.abs(found.y) > tol * largest(found.y), found.y, 0.0)
            found = min(
                found,
                piece.gap(self.image, cleaned, self.step, self.cut),
                key=lambda candidate: abs(candidate.gap),
            )
        self.y, self.cut = found.y, found.cut
        self.envelope = np.abs(found.y) if found.envelope is None else found.envelope
        return self._sums(found)._replace(primal=primal, strict=strict, dual=dual)

    def _choose_step(self, scales: Scales, lengths: Array) -> float:
        """The step of a prox that moves the image by about its own size, which is returned."""
        if isinstance(self.piece, Interval):
            self.step = 1.0
            return 1.0
        length, terms = norm(lengths), norm(self.terms) + self.piece.unshifted_extent
        mean = length / max(len(lengths), 1) ** 0.5 or 1.0
        size = float(
            violation_scale(terms, self.piece.radius, scales.top * length, scales.reach * length, scales.tol)
        )
        size = (
            size if terms or scales.top else norm(self.y) or 1.0
        )  # at the origin only the multiplier has a size
        # A multiplier far below the objective's gradient is noise, which must not be blown up into a normal.
        self.step = size / (max(norm(self.y), scales.gradient_norm / mean) or 1.0)
        return size

    def _sums(self, found: Gap) -> Sums:
        sizes, aty, terms = np.abs(found.y), 0.0, 0.0
        work = float(sizes @ self.terms)
        if sizes.any():
            terms = self.map.absolute.rmatvec(sizes)
            del sizes
            aty = self.map.rmatvec(found.y)
        gap = max(abs(found.gap), found.gap + 2 * self.price)
        # The rounding of a violation excuses its price and no more, since a scaled multiplier may be of any size.
        priced = min(self.violation_terms, (2 * self.price + max(-found.gap, 0.0)) / ROUNDING)
        gap_terms = max(work, priced) + found.terms
        return Sums(found.value, gap, found.gap, gap_terms, aty, terms, 0.0 if self.piece.is_set else terms)

    def dual_radius(self, budget: float, accuracy: float, scaling: Array) -> Array:
        """That of an equation is infinite, so no row gets more than the largest scaled multiplier."""
        dual_radius, lengths = (
            self.piece.dual_radius(self.image, self.y, self.envelope, budget, accuracy),
            self.lengths(scaling),
        )
        if isinstance(self.piece, Interval):
            return np.minimum(dual_radius, largest(self.y * lengths) / np.where(lengths > 0, lengths, np.inf))
        return dual_radius

    def corrected(self, y: Array) -> Sums:
        """At multipliers that a search has changed. What lies outside the domain of h* is stray.

        A row's stray part stays in the residual. Any other is charged at the operand's present size.
        """
        found = self.piece.gap(self.image, y, self.step, self.cut)
        sums = self._sums(found)
        if isinstance(self.piece, Interval) or not (stray := y - found.y).any():
            return sums
        cost = float(np.abs(stray) @ np.abs(self.piece.inside(self.image)))
        share = norm(stray) / (max(norm(y), norm(self.y)) + TINY)
        return sums._replace(
            gap=sums.gap + cost, signed=sums.signed + cost, stray=self.map.rmatvec(stray), dual=share
        )


class Blocks:
    """All the blocks of a program but its simple bounds."""

    def __init__(self, program: Program, candidate: Candidate) -> None:
        self.size = program.size
        self.each = {
            k: _Block(program, k, candidate) for k in range(len(program.blocks)) if k != program.bounds
        }

    def __iter__(self) -> Iterator[_Block]:
        return iter(self.each.values())

    def overview(self, scaling: Array, slack: bool) -> Overview:
        return added([block.overview(scaling, slack) for block in self] or [Overview()])

    def measure(self, scales: Scales, sharp: bool) -> Sums:
        """Each multiplier becomes one at which h* is finite; if `sharp`, an exact normal at a point nearby."""
        self.scaling = scales.scaling
        return added([block.measure(scales, sharp) for block in self] or [Sums()])

    def above_zero(self) -> int:
        """How many of the objective's terms are not at a least value of 0, but for rounding.

        There the offset only repeats the other terms, so half of them count.
        """
        return sum(not b.piece.is_at_zero(b.image, b.terms, ROUNDING / 2) for b in self)

    def begin(self, budget: float, accuracy: float) -> tuple[Array, list[tuple[LinearMap, Array]] | None]:
        """Begin a search for a change δ = −S²A d of the multipliers, in which S is each piece's dual radius.

        Returns the diagonal of N = Σ AᵀS²A, and each A with its S² if that is the whole of N.
        """
        self.budget, self.last = budget, (np.zeros(self.size), list[Array](), np.zeros(self.size))
        self.changed, self.move, self.tilt = (
            [block.y for block in self],
            np.zeros(self.size),
            np.zeros(self.size),
        )
        share = budget / max(sum(not isinstance(block.piece, Interval) for block in self), 1) ** 0.5
        self.squares = [block.dual_radius(share, accuracy, self.scaling) ** 2 for block in self]
        self.secants = [
            (b.map, secant) for b in self if (secant := b.piece.curvature(b.image, share)) is not None
        ]
        parts = [(block.map, squares) for block, squares in zip(self, self.squares) if squares.any()]
        diagonal = sum(
            (operator.squared.rmatvec(squares) for operator, squares in parts), np.zeros(self.size)
        )
        if not self.secants:
            return diagonal, parts
        return diagonal + norm(
            self.scaling * self._bend(self.scaling)
        ) / self.size**0.5 / self.scaling**2, None

    def _bend(self, direction: Array) -> Array:
        products = (operator.rmatvec(secant(operator.matvec(direction))) for operator, secant in self.secants)
        return 2 * self.budget * sum(products, np.zeros(self.size))

    def _advance(self, taken: float) -> None:
        """Summing δ step by step keeps it the cause of the summed Aᵀδ, however inexact each product is."""
        if taken:
            direction, changes, bend = self.last
            self.changed = [y - taken * change for y, change in zip(self.changed, changes)]
            self.move, self.tilt = self.move + taken * direction, self.tilt + taken * bend

    def product(self, direction: Array, taken: float) -> Array:
        """N d, once the multipliers have `taken` this much of the last direction."""
        self._advance(taken)
        changes = [squares * block.map.matvec(direction) for block, squares in zip(self, self.squares)]
        self.last = direction, changes, self._bend(direction)
        return sum((block.map.rmatvec(change) for block, change in zip(self, changes)), self.last[2])

    def corrected(self, taken: float) -> Sums:
        """The sums at the changed multipliers. A secant's share costs what a quadratic's would."""
        self._advance(taken)
        cost = self.budget * abs(float(self.move @ self.tilt))
        curved = Sums(gap=cost, signed=cost, aty=-self.tilt)
        return added([curved, *(block.corrected(y) for block, y in zip(self, self.changed))])
