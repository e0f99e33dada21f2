"""Many problems of one row form, solved in one call. Each starts cold, so that none depends on its neighbours."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nearpoint.backends.primal_dual.course import OPTIMAL
from nearpoint.backends.primal_dual.engine import POINT, STATUS
from nearpoint.compile.template import input_of
from nearpoint.core.data import Array
from nearpoint.model import graph, tree
from nearpoint.model.expression import Expression
from nearpoint.result import Result
from nearpoint.solve.resident import Resident, answer_of


class Stack:
    """`stacked` has `count` values of some parameters, and `shared` one of each other. What has `passed` is optimal."""

    def __init__(
        self,
        resident: Resident,
        stacked: Mapping[Any, Array],
        shared: Mapping[Any, Any],
        count: int,
        tol: float,
    ) -> None:
        started, template = time.perf_counter(), resident.template
        self._resident, self._stacked, self._shared, self._tol = resident, stacked, shared, tol
        self._data = np.empty((count, len(template.recipe.inputs)))
        for node, span in template.inputs.items():
            if node in stacked:
                self._data[:, span] = stacked[node].reshape(count, -1)
            else:
                items = range(count if any(leaf in stacked for leaf in graph.leaves([node])) else 1)
                self._data[:, span] = [input_of(node, self._item(k)) for k in items]
        self._engine = resident.engine_for(template.recipe)
        self._answers = self._engine.solve(self._data, tol)
        self.passed = self._answers[:, STATUS] == OPTIMAL
        first = int(self.passed.argmax())
        self.passed &= self.passed[first] and resident.audited(self._answers[first], self._item(first), tol)
        self._seconds = (time.perf_counter() - started) / count

    def _item(self, k: int) -> dict[Any, Any]:
        return {**self._shared, **{parameter: values[k, ...] for parameter, values in self._stacked.items()}}

    def points(self) -> dict[Any, Array]:
        return self._resident.template.points(self._answers[:, POINT:])

    def results(self) -> Iterator[tuple[int, Result]]:
        for k in np.flatnonzero(self.passed).tolist():
            yield k, answer_of(self._resident, self._answers[k], {}, self._tol, self._seconds)

    def vjp(self, cotangents: Mapping[Any, Array]) -> tuple[dict[Any, Array], Array]:
        """Each parameter's flat gradients from the variables' cotangents, and the problems for which they are sure."""
        template = self._resident.template
        seeds = np.zeros((len(self._data), template.width))
        for variable, cotangent in cotangents.items():
            place, rows = template.layout.map(variable), cotangent.reshape(len(seeds), -1)
            if place.contiguous:
                seeds[:, place.index] = rows
            else:
                np.add.at(seeds.T, place.positions, rows.T)
        flows, is_sure = self._engine.vjp(
            self._data, self._answers, seeds, template.varying(), template.layout.width
        )
        found: dict[Any, Array] = {}
        for node, span in template.inputs.items():
            parts = (
                self._to_parameters(node, flows[:, span]) if tree.operands(node) else {node: flows[:, span]}
            )
            for parameter, part in parts.items():
                graph.add(found, parameter, part)
        return found, is_sure

    @np.errstate(all="ignore")  # what is not finite is not sure
    def _to_parameters(self, root: Expression, flows: Array) -> dict[Any, Array]:
        """Through an input that Python computes."""
        nodes = graph.ordered([root], tree.has_parameters)
        found = {
            n: np.zeros((len(flows), n.size))
            for n in nodes
            if tree.has_parameters(n) and not tree.operands(n)
        }
        for k in np.flatnonzero(flows.any(axis=1)).tolist():
            graph.evaluate(root, values := self._item(k))

            def pullback(node: Expression, place: int, cotangent: Array, values: Any = values) -> Array:
                operands = [graph.dense(values[arg]) for arg in tree.operands(node)]
                if place and not tree.is_linear(node):  # a function's own datum
                    return np.full(tree.operands(node)[place].size, np.nan)
                return tree.pullback(node, place, operands, cotangent)

            flow = graph.reverse_sweep(nodes, {root: flows[k]}, graph.towards(parameters=True), pullback)
            for parameter, rows in found.items():
                rows[k] = flow[parameter]
        return found
