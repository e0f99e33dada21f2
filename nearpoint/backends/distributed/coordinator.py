"""The client's side of a distributed solve: the common objective, recovery, and the gathered certificate.

Σ wᵢ/2 ‖x − vᵢ‖² is W/2 ‖x − v‖² and a constant, so each node takes an equal share of the one distance.
That lets a node have no target of its own, and it is only a choice of the edges' first multipliers.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nearpoint.backends.distributed.infeasibility import clashing_nodes
from nearpoint.backends.distributed.node import Stepping, Summary
from nearpoint.backends.distributed.topology import Round, Topology
from nearpoint.backends.distributed.transports import Builders, InProcess, OnDask, Overdue
from nearpoint.backends.distributed.worker import Lost
from nearpoint.core import limits
from nearpoint.core.data import Array, largest, norm
from nearpoint.core.forms import Block, Candidate, Program, Quadratic
from nearpoint.errors import ModelError, SolveError
from nearpoint.functions.pieces import Interval
from nearpoint.maps import diagonal
from nearpoint.verify.blocks import Scales, added
from nearpoint.verify.certificate import Certificate, at_point_or_cleaned
from nearpoint.verify.measure import measured
from nearpoint.verify.termination import Infeasibility, Termination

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
        by_node = dict(sorted(item for shard in private for item in shard.items()))
        edges = np.cumsum([self.shared, *(len(part.weights) for part in by_node.values())]).tolist()
        whole = Summary._make(
            map(np.concatenate, zip(functools.reduce(Summary.plus, shared), *by_node.values()))
        )
        self.size, any_point = edges[-1], not any(goals)
        self.takes_inertia = all(exact) and not self.stepping.cuts
        self.copies = np.where(np.arange(self.size) < self.shared, self.count, 1)
        weights = np.ones(self.size) if any_point else whole.weights
        center = whole.moment / np.where(weights > 0, weights, 1.0)
        scaling = (
            None
            if not weights.all()
            else float(weights[0]) ** -0.5
            if np.ptp(weights) == 0
            else weights**-0.5
        )
        goal = Quadratic(weights, center, whole.linear if whole.linear.any() else None, scaling=scaling)
        curved = whole.bend[whole.bend > 0]
        typical = DAMPING * np.exp(np.log(curved).mean()) if curved.size else largest(whole.linear) or 1.0
        self.scaling = np.where(whole.lengths > 0, whole.lengths, 1.0) ** -0.5
        damping = np.where(weights > 0, 0.0, typical)
        self.weights, self.proximal_share = weights + damping, damping / (weights + damping)
        self.anchor = (
            np.zeros(self.size) if self.anchor is None or len(self.anchor) != self.size else self.anchor
        )
        target = (weights * center - whole.linear + damping * self.anchor) / self.weights
        spans = {index: slice(edges[k], edges[k + 1]) for k, index in enumerate(by_node)}
        constant = sum(
            self.transport.call(
                "configure", spans, goal, any_point, self.weights / self.copies, target, self.stepping
            )
        )
        self.crossed = bool((whole.lower > whole.upper).any())
        box = Block(diagonal(self.size), Interval(whole.lower, whole.upper))
        self.program = Program(
            Quadratic(weights, center, goal.linear, constant=constant, scaling=scaling), [box], 0, any_point
        )
        # The dual value is a bound on the user's problem only if that is itself the projection.
        self.least = None if damping.any() or any_point else sum(goal.parts(target)) + constant
        self.transport.call("move", self.gathered(), False)
        self.ready, self.epoch = True, self.epoch + 1

    def gathered(self) -> Array:
        """The mean of the nodes' points."""
        self.latest = sum(self.transport.call("total", self.size)) / self.copies
        return self.latest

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
            if all(np.isfinite(y).all() for of_node in multipliers.values() for y in of_node):
                return Resume(multipliers, self.anchor)
        return None

    def move_anchor(self, length: float, share: float) -> float:
        """Begin the next projection of a sequence if this one's steps are short beside the distance moved."""
        x = self.gathered()
        moved = norm(self.proximal_share * (x - self.anchor) * self.weights**0.5)
        if length <= share * moved:
            self.transport.call("move", self.proximal_share * (x - self.anchor), True)
            self.anchor, self.epoch = x, self.epoch + 1
        return moved

    def termination(self, tol: float) -> Termination:
        return _GatheredTermination(self, tol)


class _GatheredBlocks:
    """The nodes' blocks at a point, measured where they are. Each call is one exchange."""

    def __init__(self, network: Coordinator, x: Array) -> None:
        self.call, self.size = network.transport.call, len(x)
        self.call("measuring", "at", self.size, x)

    def _sum(self, member: str, *arguments: Any) -> Any:
        return added(self.call("measuring", member, self.size, *arguments))

    def overview(self, scaling: Array, slack: bool) -> Any:
        return self._sum("overview", scaling, slack)

    def measure(self, scales: Scales, sharp: bool) -> Any:
        return self._sum("measure", scales, sharp)

    def above_zero(self) -> Any:
        return self._sum("above_zero")

    def begin(self, budget: float, accuracy: float) -> tuple[Array, None]:
        return self._sum("begin", budget, accuracy), None

    def product(self, direction: Array, taken: float) -> Array:
        return self._sum("product", direction, taken)

    def corrected(self, taken: float) -> Any:
        return self._sum("corrected", taken)


class _GatheredTermination(Termination):
    """The convex certificate, with each node's blocks measured where they are."""

    def __init__(self, network: Coordinator, tol: float) -> None:
        self.network, self.tol, self.success, self.doubts = network, tol, "optimal", 0
        with contextlib.suppress(Overdue):
            self.success = "feasible" if network.surely(lambda: network.program.any_point) else "optimal"

    def check(self, candidate: Candidate, sharp: bool) -> Certificate:
        with contextlib.suppress(Overdue):
            return self.network.surely(lambda: self._check(candidate.x, sharp))
        return Certificate(np.inf, np.inf, np.inf, candidate)

    def infeasibility(self, certificate: Certificate, ended: bool) -> Infeasibility | None:
        network, self.doubts = self.network, self.doubts + 1
        is_due = ended or DOUBTS <= self.doubts < DOUBTS + SEARCHES
        if certificate.primal_residual <= self.tol or limits.is_over() or not (is_due or network.crossed):
            return None
        x, conflict = np.nan_to_num(certificate.candidate.x, posinf=0.0, neginf=0.0), None
        with contextlib.suppress(Overdue):
            conflict = network.surely(
                lambda: clashing_nodes(network.transport.call, x, network.scaling, network.count)
            )
        return None if conflict is None else Infeasibility("infeasible", conflict)

    def _check(self, x: Array, sharp: bool) -> Certificate:
        network, program = self.network, self.network.program
        if network.crossed or len(x) != network.size or not np.isfinite(x).all():
            return Certificate(np.inf, np.inf, np.inf, Candidate(x, []))
        scaling, box = (
            network.scaling if program.objective.scaling is None else program.objective.scaling,
            program.box,
        )

        def certified(at: Array) -> Certificate:
            return measured(
                program, Candidate(at, []), _GatheredBlocks(network, at), scaling, self.tol, sharp
            ).certificate()

        assert box is not None
        return at_point_or_cleaned(program, box.clip(x), scaling, self.tol, certified)
