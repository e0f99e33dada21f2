"""The compiled forms: what the compiler hands to the backends and the checker."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, filled
from nearpoint.core.memo import Memo
from nearpoint.functions.catalogue import SumSquares
from nearpoint.functions.minorants import Cut as Cut
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.functions.quadratic import QuadraticForm
from nearpoint.functions.term import Term
from nearpoint.linalg.fill import Fill
from nearpoint.maps import Gather, LinearMap, compose, diagonal, gram
from nearpoint.maps.cost import fill_of
from nearpoint.sets.interface import Cuts

OBJECTIVE = -1  # the owner of a block or row that comes from no constraint
MIXED = "mixed"  # the name under which a method asks for a `Mixed` form


@dataclass(frozen=True, eq=False)
class Block:
    """A set that holds map @ x, or an objective term of map @ x."""

    map: LinearMap
    piece: Prox
    # The position of the constraint behind it. For an `Interval`, an array that broadcasts to
    # (2, rows): the constraint behind each lower bound and each upper bound.
    owners: Array | int = OBJECTIVE
    name: str = ""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """½ Σ weights·(x − center)² + ½‖factor x − observed‖² + ½ xᵀ matrix x + linear·x + constant."""

    weights: Array
    center: Array
    linear: Array | None = None
    factor: LinearMap | None = None
    observed: Array = None
    matrix: LinearMap | None = None
    constant: float = 0.0
    # D = 1/√weights if the whole is a weighted squared distance; one number if the weights are equal.
    scaling: Array | float | None = None

    @cached_property
    def target(self) -> Array:
        """The point that a weighted squared distance is measured from."""
        return self.center if self.linear is None else self.center - self.linear / self.weights

    def parts(self, x: Array) -> list[float]:
        """The summands of the value, without the constant."""
        gap = x - self.center
        parts = [float((self.weights * gap) @ gap) / 2]
        if self.linear is not None:
            parts.append(float(self.linear @ x))
        if self.factor is not None:
            misfit = self.factor.matvec(x) - self.observed
            parts.append(float(misfit @ misfit) / 2)
        if self.matrix is not None:
            parts.append(float(x @ self.matrix.matvec(x)) / 2)
        return parts

    def gradient(self, x: Array) -> Array:
        slope = x - self.center
        slope *= self.weights
        if self.linear is not None:
            slope += self.linear
        if self.factor is not None:
            slope += self.factor.rmatvec(self.factor.matvec(x) - self.observed)
        if self.matrix is not None:
            slope += self.matrix.matvec(x)
        return slope

    def magnitude(self, x: Array) -> Array:
        """The size of the terms that each entry of the gradient adds up."""
        size = np.abs(x)
        misfit = None if self.factor is None else self.factor.absolute.matvec(size) + np.abs(self.observed)
        return self._terms(size, size + np.abs(self.center), misfit)

    def gradient_terms(self, x: Array) -> Array:
        """The same, with the misfits taken as they came out: an error in those is no error in the sum."""
        misfit = None if self.factor is None else np.abs(self.factor.matvec(x) - self.observed)
        return self._terms(np.abs(x), np.abs(x - self.center), misfit)

    def _terms(self, size: Array, offset: Array, misfit: Array) -> Array:
        total = self.weights * offset
        if self.linear is not None:
            total += np.abs(self.linear)
        if self.factor is not None:
            total += self.factor.absolute.rmatvec(misfit)
        if self.matrix is not None:
            total += self.matrix.absolute.matvec(size)
        return total

    def curvature(self, direction: Array) -> Array:
        """The Hessian's product with a direction."""
        image = self.weights * direction
        if self.factor is not None:
            image += self.factor.rmatvec(self.factor.matvec(direction))
        if self.matrix is not None:
            image += self.matrix.matvec(direction)
        return image

    @property
    def explicit(self) -> bool:
        """Whether its maps can be written out."""
        return all(part is None or part.explicit for part in (self.factor, self.matrix))

    @property
    def gram_entries(self) -> float:
        """About how many entries factorᵀ factor has."""
        if self.factor is None:
            return 0.0
        if self.factor.kind == "dense":
            return float(self.factor.shape[1]) ** 2
        counts = np.diff(self.factor.sparse.indptr).astype(float)
        return min(float(counts @ counts), float(self.factor.shape[1]) ** 2)

    def coupled_terms(self) -> list[Block]:
        """The parts that are not diagonal, as terms."""
        terms, half, n = [], np.array([0.5]), len(self.center)
        if self.factor is not None and self.observed is not None:
            misfit = Term(SumSquares(), half, self.factor.shape[0], -self.observed)
            terms.append(Block(self.factor, misfit, name="objective"))
        if self.matrix is not None:
            terms.append(Block(diagonal(n), Term(QuadraticForm(self.matrix), half, n), name="objective"))
        return terms

    def hessian(self, with_factor: bool = True) -> SparseArray:
        """The Hessian, written out."""
        total = sp.diags_array(np.array(self.weights), format="csr")
        if self.factor is not None and with_factor:
            total = total + gram(self.factor)
        return total if self.matrix is None else total + self.matrix.sparse


