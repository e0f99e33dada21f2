"""The client's side of a distributed solve: the common objective, recovery, and the gathered certificate.

Σ wᵢ/2 ‖x − vᵢ‖² is W/2 ‖x − v‖² and a constant, so each node takes an equal share of the one distance.
That lets a node have no target of its own, and it is only a choice of the edges' first multipliers.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nearpoint import limits
from nearpoint.backends.distributed.clash import clashing_nodes
from nearpoint.backends.distributed.node import Stepping, Summary
from nearpoint.backends.distributed.topology import Round, Topology
from nearpoint.backends.distributed.transports import Builders, InProcess, OnDask, Overdue
from nearpoint.backends.distributed.worker import Lost
from nearpoint.data import TINY, Array, largest, norm
from nearpoint.errors import ModelError, SolveError
from nearpoint.forms import Block, Candidate, Program, Quadratic
from nearpoint.functions.pieces import Interval
from nearpoint.maps import diagonal
from nearpoint.verify import checker
from nearpoint.verify.judge import Certificate, Judge
from nearpoint.verify.leeway import PLAIN_STEPS

T = TypeVar("T")
DAMPING = 0.1  # the anchor's weight on entries that have none, beside a typical curvature
RECOVERIES = 5  # in a row, after which a node is taken to be what ends its workers
DOUBTS, SEARCHES = 2, 2  # reviews with no progress before a clash is looked for; and the most looks


class Resume(NamedTuple):
    """All that a later solve needs: the edges' multipliers follow from the nodes'."""

    multipliers: Mapping[int, Sequence[Array]] = {}
    anchor: Array | None = None


class Coordinator:
    """The network's vector is the shared entries, and then each node's private ones."""

    def __init__(
        self, builders: Builders, shared: int, topology: Topology, client: Any, resume: Resume | None = None
    ) -> None:
        if client is not None and not hasattr(client, "nthreads"):
            raise ModelError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
        self.shared, self.count, self.topology = shared, len(builders), topology
        self.transport = InProcess(builders, shared) if client is None else OnDask(builders, shared, client)
        self.multipliers, self.anchor = resume or Resume()
        self.latest = np.zeros(shared)  # the last point that has reached the client
        self.ready, self.epoch, self.stepping = False, 0, Stepping()

    def step_by(self, stepping: Stepping) -> None:
        """Choose the nodes' steps. Nodes that were set up for others are set up again."""
        self.ready, self.stepping = self.ready and stepping == self.stepping, stepping

    def surely(self, action: Callable[[], T]) -> T:
        """Do something on the shards, rebuilding any that is lost meanwhile."""
        for _ in range(RECOVERIES):
            try:
                if not self.ready:
                    self._set_up()
                return action()
            except Lost:
                self.ready = False
        raise SolveError(
            f"{RECOVERIES} workers were lost in a row; a node may be running its worker out of memory"
        )

    def _set_up(self) -> None:
        """Build the nodes that are missing, and bring all to one point.

        Nodes that survive keep their multipliers. The edges' are chosen anew, so it does not matter how far
        each shard had got when a worker was lost.
        """
        self.transport.place()
        if self.multipliers:
            self.transport.resume(self.multipliers)
        shared, private, goals, exact = zip(*self.transport.call("summary"))
        own = dict(sorted(item for shard in private for item in shard.items()))
        edges = np.cumsum([self.shared, *(len(part.weights) for part in own.values())]).tolist()
        whole = Summary._make(map(np.concatenate, zip(functools.reduce(Summary.plus, shared), *own.values())))
        self.size, any_point = edges[-1], not any(goals)
        self.takes_inertia = all(exact) and not self.stepping.cuts
        self.copies = np.where(np.arange(self.size) < self.shared, self.count, 1)
        weights = np.ones(self.size) if any_point else whole.weights
        center = whole.moment / np.where(weights > 0, weights, 1.0)
        units = (
            None
            if not weights.all()
            else float(weights[0]) ** -0.5
            if np.ptp(weights) == 0
            else weights**-0.5
        )
        goal = Quadratic(weights, center, whole.linear if whole.linear.any() else None, units=units)
        curved = whole.bend[whole.bend > 0]
        typical = DAMPING * np.exp(np.log(curved).mean()) if curved.size else largest(whole.linear) or 1.0
        self.units = np.where(whole.lengths > 0, whole.lengths, 1.0) ** -0.5
        damping = np.where(weights > 0, 0.0, typical)
        self.stiffness, self.give = weights + damping, damping / (weights + damping)
        self.anchor = (
            np.zeros(self.size) if self.anchor is None or len(self.anchor) != self.size else self.anchor
        )
        target = (weights * center - whole.linear + damping * self.anchor) / self.stiffness
        spans = {index: slice(edges[k], edges[k + 1]) for k, index in enumerate(own)}
        constant = sum(
            self.transport.call(
                "configure", spans, goal, any_point, self.stiffness / self.copies, target, self.stepping
            )
        )
        self.crossed = bool((whole.lower > whole.upper).any())
        box = Block(diagonal(self.size), Interval(whole.lower, whole.upper))
        self.program = Program(
            Quadratic(weights, center, goal.linear, constant=constant, units=units), [box], 0, any_point
        )
        # The dual value is a bound on the user's problem only if that is itself the projection.
        self.least = None if damping.any() or any_point else sum(goal.parts(target)) + constant
        self.transport.call("move", self.gathered()[0], False)
        self.ready, self.epoch = True, self.epoch + 1

    def gathered(self) -> tuple[Array, Array]:
        """The mean of the nodes' points, and the size of their objective terms' gradients."""
        points, pulls = zip(*self.transport.call("points", self.size))
        self.latest = sum(points) / self.copies
        return self.latest, sum(pulls)

    def run(self, rounds: Sequence[Round]) -> Array:
        """The rounds' reports."""
        reports, total = self.transport.run(rounds, self.size)
        self.latest = self.latest if total is None else total / self.copies
        return reports

    def candidates(self) -> dict[int, Candidate]:
        return {
            k: found
            for shard in self.surely(lambda: self.transport.call("candidates"))
            for k, found in shard.items()
        }

    def resume(self) -> Resume | None:
        """Where a later solve should start, if the nodes still answer and have not run off."""
        with contextlib.suppress(Overdue):
            multipliers = {k: found.y for k, found in self.candidates().items()}
            if all(np.isfinite(y).all() for own in multipliers.values() for y in own):
                return Resume(multipliers, self.anchor)
        return None

    def move_anchor(self, length: float, share: float) -> float:
        """Begin the next projection of a sequence if this one's steps are short beside the distance moved."""
        x = self.gathered()[0]
        moved = norm(self.give * (x - self.anchor) * self.stiffness**0.5)
        if length <= share * moved:
            self.transport.call("move", self.give * (x - self.anchor), True)
            self.anchor, self.epoch = x, self.epoch + 1
        return moved

    def judge(self, tol: float) -> Judge:
        return _GatheredJudge(self, tol)


