"""Whole numbers and sets of choices, through an engine that branches.

No point of an engine is believed. Its whole entries are rounded and fixed, and the others are solved for again. If that
leaves a gap to the engine's bound, the model is restated with what has been learnt, and the engine gets another round.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Generator, Iterator

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import facts
from nearpoint.backends.integer import costs
from nearpoint.backends.integer.descent import descended
from nearpoint.backends.integer.engine import USUAL, Engine, Request, Status, units_of
from nearpoint.backends.integer.model import Model
from nearpoint.backends.integer.statement import Known, Statement, is_lazy
from nearpoint.backends.integer.tighten import BIG, leverage
from nearpoint.backends.method import Bid, Context, Infeasible, Iterate, Iterates, Method, Refusal
from nearpoint.backends.nonconvex.exchange import exchanged
from nearpoint.core import limits
from nearpoint.core.data import Array, SparseArray, as_scalar
from nearpoint.core.extras import is_installed
from nearpoint.core.forms import MIXED, OBJECTIVE, Block, Branched, Candidate, Mixed, Program, Quadratic
from nearpoint.errors import ModelError
from nearpoint.reductions.fix import fixed_at, relaxation
from nearpoint.sets.interface import Cuts
from nearpoint.verify.branched import relative_gap, size_at, value_at
from nearpoint.verify.certificate import certify, lower_bound

TICK = 0.5  # seconds between two looks at an engine's progress
SIZE = 1e3  # of the value as an engine sees it, beside its absolute tolerances
RETRIES = 4  # rounds that only change units or tolerances
LOOSE = (
    "the engine's best point holds only within its own tolerances, so its bound proves nothing of ours; "
    "make any big constant smaller, or bound the entries that it switches"
)


class Unbounded(Exception):
    """The continuous problem has no least value."""


class MixedInteger:
    """`gap` is the relative distance to the bound within which a point is optimal."""

    def __init__(self, form: Mixed, start: Candidate, context: Context, *, gap: float = 1e-6) -> None:
        if not as_scalar(gap, "gap", least=0) < 1:
            raise ModelError(f"gap is {gap}; it is relative, and must be less than 1")
        self.form, self.program, self.context, self.start = form, form.program, context, start.x
        self.proof, self.best = (
            Branched(gap=max(float(gap), context.tol)),
            Candidate(np.full(form.program.size, math.nan), []),
        )
        self.continuous, self._tried = relaxation(form), set[bytes]()
        self.known = Known(functools.cache(self._relaxed), self._farthest)
        self._engine: Engine | None = None
        self._ends: dict[tuple[bytes, bytes, bool], float] = {}

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()

    def __iter__(self) -> Iterates:
        try:
            if np.isfinite(self.start).all() and self._try(self.start):
                yield self._iterate(True)
            return (yield from self._rounds())
        except Unbounded:  # so any whole point shows this one to be unbounded too
            nothing = np.zeros(self.program.size)
            sets = [block for block in self.program.blocks if block.piece.is_set]
            flat = Program(Quadratic(nothing + 1, nothing), sets, self.program.bounds, any_point=True)
            search = MixedInteger(self.form.with_program(flat), Candidate(self.start, []), self.context)
            with contextlib.closing(search):
                for step in search:
                    yield step._replace(doubtful=True)
            return None

    def _relaxed(self) -> tuple[Array, float, float]:
        form, tol = self.continuous, self.context.tol
        try:
            found = self.context.subsolver.solve(form, form.cold_start(), tol)[0]
        except Infeasible as error:
            raise (error if error.conflict or self.program.any_point else Unbounded) from None
        self._prove(bound := lower_bound(form.program, found, tol))
        for block, y in zip(form.program.blocks, found.y):
            self._support(block, block.map.matvec(found.x), y)
        return found.x, value_at(form.program, found.x), bound

    def _farthest(self, row: SparseArray, is_upper: bool, block: Block) -> float:
        """For an entry that no row bounds by itself."""
        if (key := (row.indices.tobytes(), row.data.tobytes(), is_upper)) not in self._ends:
            program, sign, nothing = (
                self.continuous.program,
                -1.0 if is_upper else 1.0,
                np.zeros(self.program.size),
            )
            sets = [b for b in program.blocks if b.piece.is_set]
            outmost = Program(Quadratic(nothing, nothing, sign * row.toarray()[0]), sets, program.bounds)
            try:
                found = self.context.subsolver.solve(
                    self.continuous.with_program(outmost), outmost.cold_start(), self.context.tol
                )[0]
                least = lower_bound(outmost, found, self.context.tol)
            except Infeasible as error:
                if error.conflict:
                    raise
                least = -math.inf
            if least == -math.inf and not limits.is_over():
                raise ModelError(
                    f"mixed_integer needs bounded entries in {block.name}, but {self.form.entry(int(row.indices[0]))} "
                    f"has no {'upper' if is_upper else 'lower'} bound; give it one, or use method='auto'"
                )
            if least == -math.inf:
                raise limits.Expired
            self._ends[key] = sign * (least - USUAL * abs(least))
        return self._ends[key]

    def _prove(self, bound: float, resolution: float = 0.0) -> None:
        proof = self.proof
        self.proof = proof._replace(bound=max(proof.bound, bound), resolution=resolution or proof.resolution)

    def _gap(self) -> float:
        known = self.known
        return (
            math.inf
            if known.point is None
            else relative_gap(self.program, known.point, known.value, self.proof)
        )

    def _iterate(self, check: bool) -> Iterate:
        proof, gap = self.proof._replace(bound=min(self.proof.bound, self.known.value)), self._gap()
        candidate, is_done = self.best._replace(cuts={**self.best.cuts, OBJECTIVE: proof}), gap <= proof.gap
        nodes = 0 if self._engine is None else self._engine.nodes
        return Iterate(min(gap, 1.0), lambda: candidate, check or is_done, is_done, inner=nodes)

    def _try(self, point: Array | None) -> bool:
        """Whether the whole numbers and choices nearest to a point give a better one."""
        tol = self.context.tol
        if point is None or (fixed := fixed_at(self.form, point[: self.program.size], tol)) is None:
            return False
        box = None if fixed.form is None else fixed.form.program.box
        parts = [fixed.x, fixed.free] + ([] if box is None else [box.lower, box.upper])
        if (key := b"".join(part.tobytes() for part in parts)) in self._tried:
            return False
        self._tried.add(key)
        found = Candidate(fixed.x[fixed.free], [])
        if fixed.form is not None:
            try:
                found = self.context.subsolver.solve(fixed.form, fixed.form.cold_start(), tol)[0]
            except Infeasible:
                return False
            if not certify(fixed.form.program, found, tol, False).primal_residual <= tol:
                return False
        x = fixed.point(found.x)
        for block in filter(is_lazy, self.program.blocks) if fixed.form is not None else ():
            for part, y in zip(fixed.form.program.blocks if fixed.form else (), found.y):
                if part.owners is block.owners and type(part.piece) is type(block.piece):
                    self._support(block, block.map.matvec(x), y)
        if not (value := value_at(self.program, x)) < self.known.value:
            return False
        self.best, self.known.point, self.known.value = found._replace(x=x), x, value
        return True

    def _support(self, block: Block, image: Array, y: Array) -> None:
        """Note the halfspace that touches a lazy set near an image, with about the normal y."""
        if is_lazy(block) and not block.piece.traits.has_oracle and y.any() and len(y) == len(image):
            step = (np.linalg.norm(image) + block.piece.extent or 1.0) / np.linalg.norm(y)
            self._cut(block, image + step * y)

    def _cut(self, block: Block, image: Array) -> bool:
        """Note the halfspaces that part an image from a lazy set. Whether there are any."""
        piece, tol = block.piece, self.context.tol
        if piece.traits.has_oracle:
            found = piece.cuts_at(image)
            found = found.only(found.excess(piece.inside(image)) > tol)
            found = found._replace(sides=found.sides - found.matrix @ piece.inside(np.zeros(piece.size)))
        else:
            nearest, away = (part.reshape(piece.slices, -1) for part in piece.split(image, 1.0))
            lengths = np.linalg.norm(away, axis=1, keepdims=True)
            normals = away / np.where(lengths > 0, lengths, 1.0)
            found = Cuts(
                sp.csr_array(sp.block_diag(normals[:, None], format="csr")), np.vecdot(normals, nearest)
            )
            found = found.only(lengths[:, 0] > tol * (np.linalg.norm(nearest, axis=1) + piece.extent))
        self.known.cuts += [Cuts(found.matrix @ block.map.sparse, found.sides)] * bool(len(found.sides))
        return bool(len(found.sides))

    def _near(self, near: Array, is_thorough: bool) -> Iterates:
        """Good points from a continuous one."""
        goal, form = self.program.objective, self.form
        is_curved = not self.program.any_point and bool(
            goal.curvature(np.ones(len(near))).any() or goal.factor or goal.matrix
        )
        is_cheap = is_thorough or is_curved or form.whole.all()  # beside what the engine will do at once
        if (is_cheap and self._try(near)) | (is_curved and self._try(descended(form, near))):
            yield self._iterate(True)
        if (
            is_thorough
            and self.known.point is None
            and self._try(np.where(form.whole, np.ceil(near - USUAL**2), near))
        ):
            yield self._iterate(True)
        if (
            is_thorough
            and not form.whole.all()
            and self._try(exchanged(self.continuous.program, form.program.blocks, form.whole, near))
        ):
            yield self._iterate(True)
        return None

    def _request(self, model: Model, steps: costs.Steps, units: Array, is_strict: bool) -> Request:
        """The objective is scaled by its best value; without one, by its usual cost of a unit."""
        known, constant = self.known, self.program.objective.constant
        prices = np.abs(
            np.r_[model.cost * units, steps.slopes, model.squares.weights * units[model.squares.columns] ** 2]
        )
        prices = prices[prices > 0] if prices.any() else np.ones(1)
        size = 0.0 if known.point is None else size_at(self.program, known.point, known.value)
        gain = SIZE / size if size else max(1 / np.median(prices), min(1 / prices.min(), 1e9 / prices.max()))
        gain *= max(USUAL / self.proof.gap, 1.0)
        is_left_out = known.point is None or abs(known.value - constant) < abs(known.value)
        return Request(
            float(np.exp2(np.round(np.log2(gain)))), constant * is_left_out, self.proof.gap / 2, is_strict
        )

    def _watch(self, engine: Engine, checks: bool) -> Generator[Iterate, object, Status]:
        """Run an engine. With `checks`, its points are x's and more, and are tried as they come."""
        self._engine, seen = engine, None
        engine.start()
        while not (engine.wait(TICK) or limits.is_over()):
            is_better = checks and engine.point is not seen and self._try(seen := engine.point)
            self._prove(min(engine.bound, self.known.value), engine.resolution)
            yield self._iterate(is_better)
        engine.close()
        return "limit" if limits.is_over() and engine.status == "failed" else engine.status

    def _rounds(self) -> Iterates:
        known, is_strict, retries, may_be_whole, has_searched = self.known, False, RETRIES, True, False
        if any(map(is_lazy, self.program.blocks)):
            known.relaxed()
        while True:
            statement, before = Statement(self.form, known), known.value
            model, steps, point = statement.model, statement.steps, None
            units = units_of(model, statement.bounds)
            has_big_constant = bool((leverage(model) > BIG).any())
            kind = _engine_for(model, has_big_constant or is_strict)
            request = self._request(
                model, steps, units, is_strict or (has_big_constant and kind.name == "HiGHS")
            )
            status: Status = "infeasible"
            if not statement.is_empty and model.is_linear and may_be_whole:
                flat, back = costs.in_steps(model, steps)
                engine = _engine_for(flat, False)(
                    flat, units_of(flat, np.array([flat.lower, flat.upper])), request
                )
                status = yield from self._watch(engine, False)
                point = None if engine.point is None else back(engine.point)
                may_be_whole = (
                    point is not None
                    and np.abs(point - np.round(point))[model.whole].max(initial=0.0) <= USUAL**2
                )
                self._prove(min(engine.bound, known.value), engine.resolution)
            if not (statement.is_empty or (model.is_linear and may_be_whole) or status == "limit"):
                if not has_searched:
                    has_searched = True
                    near = known.relaxed()[0] if point is None else point[: self.program.size]
                    yield from self._near(near, has_big_constant or not model.is_linear)
                    if known.value < before:
                        continue
                costs.add_steps(model := copy.copy(model), steps)
                engine = kind(model, np.r_[units, np.ones(len(steps.slopes))], request)
                status, point = (yield from self._watch(engine, True)), engine.point
            if status in ("infeasible", "failed") and known.point is None:
                known.relaxed()  # which tells whether that is infeasible or unbounded too
            if status == "infeasible" and known.point is None:
                raise Infeasible(tuple(owners_of(self.program)))
            with limits.closing():
                self._try(point)
                # A bound above a point that we hold shows that the engine has lost its way.
                if status != "infeasible" and engine.bound - known.value <= self.proof.gap * abs(known.value):
                    self._prove(engine.bound, engine.resolution)
            yield self._iterate(True)
            if status == "limit":
                return None
            if point is not None and self._learn(statement, point):
                continue
            if not retries:
                self.proof = self.proof._replace(note=LOOSE)
                yield self._iterate(True)
                return None if known.point is not None else LOOSE
            retries, may_be_whole = retries - 1, False
            is_strict = is_strict or known.value == before

    def _learn(self, statement: Statement, point: Array) -> bool:
        """Whether the model was only a relaxation at this point, as it then no longer is."""
        inexact, x = (
            statement.lattice.inexact(point),
            np.where(self.form.whole, np.round(point[: self.program.size]), point[: self.program.size]),
        )
        self.known.exact = np.hstack([self.known.exact, inexact])
        cuts = [self._cut(block, block.map.matvec(x)) for block in filter(is_lazy, self.program.blocks)]
        return bool(inexact.size) or any(cuts)


def _engine_for(model: Model, is_delicate: bool) -> type[Engine]:
    """SCIP can state a big constant as a switch, so it gets those if it is there."""
    if model.is_linear and not (is_delicate and is_installed("pyscipopt")):
        from nearpoint.backends.integer.highs import Highs

        return Highs
    from nearpoint.backends.integer.scip import Scip

    return Scip


def owners_of(program: Program) -> Iterator[int]:
    yield from sorted(
        {int(k) for block in program.blocks if block.piece.is_set for k in np.unique(block.owners)}
        - {OBJECTIVE}
    )


def bid(form: Mixed) -> Bid | Refusal:
    for block in form.program.blocks:
        piece = block.piece
        if not piece.traits.has_prox or (not piece.is_set and (piece.cone_order or not piece.has_conic_form)):
            return Refusal(f"the engines have no form for {piece.label}, in {block.name}")
    why = "it has whole entries" if form.whole.any() else "it has sets of choices"
    return facts.unless_explicit(form.program) or Bid("lead", why, max_iter=10**9, first_review=0)


MIXED_INTEGER = Method("mixed_integer", bid, MixedInteger, MIXED)