class Pool(NamedTuple):
    """Some cuts of a set that has an oracle, each with its multiplier."""

    rows: Cuts
    y: Array

    @property
    def normal(self) -> Array:
        """The multiplier of the whole set."""
        return self.rows.matrix.T @ self.y

    @property
    def padded(self) -> Array:
        """The multipliers of its relaxed block, which has one row even if the pool has none."""
        return self.y if len(self.y) else np.zeros(1)

    def taking(self, y: Array) -> Pool:
        """With the multipliers of a relaxed block whose first rows are these."""
        return Pool(self.rows, np.maximum(y[: len(self.y)], 0.0))

    def grown(self, more: Cuts) -> Pool:
        return Pool(self.rows.joined(more), np.append(self.y, np.zeros(len(more.sides))))


class Candidate(NamedTuple):
    """A point and one multiplier for each block, in the user's units."""

    x: Array
    y: Sequence[Array]
    # A `Cut` for a block that has no prox, a `Pool` for one that has an oracle, and at OBJECTIVE any `Branched`.
    cuts: Mapping[int, Any] = {}


@dataclass(frozen=True, eq=False)
class Program:
    """The user's convex problem in the user's units: a quadratic plus terms, over sets under maps."""

    objective: Quadratic
    blocks: Sequence[Block]
    bounds: int | None = None  # the block of simple bounds, whose map is the identity
    any_point: bool = False  # the objective is only there to guide the search for a feasible point
    memo: Memo = field(default_factory=Memo)

    @property
    def size(self) -> int:
        return len(self.objective.center)

    @property
    def box(self) -> Interval | None:
        """The simple bounds."""
        piece = None if self.bounds is None else self.blocks[self.bounds].piece
        return piece if isinstance(piece, Interval) else None

    @property
    def oracles(self) -> list[int]:
        """The blocks that are known by their cuts."""
        return [k for k, block in enumerate(self.blocks) if block.piece.traits.has_oracle]

    @property
    def coupling(self) -> list[LinearMap]:
        """The maps whose rows combine entries."""
        parts = [block.map for block in self.blocks if not isinstance(block.map, Gather)]
        return parts + [part for part in (self.objective.factor, self.objective.matrix) if part is not None]

    def fill(self) -> Fill:
        """Of one factorisation of the optimality conditions. It takes about as long as 50 sweeps to find."""
        parts = self.coupling
        if not all(part.explicit for part in parts):
            return Fill(np.inf, np.inf)
        return self.memo.get("fill", parts, lambda: fill_of(parts, self.size))

    def scaled_map(self, k: int) -> LinearMap:
        """Block k's map on the coordinates in which a weighted distance is Euclidean, up to a factor."""
        scaling, operator = self.objective.scaling, self.blocks[k].map
        if not isinstance(scaling, np.ndarray):
            return operator
        return self.memo.get(
            ("in units", k), (operator, scaling), lambda: compose(operator, diagonal(len(scaling), scaling))
        )

    def cold_start(self) -> Candidate:
        return Candidate(self.objective.center, [filled(block.piece.size, 0.0) for block in self.blocks])


class Approximation(NamedTuple):
    """BA-MSF: minimise ½‖u − target‖² plus the terms, over the sets. The user's point is `to_user` @ u.

    When the user's objective is not strongly convex, `retarget` gives the target of the projection
    that is anchored at a user's point, and a sequence of such projections solves the problem.
    """

    target: Array
    blocks: Sequence[Block]
    to_user: LinearMap
    gain: float  # the user's objective is `gain` times this one, so a term's steps are divided by it
    # Multipliers for the program's blocks from (u, these blocks' multipliers), and the other way round.
    recover: Callable[[Array, Sequence[Array]], list[Array]]
    restate: Callable[[Candidate], list[Array]]
    origins: Sequence[int | None]  # the program's block behind each of these, if there is just one
    retarget: Callable[[Array], Array] | None = None
    rewrites: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Convex:
    """A convex problem, as stated and as a projection. `projection(fuse)` is built on first use."""

    program: Program
    rewrite: Callable[[Program, bool], Approximation] | None = None  # the compiler's; None if never needed
    boxes: frozenset[int] = frozenset()  # the constraints whose rows were stated as one box under a map
    constraint_count: int | None = None  # of the model, with those that its variables declare
    _built: dict[bool, Approximation] = field(default_factory=dict)

    @property
    def any_point(self) -> bool:
        return self.program.any_point

    def with_program(self, program: Program) -> Self:
        return replace(self, program=program, _built={})

    def projection(self, fuse: bool) -> Approximation:
        if fuse not in self._built:
            assert self.rewrite is not None
            self._built[fuse] = self.rewrite(self.program, fuse)
        return self._built[fuse]

    def cold_start(self) -> Candidate:
        return self.program.cold_start()


