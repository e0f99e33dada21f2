"""The two products with the Jacobian of an answer, on the real leaves that a model holds."""

from __future__ import annotations

import threading
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, largest, norm, with_entries
from nearpoint.derivatives.answer import Answer
from nearpoint.derivatives.blocks import SLACK
from nearpoint.derivatives.edges import without_edges
from nearpoint.derivatives.kkt import LinearisedKkt, Link
from nearpoint.derivatives.system import System
from nearpoint.derivatives.tape import STEEP, Flow
from nearpoint.derivatives.vertex import at_vertex
from nearpoint.errors import SolveError
from nearpoint.maps import LinearMap, Matrix
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Opaque
from nearpoint.model.graph import add
from nearpoint.model.leaves import Parameter, Variable

CLASH = 1e-4 / SLACK  # a multiplier that changes this much faster than the data belongs to dependent rows
LOOSE = (
    1e8  # a point on curved sets that a unit gradient moves this far is held only by the error of the solve
)


class _Conditions:
    """The linearised conditions, with or without the rows that touch their sides with a multiplier of 0."""

    def __init__(self, kkt: LinearisedKkt, faint: bool) -> None:
        self.kkt, self.outline, self.tape = kkt, kkt.outline, kkt.tape
        self.rows = kkt.of_rows(faint)
        self.actives: list[Link] = [*self.rows, *kkt.curved]
        hessian_blocks = [block for _, block in kkt.hessian_blocks.values()]
        self.system = System(
            kkt.width, hessian_blocks, [link.active for link in self.actives], kkt.dual_scale
        )

    def right_side(self, changes: Mapping[Parameter, Any]) -> Array:
        """What the changes of the parameters leave of the conditions at a fixed point and fixed multipliers."""
        tape, outline, kkt = self.tape, self.outline, self.kkt
        tangents = tape.push(outline.varying, dict(changes.items()))
        right, flow = np.zeros(self.system.size), Flow()
        for link, span in zip(self.actives, self.system.spans):
            if link.root in tangents:
                shift = link.select.matvec(np.ravel(tangents[link.root]))
                right[span] = link.active.derivative.apply(shift) - shift
            for node, slopes in link.arguments:
                if node in tangents:
                    right[span] += link.select.matvec(slopes.matvec(np.ravel(graph.dense(tangents[node]))))
        for root, block in kkt.hessian_blocks.values():
            if root in tangents:
                add(flow, root, block.hessian.matvec(np.ravel(tangents[root])))
        for node, k in outline.products:
            if (data := tree.operands(node)[k]) in tangents and node in kkt.weights:
                tape.cross_forward(flow, node, k, kkt.weights[node], tangents[data])
        tape.reverse_sweep(outline.moving, flow, False)
        for link, span in zip(self.actives, self.system.spans):
            if link.release is not None and link.release[0] in flow:
                right[span] += link.select.matvec(link.release[1] * flow[link.release[0]])
        right[: kkt.width] = -kkt.answer.scaling * self.flat(flow)
        return right

    def flat(self, parts: Mapping[Any, Array]) -> Array:
        """The cotangent of x from those of the variables."""
        total, layout = np.zeros(self.kkt.width), self.outline.layout
        for variable in self.outline.variables:
            if variable in parts:
                layout.map(variable).add_rmatvec(np.ravel(parts[variable]), total)
        return total

    def moves(self, solution: Array) -> dict[Any, Array]:
        """Each variable's part of a solution."""
        move = self.kkt.answer.scaling * solution[: self.kkt.width]
        return {variable: self.outline.layout.value(variable, move) for variable in self.outline.variables}

    def pulled_back(self, solution: Array) -> Flow:
        """The transpose of `right_side`, for the system's solution with a right side in x alone."""
        tape, outline, kkt = self.tape, self.outline, self.kkt
        move, flow, released = solution[: kkt.width], Flow(), Flow()
        for link, span in zip(self.actives, self.system.spans):
            if tree.has_parameters(link.root):
                add(flow, link.root, -link.select.rmatvec(solution[span]))
            if link.arguments or link.release:
                on_prox = link.select.rmatvec(link.active.map.matvec(move) + solution[span])
                for node, slopes in link.arguments:
                    add(flow, node, slopes.rmatvec(on_prox))
                if link.release is not None:
                    released[link.release[0]] = -link.release[1] * on_prox
        for root, (operator, hessian) in kkt.hessian_blocks.values():
            if tree.has_parameters(root):
                add(flow, root, -hessian.matvec(operator.matvec(move)))
        tangents = tape.push(outline.moving, self.moves(solution), released) if outline.products else {}
        for node, k in outline.products:
            if node in kkt.weights:
                tape.cross_back(flow, node, k, -kkt.weights[node], tangents)
        return tape.reverse_sweep(outline.varying, flow, True)

    def rows_clash(self) -> bool:
        """Whether inequalities that depend on each other are moved apart by a random change of the parameters."""
        bounds = [~rows.group.equal[rows.touching] for rows in self.kkt.rows if rows.touching.any()]
        if not (self.outline.constraints_vary and any(is_bound.any() for is_bound in bounds)):
            return False
        right = self.right_side(self.outline.memo.get("probe", (), self._probe))
        guess = next(self.system.guesses(), None)
        if guess is None or not (size := largest(right[self.kkt.width :])):
            return False
        right[: self.kkt.width] = 0.0
        solution = guess(right / size)
        return any(
            largest(solution[span][is_bound]) > CLASH for is_bound, span in zip(bounds, self.system.spans)
        )

    def _probe(self) -> dict[Parameter, Any]:
        rng, probe = np.random.default_rng(0), dict[Parameter, Any]()
        for parameter, value in self.kkt.answer.data.items():
            if not isinstance(value, LinearMap):
                probe[parameter] = rng.standard_normal(parameter.shape)
            elif isinstance(value, Matrix):
                probe[parameter] = Matrix(with_entries(value.matrix, rng.standard_normal(value.matrix.nnz)))
        return probe

    def holds(self, entries: Array) -> bool:
        """Whether these entries of x are unique: only then can the conditions balance any gradient in them."""
        right = np.zeros(self.system.size)
        right[: len(entries)] = entries * np.random.default_rng(0).standard_normal(len(entries))
        solution = self.system.solve(right)
        is_curved = any(link.active.is_curved for link in self.actives) or any(
            isinstance(atom, Opaque) for atom in self.kkt.hessian_blocks
        )
        return solution is not None and not (
            is_curved and norm(solution[: len(entries)]) > LOOSE * norm(right)
        )


