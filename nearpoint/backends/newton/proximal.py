"""Proximal Newton steps, for smooth losses of many rows in few unknowns.

Each step replaces the losses by their quadratic model, and leaves that small problem, with all the other sets
and terms, to `admm` or else to the automatic choice. See Lee, Sun and Saunders, "Proximal Newton-type methods
for minimizing composite functions".
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.backends import facts
from nearpoint.backends.method import Bid, Context, Infeasible, Iterate, Iterates, Method, Refusal
from nearpoint.backends.sweeps.admm import Admm
from nearpoint.core import limits
from nearpoint.core.data import EPS, TINY, Array, largest, norm
from nearpoint.core.forms import Block, Candidate, Convex, Program, Quadratic
from nearpoint.functions.pieces import Interval
from nearpoint.functions.sublevel import Sublevel
from nearpoint.functions.term import Term
from nearpoint.linalg.gram import weighted_gram
from nearpoint.linalg.kkt import cholesky
from nearpoint.linalg.line_search import backtrack, shrinking
from nearpoint.maps import Gather, Matrix
from nearpoint.sets.interface import LowRank

MOST_UNKNOWNS = 2000  # for a dense Hessian
WIDEST = 2  # unknowns for each row of the losses; with more, the model is no smaller than the problem
FIRST_DAMPING, LEAST_DAMPING = 1e-6, 1e-13  # of the Hessian's diagonal, which keeps the model bounded below
COARSEST = 1e-4  # tolerance of a model's solve
SPLITTING_STEPS, MODEL_STEPS = 300, 2000  # of `admm` on a model, and then of the automatic choice
SUFFICIENT = 1e-4  # of the fall that the model's slope promises
NEARER = 0.1  # the share of its distance from a domain's edge that an entry keeps, until the point is inside
FAR = 0.5  # an error at which models that defeat `admm` are no easier than the problem itself
IDLE = 3  # steps that lower nothing, after which it gives up


def losses_of(program: Program) -> list[int]:
    """The terms that are twice differentiable, and act on combinations of entries."""
    return [
        k
        for k, block in enumerate(program.blocks)
        if isinstance(block.piece, Term)
        and block.piece.traits.is_curved
        and not isinstance(block.map, Gather)
    ]


class _Loss:
    """A term and the point `z` of its model, which is the image of x as soon as that is inside its domain."""

    def __init__(self, block: Block, x: Array) -> None:
        assert isinstance(block.piece, Term)
        self.map, self.term, self.matrix = block.map, block.piece, maps.written_out(block.map)
        self.edge = -self.term.inside(np.zeros(self.term.size))
        self.guarded = np.zeros(self.term.size, bool)  # rows whose domain the model states
        self.z = self.map.matvec(x)
        if not self.holds(self.z):
            self.z = self.term.split(self.z, 1 / self.term.weights.mean())[0]

    def holds(self, image: Array) -> bool:
        return math.isfinite(self.term.value(image)) and bool(np.isfinite(self.term.gradient(image)).all())

    def model(self) -> Array:
        """Take the slope and the curvature at z, and return the Hessian in x."""
        term, matrix = self.term, self.matrix
        self.slope, self.bend = term.gradient(self.z), term.function.hessian(term.rows(term.inside(self.z)))
        self.scale = np.repeat(term.weights, term.run)
        if not isinstance(bend := self.bend, LowRank):
            columns = matrix.toarray().T if sp.issparse(matrix) else matrix.T
            return np.array([self.scale * bend.apply(column) for column in columns]) @ matrix
        total = weighted_gram(matrix, self.scale * bend.diagonal)
        if bend.vectors is not None:
            total += weighted_gram(bend.vectors @ matrix, term.weights * bend.weights)
        return total

    def gradient(self, image: Array) -> Array:
        """The model's gradient."""
        return self.slope + self.scale * self.bend.apply(image - self.z)

    def guard(self, image: Array) -> bool:
        """State the domain on the rows that left it and have no barrier of their own, and tell if there are any."""
        if self.term.traits.domain != "closed":
            return False
        at_edge = self.term.function.gradients(np.zeros((self.term.size, 1)))[:, 0]
        fresh = (image < self.edge) & np.isfinite(at_edge) & ~self.guarded
        self.guarded |= fresh
        return bool(fresh.any())

    def clipped(self, image: Array) -> Array:
        return np.where(self.guarded, np.maximum(image, self.edge), image)

    def approach(self, image: Array) -> None:
        """Move z towards an image that may be outside the domain."""
        if self.term.traits.domain:
            image = (
                image if self.holds(image) else np.maximum(image, self.edge + NEARER * (self.z - self.edge))
            )
        t = (
            backtrack(lambda t: t if self.holds(self.z + t * (image - self.z)) else None, shrinking(0.5))
            or 0.0
        )
        self.z = image if t == 1 else self.z + t / 2 * (image - self.z)