@dataclass(frozen=True, eq=False)
class Mixed(Convex):
    """A problem that is convex but for its `whole` entries, and for blocks that are sets of choices.

    A candidate has the multipliers of the convex problem that is left once those are fixed.
    """

    whole: Array = None
    entry: Callable[[int], str] = str  # an entry of x, as the user knows it
    start: Array = None  # the variables' values, with NaN where one has none
    implied: frozenset[int] = frozenset()  # the constraints that no conflict names

    def cold_start(self) -> Candidate:
        return Candidate(self.start, [])


class Branched(NamedTuple):
    """What an engine has shown: that no whole point has a value below `bound`."""

    bound: float = -np.inf
    resolution: float = 0.0  # the least difference of two values that the engine can tell
    gap: float = 0.0  # the relative distance from it within which a point is optimal
    note: str = ""  # why it will come no closer


class Differentiable(Protocol):
    """A function of the flat vector, with values in a flat array."""

    def values(self, x: Array) -> Array: ...

    def jacobian(self, x: Array) -> LinearMap: ...

    def pullback(self, x: Array, cotangent: Array, columns: Array | slice = ...) -> Array:
        """The transposed Jacobian's product with a vector, in the given columns only."""

    def magnitude(self, x: Array) -> float:
        """The size of the terms behind the sum of the values, each weighted by its effect on that sum."""


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Nonlinear equations or inequalities: the function's values lie in `rows`."""

    function: Differentiable
    rows: Interval
    owner: int
    name: str


@dataclass(frozen=True, eq=False)
class Part:
    """A group of variables of the block form: some entries of x, with their own sets and terms."""

    name: str
    columns: Array | slice
    members: Sequence[int]  # which of the form's blocks are its own
    blocks: Sequence[Block]  # those blocks, on its entries alone
    bounds: int | None
    projector: Callable[[Array, float], Convex]  # its subproblem, for a target and a weight σ
    convex: bool  # if not, it has just one set, under a map that only reorders


@dataclass(frozen=True, eq=False)
class Nonconvex:
    """SIP, or with `parts` the block form: find x in every set, and make any objective stationary there.

    A candidate has one multiplier for each block, and then one for each nonlinear constraint.
    """

    blocks: Sequence[Block]
    bounds: int | None
    nonlinear: Sequence[Nonlinear]
    objective: Differentiable | None  # the smooth part; the blocks may hold terms
    start: Array  # the variables' values, or else the target; NaN where there is neither
    length: float  # the size of an entry of a random start
    spans: Sequence[slice]  # of the variables, each of which may have a unit of its own
    parts: Sequence[Part] | str = "it was compiled to the SIP form"  # the block form, or why there is none
    domain: Array | None = None  # 0 for an entry whose logarithm or root is taken, and −∞ for the others
    least: float = -np.inf  # a value that the objective cannot fall below
    has_start: bool = True  # some variable has a value
    convex_objective: tuple[Quadratic, Sequence[Block]] | None = None  # the whole of it, if it is convex
    as_convex: Callable[[Program], Convex] = Convex  # makes a convex subproblem ready for any method
    memo: Memo = field(default_factory=Memo)

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def any_point(self) -> bool:
        return self.objective is None

    def cold_start(self) -> Candidate:
        sizes = [
            *(block.piece.size for block in self.blocks),
            *(constraint.rows.size for constraint in self.nonlinear),
        ]
        return Candidate(self.start, [np.zeros(size) for size in sizes])


class Step(NamedTuple):
    """One iteration: its method, the method's own guess at the relative error, and the time so far."""

    iteration: int
    method: str
    residual: float
    elapsed: float
    inner: int = 0  # iterations of a subsolver, for the methods that have one
    sent: int = 0  # bytes exchanged between nodes
    bound: float | None = None  # a distributed solve's dual value, which is at most the optimal value
