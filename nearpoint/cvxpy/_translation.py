"""A CVXPY problem as a nearpoint problem: its leaves, its constraints and the walk over its expressions."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.core.data import Array, is_complex
from nearpoint.cvxpy import _atoms, _constraints
from nearpoint.cvxpy._domains import Domains
from nearpoint.errors import ModelError
from nearpoint.model import operations, tree
from nearpoint.model.constraints import Constraint, Maximize, Minimize
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Parameter, Variable, wrap
from nearpoint.model.linear import broadcast, take
from nearpoint.problem import Problem
from nearpoint.result import Result
from nearpoint.solve.registry import BRANCHING
from nearpoint.solve.results import ANSWERED


def _marked(variable: Any, attribute: str) -> Array:
    """The mask of its integer or its boolean entries."""
    mask = np.zeros(max(variable.shape, (1,)), bool)
    if len(index := getattr(variable, f"{attribute}_idx")):
        mask[index if isinstance(index, tuple) else tuple(np.asarray(index, np.intp).T)] = True
    return mask.reshape(variable.shape)


def _present(node: Any) -> Any:
    """The value of an expression without variables, in the expression's shape."""
    value = node.value if node.size else np.zeros(node.shape)
    value = value.real if is_complex(value) and not node.is_complex() else value
    return value if sp.issparse(value) else np.reshape(value, node.shape)


def _same(new: Any, old: Any) -> bool:
    if sp.issparse(new) and sp.issparse(old):
        return not (new != old).nnz
    return not sp.issparse(new) and not sp.issparse(old) and np.array_equal(new, old)


def _hidden(constant: Any) -> list[Any]:
    """The atoms with a domain under a node that CVXPY calls constant, such as an empty one or a power of 0."""
    found, pending, seen = [], _atoms.operands(constant), set()
    while pending:
        node = pending.pop()
        if node.args and id(node) not in seen:
            seen.add(id(node))
            pending += _atoms.operands(node)
            if not node.is_constant() and node.is_dcp() and node._domain():
                found.append(node)
    return found


def _kind_of_leaf(leaf: Any) -> tuple[Any, ...]:
    """A leaf's shape and the attributes that it has."""
    return leaf.shape, [
        name for name, given in leaf.attributes.items() if given is not None and given is not False
    ]


