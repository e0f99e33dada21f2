"""For each form, the test that may end a solve and the status that it earns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import (
    OBJECTIVE,
    Branched,
    Candidate,
    Convex,
    Mixed,
    Nonconvex,
    Pool,
    Program,
    Quadratic,
)
from nearpoint.core.relaxation import pools_of, relaxed
from nearpoint.reductions.fix import fixed_at, relaxation
from nearpoint.solve import infeasibility
from nearpoint.verify import rays
from nearpoint.verify.branched import relative_gap, value_at
from nearpoint.verify.certificate import Certificate, certify, lower_bound
from nearpoint.verify.farkas import EXACT
from nearpoint.verify.termination import Infeasibility, Termination

NEARLY, CLEARLY = 1e-6, 1e-3  # points this nearly feasible are told apart by such a share of their values
DOUBTS = 2  # reviews with no progress before a certificate is looked for; twice as many near the sets


def _clash(program: Program, conflict: tuple[int, ...], tol: float) -> Infeasibility | None:
    found = infeasibility.search(infeasibility.sets_of(program, set(conflict)), np.zeros(program.size), tol)[
        1
    ]
    if not (found and infeasibility.is_robust(program, found, tol)):
        return None
    return Infeasibility.of(found)


class ConvexTermination(Termination):
    def __init__(self, form: Convex, tol: float, rounding: float = 0.0) -> None:
        self.form, self.program, self.tol = form, form.program, tol
        self.slight = max(infeasibility.SLIGHT * tol, rounding)  # a clash that is absorbed
        self.success = "feasible" if self.program.any_point else "optimal"
        self.feasible: Array | None = None
        # A point that misses by more leaves room for a slight clash, which only rows can be proved to have.
        self.exact = min(
            tol,
            EXACT
            if all(b.piece.traits.polyhedral for b in self.program.blocks if b.piece.is_set)
            else infeasibility.FINE,
        )
        self.doubts, self.searches, self.ray_tried = 0, 0, False

    def check(self, candidate: Candidate, sharp: bool) -> Certificate:
        certificate = certify(self.program, candidate, self.tol, sharp)
        if certificate.primal_residual <= self.exact and self.feasible is None:
            self.feasible = certificate.candidate.x
        return certificate

    def bound(self, candidate: Candidate) -> float:
        return lower_bound(self.program, candidate, self.tol)

    def prefers(self, new: Certificate, old: Certificate) -> bool:
        """Far from the answer the residuals say little, and the value decides between feasible points."""
        if max(new.primal_residual, old.primal_residual) <= NEARLY and abs(
            new.value - old.value
        ) > CLEARLY * abs(old.value):
            return new.value < old.value
        return new.error <= old.error

    def infeasibility(self, certificate: Certificate, ended: bool) -> Infeasibility | None:
        if pools := pools_of(certificate.candidate):  # each relaxation has been searched for a clash
            return self._ray_within(pools) if ended else None
        self.doubts += 1
        is_large = self.program.size > infeasibility.IRREDUCIBLE_SIZE  # so that a search would take seconds
        if is_large and (found := self.follow(certificate, list(certificate.candidate.y))):
            return found
        is_near = certificate.primal_residual <= CLEARLY
        if not ended and (self.doubts < DOUBTS * (1 + is_near) or self.searches):
            return None
        program, falls = self.program, rays.may_fall(self.program) and not self.ray_tried
        if (self.feasible is None or falls) and self.searches < 2:
            # Iterates run off on a problem with no answer, so the first search starts afresh.
            fresh = not self.searches or not np.isfinite(certificate.candidate.x).all()
            x, self.searches = (
                program.objective.center if fresh else certificate.candidate.x,
                self.searches + 1,
            )
            point, conflict = infeasibility.search(infeasibility.sets_of(program), x, self.tol, self.slight)
            if conflict and point is not None:
                return Infeasibility("infeasible", nearest=point)
            if conflict and infeasibility.is_robust(program, conflict, self.tol):
                return Infeasibility.of(infeasibility.irreducible(program, conflict, x, self.tol))
            self.feasible = self.feasible if point is None else point
        if falls and self.feasible is not None:
            self.ray_tried = True
            if infeasibility.find_ray(self.form, self.feasible, self.tol):
                return Infeasibility("unbounded")
        return None

    def _ray_within(self, pools: Mapping[int, Pool]) -> Infeasibility | None:
        """A ray of the relaxation, if the oracles have nothing against it."""
        if self.feasible is None or not rays.may_fall(self.program):
            return None
        form = self.form.with_program(relaxed(self.program, pools))
        is_found = infeasibility.find_ray(form, self.feasible, self.tol, self.program)
        return Infeasibility("unbounded") if is_found else None

    def follow(self, certificate: Certificate, direction: list[Array]) -> Infeasibility | None:
        conflict = infeasibility.along(
            self.program, certificate.candidate.x, direction, self.tol, self.slight
        )
        return None if conflict is None else Infeasibility.of(conflict)

    def confirm(self, conflict: tuple[int, ...], pools: Mapping[int, Pool] = {}) -> Infeasibility | None:
        return _clash(relaxed(self.program, pools) if pools else self.program, conflict, self.tol)


class LocalTermination(Termination):
    """A nonconvex problem can be shown feasible or stationary, and infeasible only by its convex sets."""

    def __init__(self, form: Nonconvex, tol: float) -> None:
        self.form, self.tol, self.success = form, tol, "feasible" if form.any_point else "stationary"

    def check(self, candidate: Candidate, sharp: bool) -> Certificate:
        from nearpoint.verify.local_checker import check_local

        return check_local(self.form, candidate, self.tol)

    def rank(self, certificate: Certificate) -> tuple[float, ...]:
        if certificate.primal_residual <= self.tol and np.isfinite(certificate.value):
            return (0.0, certificate.value)
        return (1.0, np.nan_to_num(certificate.primal_residual, nan=np.inf))

    def infeasibility(self, certificate: Certificate, ended: bool) -> Infeasibility | None:
        """Once for all restarts, since the convex constraints are the same."""
        if not ended or certificate.primal_residual <= self.tol:
            return None
        owners = tuple(
            {int(k) for b in self.form.blocks if b.piece.traits.convex for k in np.unique(b.owners)}
        )
        return self.form.memo.get("infeasibility", (), lambda: self.confirm(owners)) if owners else None

    def confirm(self, conflict: tuple[int, ...], pools: Mapping[int, Pool] = {}) -> Infeasibility | None:
        form, nothing = self.form, np.zeros(self.form.size)
        kept = [k for k, block in enumerate(form.blocks) if block.piece.traits.convex]
        bounds = None if form.bounds is None else kept.index(form.bounds)
        program = Program(Quadratic(nothing, nothing), [form.blocks[k] for k in kept], bounds)
        return _clash(program, conflict, self.tol)

    def weaker_status(self, certificate: Certificate) -> str | None:
        return "feasible" if certificate.primal_residual <= self.tol else None


class MixedTermination(Termination):
    """The point must be exactly whole, and certified with those entries fixed. The bound is the engine's word."""

    def __init__(self, form: Mixed, tol: float) -> None:
        self.form, self.tol, self.success = form, tol, "feasible" if form.any_point else "optimal"

    def check(self, candidate: Candidate, sharp: bool) -> Certificate:
        form, x, cuts = self.form, candidate.x, dict(candidate.cuts)
        proof: Branched = cuts.pop(OBJECTIVE, Branched())
        fixed = fixed_at(form, x, self.tol) if np.isfinite(x).all() and proof.gap else None
        if fixed is None or not np.array_equal(fixed.point(x[fixed.free]), x):
            return Certificate(math.inf, math.inf, math.inf, candidate, bound=proof.bound, note=proof.note)
        rest = Certificate(0.0, 0.0, 0.0, Candidate(x[fixed.free], []))
        if fixed.form is not None:
            rest = certify(fixed.form.program, Candidate(x[fixed.free], candidate.y, cuts), self.tol, sharp)
        value = value_at(form.program, x := fixed.point(rest.candidate.x))
        gap = relative_gap(form.program, x, value, proof) * self.tol / proof.gap
        bound = -math.inf if form.any_point else proof.bound
        return rest._replace(
            gap=max(rest.gap, gap),
            candidate=candidate._replace(x=x),
            value=value,
            bound=bound,
            note=proof.note,
        )

    def rank(self, certificate: Certificate) -> tuple[float, ...]:
        return (0.0, certificate.value) if certificate.primal_residual <= self.tol else (1.0, 0.0)

    def infeasibility(self, certificate: Certificate, ended: bool) -> Infeasibility | None:
        """A whole point, and a ray of the relaxation from it."""
        form, is_feasible = relaxation(self.form), certificate.primal_residual <= self.tol
        if is_feasible and certificate.bound == -math.inf and rays.may_fall(form.program):
            return (
                Infeasibility("unbounded")
                if infeasibility.find_ray(form, certificate.candidate.x, self.tol)
                else None
            )
        return None

    def confirm(self, conflict: tuple[int, ...], pools: Mapping[int, Pool] = {}) -> Infeasibility | None:
        """Without a certificate for the relaxation, this too is the engine's word."""
        return _clash(relaxation(self.form).program, conflict, self.tol) or Infeasibility(
            "infeasible", conflict
        )

    def weaker_status(self, certificate: Certificate) -> str | None:
        return "feasible" if certificate.primal_residual <= self.tol else None


def termination_for(form: Any, tol: float, rounding: float = 0.0) -> Termination:
    if hasattr(form, "termination"):  # a network's problem is not in one place, so it brings its own
        found: Termination = form.termination(tol)
        return found
    if isinstance(form, Mixed):
        return MixedTermination(form, tol)
    return ConvexTermination(form, tol, rounding) if isinstance(form, Convex) else LocalTermination(form, tol)