class _GatheredLeeway:
    """The leeway of the nodes' blocks at the pairs of their last tally. Each product is one exchange."""

    def __init__(self, network: Coordinator, units: Array, budget: float, size: float) -> None:
        self.call = network.transport.call
        self.diagonal: Array = sum(self.call("leeway", units, budget, size))

    def product(self, direction: Array) -> Array:
        return sum(self.call("spared", direction))

    def preconditioners(
        self, ridge: Array, residual: Array
    ) -> Iterator[tuple[Callable[[Array], Array], int]]:
        yield (lambda left: left / (self.diagonal + ridge + TINY)), PLAIN_STEPS


class _GatheredJudge(Judge):
    """The convex checker, with each node's blocks paired where they are."""

    def __init__(self, network: Coordinator, tol: float) -> None:
        self.network, self.tol, self.success, self.doubts = network, tol, "optimal", 0
        with contextlib.suppress(Overdue):
            self.success = "feasible" if network.surely(lambda: network.program.any_point) else "optimal"

    def check(self, candidate: Candidate, sharp: bool, fine: bool) -> checker.Verdict:
        with contextlib.suppress(Overdue):
            return self.network.surely(lambda: self._check(candidate.x, sharp))
        return checker.Verdict(np.inf, np.inf, np.inf, candidate)

    def refute(self, verdict: checker.Verdict, ended: bool) -> Certificate | None:
        network, self.doubts = self.network, self.doubts + 1
        is_due = ended or DOUBTS <= self.doubts < DOUBTS + SEARCHES
        if verdict.feasibility <= self.tol or limits.is_over() or not (is_due or network.crossed):
            return None
        x, conflict = np.nan_to_num(verdict.candidate.x, posinf=0.0, neginf=0.0), None
        with contextlib.suppress(Overdue):
            conflict = network.surely(
                lambda: clashing_nodes(network.transport.call, x, network.units, network.count)
            )
        return None if conflict is None else Certificate("infeasible", conflict)

    def _check(self, x: Array, sharp: bool) -> checker.Verdict:
        network, program = self.network, self.network.program
        if network.crossed or len(x) != network.size or not np.isfinite(x).all():
            return checker.Verdict(np.inf, np.inf, np.inf, Candidate(x, []))
        pull, units = network.gathered()[1], program.objective.units
        units = network.units if units is None else units

        def judge(at: Array) -> checker.Verdict:
            slope = program.objective.gradient(at)
            scales = checker.scales_at(program, np.abs(at), np.abs(slope) + pull, self.tol, False, units)
            total = functools.reduce(checker.Tally.plus, network.transport.call("tally", at, scales, sharp))
            leeway = functools.partial(_GatheredLeeway, network, units)
            return checker.conclude(program, at, slope, scales, total, units, leeway, sharp)

        return checker.at_point_or_origin(program, program.blocks[0].piece.split(x, 1.0)[0], self.tol, judge)