class Translation:
    """The nearpoint `problem` for a DCP problem, and the ties between the two.

    CVXPY evaluates each largest subexpression without variables, so any atom may stand in one. If it holds
    parameters it becomes one parameter of ours. Leaves with one `id` are one leaf, as they are to CVXPY:
    pickling makes such twins.
    """

    def __init__(self, source: Any) -> None:
        self.implied: list[Constraint] = []  # from attributes and rewrites
        self.has_choices = False  # as CVXPY would branch on them
        self.reads_values = False  # of parameters, so that it holds only until one changes
        self._known: dict[int, tuple[Any, Expression]] = {}  # the node is kept so that its id stays its own
        self._data: list[tuple[Any, Parameter]] = []
        self._variables: dict[int, tuple[Any, Expression]] = {}  # by CVXPY's id
        firsts: dict[int, Any] = {}
        self._twins = [(p, firsts[p.id]) for p in source.parameters() if firsts.setdefault(p.id, p) is not p]
        self._compare_twins()
        for variable in source.variables():
            self.expression(variable)
        self._objective = self.expression(source.objective.expr)
        self._constraints = [(c.id, _constraints.stated(self, c)) for c in source.constraints]
        each = (one.constraints for _, one in self._constraints)
        stated = [c.named(f"constraints[{k}]") for k, translated in enumerate(each) for c in translated]
        direction = Minimize if isinstance(source.objective, cp.Minimize) else Maximize
        self._goal, self._always = direction(self._objective), [*stated, *self.implied]
        roots = [self._objective, *(root for c in self._always for root in tree.roots(c))]
        self._domains = Domains((built for _, built in self._known.values()), roots)
        self._domains.update()
        self._state()

    def _state(self) -> None:
        domains = self._domains.constraints(any_point=not self._objective.has_variables)
        self.problem = Problem(self._goal, [*self._always, *domains])

    def _compare_twins(self) -> None:
        """CVXPY's own answer would depend on the order of the constraints."""
        for parameter, twin in self._twins:
            if not _same(_present(parameter), _present(twin)):
                raise ModelError(
                    f"the parameter {parameter.name()} and a pickled copy of it have different values; "
                    "set both, as problem.parameters() lists them, or pickle the problem as a whole"
                )

    def refresh(self) -> None:
        """Take over the parameters' present values. Unchanged ones keep what was compiled from them."""
        self._compare_twins()
        for node, parameter in self._data:
            if not _same(value := _present(node), parameter.value):
                parameter.value = value
        if self._domains.update():
            self._state()

    def solve(self, algorithm: str, **options: Any) -> Result:
        """Solve our problem, and resume once if the answer lies on the edge of an open domain."""
        algorithm = BRANCHING if algorithm == "auto" and self.has_choices else algorithm
        result = self.problem.solve(algorithm, **options)
        if result.status in ANSWERED and self._domains.leave_edges():
            options["warm_start"] = True
            result = self.problem.solve(algorithm, **options)
        return result

    def objective_is_constant(self) -> bool:
        """Whether, at the parameters' present values, every term with a variable has weight 0."""
        if not self._objective.has_variables:
            return True
        terms = Expander(Layout(self.problem.variables()))(self._objective)
        weights = [*terms.atoms.values(), *([] if terms.linear is None else [terms.linear])]
        return not any(row.rmatvec(np.ones(1)).any() for row in weights)

    def values(self) -> dict[int, Any]:
        """The value of each of CVXPY's variables, by id."""
        values = {}
        for variable, expression in self._variables.values():
            value = expression.value
            value = np.zeros(variable.shape) if value is None else np.array(value)  # None: any will do
            diagonal = variable.attributes["diag"] and variable.ndim == 2
            values[variable.id] = sp.diags_array(np.diag(value)) if diagonal else value
        return values

    def duals(self) -> dict[int, Any]:
        """The dual value of each of CVXPY's constraints, by id. Repeats and copies of one share it evenly."""
        shares: dict[int, list[Array]] = {}
        for key, (constraints, convert) in self._constraints:
            if convert is not None and not any(c.dual_value is None for c in constraints):
                shares.setdefault(key, []).append(convert(*(np.array(c.dual_value) for c in constraints)))
        return {
            key: (each[0] if len(each) == 1 else np.mean(each, axis=0))[()] for key, each in shares.items()
        }

    def expression(self, root: Any) -> Expression:
        """Our expression for one of CVXPY's, with the same shape."""
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            if id(node) in self._known:
                continue
            if isinstance(node, cp.Variable):
                self._add_variable(node)
            elif node.is_constant():
                self._known[id(node)] = node, self._datum(node)
                pending += [(atom, False) for atom in _hidden(node)]
            else:
                rule, args = _atoms.rule_for(node), _atoms.operands(node)
                if ready:
                    built = rule(self, node, *(self._known[id(arg)][1] for arg in args))
                    built = built.real if tree.is_complex(built) and not node.is_complex() else built
                    self._known[id(node)] = node, broadcast(built, node.shape)
                else:
                    pending += [(node, True), *((arg, False) for arg in reversed(args))]
        return self._known[id(root)][1]

    def proxy(self, expression: Expression) -> Any:
        """A variable of CVXPY's that stands for one of our affine expressions, for its reductions to work on."""
        variable = cp.Variable(expression.shape)
        self._known[id(variable)] = variable, expression
        return variable

    def _datum(self, node: Any) -> Expression:
        if not node.parameters():
            return wrap(_present(node), f"a constant of shape {node.shape}")
        name = node.name() if isinstance(node, cp.Parameter) else f"f({node.parameters()[0].name()})"
        parameter = Parameter(node.shape, name=name, value=_present(node), complex=node.is_complex())
        self._data.append((node, parameter))
        return parameter

    def _add_variable(self, variable: Any) -> None:
        attributes, shape, name = variable.attributes, variable.shape, variable.name()
        marks = {attribute: _marked(variable, attribute) for attribute in ("integer", "boolean")}
        kinds = {"complex": attributes["complex"], "hermitian": attributes["hermitian"]}
        expression: Expression
        if variable.id in self._variables:
            twin, expression = self._variables[variable.id]
            if _kind_of_leaf(twin) != _kind_of_leaf(variable):
                raise ModelError(
                    f"the different variables {twin.name()} and {name} have one id, as happens when a part "
                    "of a model is unpickled from another process; pass that part through copy.deepcopy"
                )
            self._known[id(variable)] = variable, expression
            return
        if attributes["diag"] or getattr(variable, "sparse_idx", None) is not None:
            free = np.zeros(shape, dtype=bool)
            where: Any = (..., *np.diag_indices(shape[-1])) if attributes["diag"] else variable.sparse_idx
            free[where] = True
            count = int(free.sum())
            positions = np.full(shape, count)
            positions[free] = np.arange(count)
            entries = Variable(
                count, name, complex=kinds["complex"], **{k: mask[free] for k, mask in marks.items()}
            )
            expression = take(operations.hstack([entries, 0.0]), positions, name)
        else:
            symmetric = attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]
            expression = Variable(
                shape, name, symmetric=symmetric and not any(kinds.values()), **kinds, **marks
            )
        expression = 1j * expression if attributes["imag"] else expression
        self._known[id(variable)] = self._variables[variable.id] = variable, expression
        for constraint in variable.domain:
            self.impose(constraint, f"the attributes of {name}")

    def impose(self, constraint: Any, name: str) -> None:
        """Add one of CVXPY's constraints whose dual value nobody asks for."""
        self.implied += [implied.named(name) for implied in _constraints.stated(self, constraint).constraints]