class Sensitivity:
    """Nothing is linearised before the first product, and later ones share that work."""

    def __init__(self, answer: Answer) -> None:
        self.answer, self._lock = answer, threading.Lock()
        self._unique = answer.firm

    def __reduce__(self) -> tuple[Any, ...]:
        return Sensitivity, (self.answer,)

    @cached_property
    def _conditions(self) -> _Conditions:
        """Where the rows' multipliers are not unique and that matters, they are taken at a vertex of their set."""
        found = _Conditions(without_edges(LinearisedKkt(self.answer)), True)
        if found.rows_clash() and (multipliers := at_vertex(found.kkt)) is not None:
            kkt = LinearisedKkt(found.kkt.answer._replace(multipliers=multipliers))
            kkt.rows = [
                rows._replace(touching=rows.touching & (rows.group.equal | (y > 0)))
                for rows, y in zip(kkt.rows, multipliers)
            ]
            return _Conditions(kkt, True)
        return found

    def _require_unique(self, variables: Collection[Variable]) -> None:
        layout, kkt = self.answer.outline.layout, self._conditions.kkt
        entries = np.zeros(layout.width, bool)
        for variable in variables:
            entries[layout.spans[variable]] = True
        if not (entries & ~self._unique).any():
            return
        is_strict = all(np.array_equal(rows.touching, rows.pulling) for rows in kkt.rows)
        if not (self._conditions if is_strict else _Conditions(kkt, False)).holds(entries):
            names = ", ".join(variable.name for variable in list(variables)[:6])
            raise SolveError(
                f"the answer for {names} is not unique, or too nearly so, and has no derivative; "
                "add a small sum_squares of the variables to the objective"
            )
        self._unique = self._unique | entries

    def _solved(self, right: Array, may_clash: bool) -> Array:
        solution = self._conditions.system.solve(right, may_clash) if largest(right) < STEEP**0.5 else None
        if solution is None:
            raise SolveError(
                "the derivative could not be verified: it is infinite here, or the optimality conditions are too "
                "ill-conditioned; rescale the data, or solve with a smaller tol"
            )
        return solution

    def jvp(self, changes: Mapping[Parameter, Any], variables: Collection[Variable]) -> dict[Variable, Array]:
        with self._lock, np.errstate(all="ignore"):
            self._require_unique(variables)
            return self._conditions.moves(self._solved(self._conditions.right_side(changes), True))

    def vjp(self, cotangents: Mapping[Variable, Array]) -> dict[Parameter, Any]:
        """The gradient in a sparse parameter is sparse, and that in an operator is None."""
        with self._lock, np.errstate(all="ignore"):
            self._require_unique(cotangents)
            conditions = self._conditions
            right = np.zeros(conditions.system.size)
            right[: conditions.kkt.width] = self.answer.scaling * conditions.flat(cotangents)
            size = largest(right) or 1.0
            flow = conditions.pulled_back(self._solved(right / size, False))
            return {p: _gradient(p, value, flow, size) for p, value in self.answer.data.items()}


def _gradient(parameter: Parameter, value: Any, flow: Flow, factor: float) -> Any:
    if isinstance(value, LinearMap) and not isinstance(value, Matrix):
        return None
    if isinstance(value, Matrix):
        entries = flow.get(value, 0.0) + np.zeros(value.matrix.nnz)  # type: ignore[call-overload]
        if parameter in flow:
            entries += flow[parameter].reshape(parameter.shape)[sp.coo_array(value.matrix).coords]
    else:
        entries = flow[parameter].reshape(parameter.shape) if parameter in flow else np.zeros(parameter.shape)
    if not largest(entries) < STEEP**0.5:
        raise SolveError(f"the derivative in {parameter.name} is infinite at this value of it")
    entries = factor * entries
    return with_entries(value.matrix, entries).copy() if isinstance(value, Matrix) else entries
