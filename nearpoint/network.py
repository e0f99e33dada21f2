"""`Network`: one problem whose parts stay with the nodes of a graph."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nearpoint.compile.convex import ConvexCompiler
from nearpoint.compile.survey import Survey
from nearpoint.core import limits
from nearpoint.core.data import Array, Shape, as_shape
from nearpoint.core.forms import Candidate, Convex
from nearpoint.errors import ModelError
from nearpoint.model.leaves import Variable
from nearpoint.problem import Problem
from nearpoint.result import Progress, Result
from nearpoint.solve import driver, results
from nearpoint.solve.choose import Stage


def _compiled(node: Callable[[Variable], Problem], shape: Shape) -> Convex:
    """A node's problem, with the shared variable first. This runs where the node lives."""
    x = Variable(shape, name="x")
    problem = node(x)
    if not isinstance(problem, Problem):
        raise ModelError(f"it must return a Problem, but returned {problem!r:.60}")
    survey = Survey(problem.objective, problem.constraints)
    survey.variables = [x, *(variable for variable in survey.variables if variable is not x)]
    survey.verify()
    form: Convex = ConvexCompiler(survey, whole=False).compile().form
    return form


class Network:
    """Minimise the sum of the nodes' convex objectives over all their constraints.

    Each node is a callable `x -> Problem`, which runs where the node lives; other variables in its problem
    are its own. `edges` is pairs of node numbers, a NetworkX graph, or a function from the round's number
    to either. The graph must be connected.
    """

    def __init__(
        self, shape: int | Shape, nodes: Iterable[Callable[[Variable], Problem]], edges: Any
    ) -> None:
        from nearpoint.backends.distributed.topology import Topology

        self._x, self._nodes = Variable(as_shape(shape, "the network's x"), name="x"), list(nodes)
        if not self._nodes or not self._x.size:
            raise ModelError("a network needs at least one node, and a shape with at least one entry")
        for index, node in enumerate(self._nodes):
            if not callable(node):
                raise ModelError(f"node {index} must be a callable x -> Problem, not {type(node).__name__}")
        self._topology = Topology(edges, len(self._nodes))
        self._resume: Any = None

    def solve(
        self,
        client: Any = None,
        *,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[Progress], Any] | None = None,
        **method_options: Any,
    ) -> Result:
        """Solve in this process, or on a `dask.distributed` client. `result["x"]` is the answer.

        A second call resumes from the nodes' multipliers unless `warm_start` is False.
        An iteration is one round. The options are `schedule`, `coordinates`, `accelerate`, `cuts` and `seed`.
        """
        from nearpoint.backends.distributed.coordinator import Coordinator

        settings, x = results.settings_of(tol, max_iter, time_limit), self._x

        def values(flat: Array) -> dict[Variable, Array | None]:
            answer = flat[: x.size].reshape(x.shape).copy()
            answer.flags.writeable = False
            return {x: answer}

        builders = [functools.partial(_compiled, node, x.shape) for node in self._nodes]
        network = Coordinator(builders, x.size, self._topology, client, self._resume if warm_start else None)
        try:
            with results.observed(settings, callback, verbose, values) as settings:
                outcome = driver.run(
                    network,
                    [Stage("distributed", network)],
                    Candidate(np.zeros(0), []),
                    settings,
                    method_options,
                )
            with limits.until(settings.deadline):
                self._resume = None if outcome.certificate is None else network.resume()
        finally:
            network.transport.close()
        certificate, history = outcome.certificate, tuple(outcome.history)
        certificate = (
            certificate if certificate and len(certificate.candidate.x) else None
        )  # the time was up before any round
        value = None if certificate is None or math.isnan(certificate.value) else certificate.value
        residuals = results.residuals_of(certificate)
        conflict, seconds = (
            tuple(f"node {k}" for k in outcome.conflict),
            time.perf_counter() - settings.started,
        )
        point = {x: None} if certificate is None else values(certificate.candidate.x)
        result = Result(
            outcome.status,
            value,
            outcome.method,
            len(history),
            seconds,
            residuals,
            history,
            conflict,
            point,
            bound=outcome.bound if math.isfinite(outcome.bound) else None,
        )
        if verbose:
            print(result)
        if result.status in results.UNFINISHED:
            results.warn_unfinished(result, outcome.note or "solve again to resume, or allow a looser tol")
        return result

    def __repr__(self) -> str:
        edges = "changing" if self._topology.fixed is None else len(self._topology.fixed)
        return f"<Network of {len(self._nodes)} nodes and {edges} edges, x of shape {self._x.shape}>"
