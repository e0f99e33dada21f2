"""The gradients of a stack of small problems, all at once. The conditions are those of `kkt`, written out densely."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nearpoint.backends.newton.dense_batch import DenseKkt, Proposal, pairs_of
from nearpoint.compile.dense import Compiled, Template
from nearpoint.core.data import EPS, TINY, Array
from nearpoint.model import batch_tape, tree
from nearpoint.model.atoms import QuadForm
from nearpoint.model.batch_tape import Arrays
from nearpoint.model.graph import add
from nearpoint.model.linear import MatMul, Multiply
from nearpoint.verify.dense_batch import Reading

RIDGE, REFINEMENTS = 1e-11, 8
ACCURACY, ENOUGH = 1e-10, 1e-6  # relative residuals: what is aimed at, and what is accepted
TOUCHING = 1e-12  # a slack this far below the row's terms is none
CLASH = 1e7  # a multiplier that changes this much faster than the sides belongs to dependent rows


class StackedSensitivity:
    """`values` and `weights` are the nodes' values, and the Lagrangian's derivatives in them."""

    def __init__(
        self,
        template: Template,
        compiled: Compiled,
        found: Proposal,
        reading: Reading,
        owners: Array | None,
        values: Arrays,
        weights: Arrays,
        passed: Array,
    ) -> None:
        self.template, self.compiled, self.u, self.owners = template, compiled, found.u, owners
        self.values, self.weights, self.passed = values, weights, passed
        # A row that touches its side counts as pulling.
        stack, self.points = compiled.stack, np.where(passed[:, None], reading.image + found.y, 0.0)
        signed = stack.signed
        touching = (found.y > 0) | (reading.image >= -TOUCHING * (reading.size + reading.top))
        self.points[:, signed] = (touching & stack.rows.any(axis=2))[:, signed] & passed[:, None]

    @cached_property
    def _actives(self) -> DenseKkt:
        stack = self.compiled.stack
        if not self.passed.all():
            stack = stack._replace(rows=np.nan_to_num(stack.rows, posinf=0.0, neginf=0.0))
        return DenseKkt(stack, self.u, self.points, np.full(len(self.u), RIDGE), pairs_of(stack))

    def rows_clash(self) -> Array:
        """Which problems have inequalities that depend on each other, and that parameters may move apart."""
        if not tree.has_parameters(self.template.whole):
            return np.zeros(len(self.u), bool)
        kkt, stack = self._actives, self.compiled.stack
        change = kkt.solve(0.0, np.cos(np.arange(self.points.shape[1]) ** 2.0) + 0 * self.points)
        pressed = np.column_stack([change[:, stack.equations :], stack.adjoint(change) * (1 - kkt.free)])
        return ~(np.abs(pressed).max(axis=1, initial=0.0) <= CLASH)

    @np.errstate(all="ignore")
    def vjp(self, cotangents: Mapping[Any, Array]) -> tuple[dict[Any, Array], Array]:
        """Each parameter's gradient for each problem, and for which problems those could be verified."""
        template, compiled, kkt = self.template, self.compiled, self._actives
        flow = {variable: array.reshape(len(array), 1, -1) for variable, array in cotangents.items()}
        gradient = compiled.scaled_gradient(template.flat(flow)[:, 0]) + np.zeros(self.u.shape)
        size, change = np.abs(gradient).max(axis=1) + TINY, np.zeros(self.points.shape)
        left = kkt.residual(gradient, 0.0, change)
        share = np.abs(self.u).max(axis=1) / (np.abs(compiled.stack.target).max(axis=1) + TINY)
        accuracy = np.maximum(
            ACCURACY * np.minimum(share, 1.0), 4 * EPS
        )  # large multipliers magnify the error
        for _ in range(REFINEMENTS):
            change += kkt.solve(0.0, left)
            left = kkt.residual(gradient, 0.0, change)
            if not ((errors := np.abs(left).max(axis=1, initial=0.0) / size) > accuracy)[self.passed].any():
                break
        gradient -= compiled.stack.adjoint(change)
        rows = template.on_rows(compiled, change, self.owners, gradient)
        flow = self._seeds(compiled.point(gradient * kkt.free), rows)
        flow = batch_tape.reverse_sweep(template.varying, self.values, flow, to_parameters=True)
        return {node: part[:, 0] for node, part in flow.items() if not tree.operands(node)}, errors <= ENOUGH

    def _seeds(self, move: Array, rows: Array) -> Arrays:
        """Where the parameters enter the Lagrangian's change along a move of x and of the rows' multipliers."""
        template, values = self.template, self.values
        tangents = {v: batch_tape.through(template.layout.map(v), move[:, None]) for v in template.variables}
        tangents = batch_tape.push(template.moving, values, tangents)  # type: ignore[arg-type, assignment]
        flow: Arrays = {template.whole: -rows[:, None]}
        for node in template.varying:
            if not (
                node in self.weights and (isinstance(node, Multiply | MatMul) or not tree.is_linear(node))
            ):
                continue
            args, weights = tree.operands(node), -self.weights[node]
            operands = [tangents.get(arg, values[arg]) for arg in args]  # type: ignore[call-overload]
            for k, arg in enumerate(args):
                if not tree.has_parameters(arg) or (arg.has_variables and tree.is_linear(node)):
                    continue
                if k and isinstance(node, QuadForm):
                    half = operands[0][..., None] * values[args[0]][:, :, None]
                    part = weights * (half + half.mT).reshape(len(half), 1, -1)
                else:  # the gradient of a quadratic is linear too
                    part = batch_tape.pullback(node, k, operands, weights)
                add(flow, arg, part)
        return flow