class ProximalNewton:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        self.form, program, self.context, self.tol, self.inner = form, form.program, context, context.tol, 0
        self.x = start.x if program.box is None else program.box.clip(start.x)
        self.losses = {k: _Loss(program.blocks[k], self.x) for k in losses_of(program)}
        self.others = [k for k in range(len(program.blocks)) if k not in self.losses]
        self.y, self.quadratic = list(start.y), program.objective.hessian().toarray()
        self.value = math.inf  # until x meets the constraints and the domains
        self.error, self.damping, self.idle = 1.0, FIRST_DAMPING, 0
        self.is_splitting = True

    def _value(self, x: Array) -> float:
        program = self.form.program
        total = sum(program.objective.parts(x)) + program.objective.constant
        for k, block in enumerate(program.blocks):
            if not block.piece.is_set:
                image = block.map.matvec(x)
                total += block.piece.value(self.losses[k].clipped(image) if k in self.losses else image)
        return total

    def _minimiser(self, hessian: Array, slope: Array, ridge: Array) -> Candidate:
        """Of the model. Its multipliers are those of the other blocks, and then of each loss's guarded rows."""
        program, x = self.form.program, self.x
        blocks, y = [program.blocks[k] for k in self.others], [self.y[k] for k in self.others]
        for loss in self.losses.values():
            if len(rows := np.flatnonzero(loss.guarded)):
                blocks.append(
                    Block(Matrix(loss.matrix[rows]), Interval(loss.edge[rows], np.full(len(rows), np.inf)))
                )
                y.append(np.zeros(len(rows)))
        hessian = hessian + np.diag(ridge)
        if not blocks:
            solve = cholesky(hessian)
            return Candidate(x - (np.nan if solve is None else solve(slope)), [])
        product = hessian @ x
        constant = float((product / 2 - slope) @ x) + (self.value if math.isfinite(self.value) else 0.0)
        goal = Quadratic(0 * x, 0 * x, slope - product, matrix=Matrix(hessian), constant=constant)
        bounds = None if program.bounds is None else self.others.index(program.bounds)
        model = Convex(Program(goal, blocks, bounds), self.form.rewrite)
        accuracy = max(min(self.error**2, COARSEST), self.tol / 10 ** (1 + 2 * self.idle))
        start = Candidate(x, y)
        if self.is_splitting:
            splitting = Admm(model, start, Context.alone(model, accuracy))
            steps = zip(range(1, SPLITTING_STEPS), splitting)
            reached = (k for k, step in steps if step.residual <= accuracy / 10 or limits.is_over())
            self.inner, start = next(reached, 0), splitting.candidate()
            if self.inner:
                return start if program.box is None else start._replace(x=program.box.clip(start.x))
            self.is_splitting = False
        found, self.inner = self.context.subsolver.solve(model, start, accuracy, MODEL_STEPS)
        return found

    def __iter__(self) -> Iterates:
        while self.idle <= IDLE and (residual := self._step()) is not None:
            is_hard = not self.is_splitting and self.has_moved and self.error > FAR
            yield Iterate(
                residual, self.candidate, settled=self.idle > 1, struggling=is_hard, inner=self.inner
            )
        return None

    def _step(self) -> float | None:
        """None if the model has no minimiser."""
        self.has_moved = False
        x, losses = self.x, self.losses
        hessian = self.quadratic + sum(loss.model() for loss in losses.values())
        hessian = (hessian + hessian.T) / 2
        slope = self.form.program.objective.gradient(x)
        slope = slope + sum(loss.map.rmatvec(loss.gradient(loss.map.matvec(x))) for loss in losses.values())
        if not np.isfinite(norm(hessian) + norm(slope)):
            return None
        diagonal = hessian.diagonal()
        ridge = self.damping * np.where(diagonal > 0, diagonal, EPS * largest(diagonal) + TINY**0.5)
        try:
            found = self._minimiser(hessian, slope, ridge)
            images = {k: loss.map.matvec(found.x) for k, loss in losses.items()}
            if sum(loss.guard(images[k]) for k, loss in losses.items()):
                return self.error
        except Infeasible:
            return None
        move, pending, work = found.x - x, iter(found.y), 0.0
        for k in self.others:
            block, self.y[k] = self.form.program.blocks[k], next(pending)
            work += float(self.y[k] @ block.map.matvec(move)) if block.piece.is_set else 0.0
        t = self._length(move, float(move @ hessian @ move), work)
        self.x, self.has_moved = found.x if t == 1 else x + t * move, True
        errors, gradient_norms = [], []
        for k, loss in losses.items():
            predicted, image = loss.gradient(images[k]), loss.clipped(loss.map.matvec(self.x))
            if math.isfinite(self.value):
                loss.z = image
            else:
                loss.approach(image)
            self.y[k] = loss.term.gradient(loss.z)
            errors.append(norm(self.y[k] - predicted))
            gradient_norms.append(norm(self.y[k]))
            if loss.guarded.any():
                self.y[k][loss.guarded] += next(pending)
        self.damping = (
            max(self.damping / 100, LEAST_DAMPING) if t == 1 else min(self.damping / (t or 1e-3) ** 2, 1.0)
        )
        stale = norm(move) / (norm(self.x) + TINY)
        self.error = min(
            max(math.hypot(*errors) / (math.hypot(*gradient_norms) + TINY), stale**2, 1 - t), 1.0
        )
        return self.error if math.isfinite(self.value) else 1.0

    def _length(self, move: Array, bend: float, work: float) -> float:
        """The search is on the Lagrangian, whose slope is at most −bend even if x is a little outside the sets.

        `work` is that of the sets' multipliers over the whole move.
        """
        if not math.isfinite(self.value):
            self.value = self._value(self.x + move)
            return 1.0
        rounding = 64 * EPS * abs(self.value) + (abs(self.value) * self.tol if self.others else 0.0)

        def attempt(t: float) -> tuple[float, float] | None:
            value = self._value(self.x + t * move)
            return (t, value) if value + t * work <= self.value - SUFFICIENT * t * bend + rounding else None

        t, value = backtrack(attempt, shrinking(0.5), 40) or (0.0, self.value)
        self.idle = 0 if abs(value - self.value) > rounding else self.idle + 1
        self.value = value
        return t

    def candidate(self) -> Candidate:
        return Candidate(self.x, list(self.y))


def bid(form: Convex) -> Bid | Refusal:
    program, losses = form.program, [form.program.blocks[k] for k in losses_of(form.program)]
    if not losses:
        return Refusal("it has no smooth loss of combinations of entries")
    if refusal := facts.unless_proximable(program):
        return refusal
    is_written = program.objective.explicit and all(block.map.explicit for block in losses)
    if not is_written or program.size > min(MOST_UNKNOWNS, WIDEST * sum(b.piece.size for b in losses)):
        return Refusal("its Hessian is too large to write out")
    offer = Bid(
        "lead",
        "it has smooth losses of many rows in few unknowns",
        max_iter=100,
        first_review=0,
        factorises=True,
    )
    if any(isinstance(block.piece, Sublevel) for block in program.blocks):
        return offer._replace(
            role="named", why="each quadratic model would need many projections on a level set"
        )
    return offer


PROXIMAL_NEWTON = Method("proximal_newton", bid, ProximalNewton)
