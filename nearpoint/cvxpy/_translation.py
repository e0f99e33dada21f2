"""A CVXPY problem as a nearpoint problem: its leaves, its constraints and the walk over its expressions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.cvxpy import _atoms
from nearpoint.cvxpy._atoms import fit, kind_of
from nearpoint.cvxpy._domains import Domains
from nearpoint.data import Array
from nearpoint.errors import ModelError
from nearpoint.model import operations, tree
from nearpoint.model.constraints import Constraint, Maximize, Minimize
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Parameter, Variable, wrap
from nearpoint.model.linear import take
from nearpoint.problem import Problem
from nearpoint.result import Result
from nearpoint.sets import NormCone
from nearpoint.solve.results import ANSWERED

Dual = Callable[[Array], Array]  # from our multiplier to the value that CVXPY's constraint saves


def require_real(leaf: Any) -> None:
    """Refuse a variable or parameter that does not range over real numbers."""
    is_variable = isinstance(leaf, cp.Variable)
    for attribute in ("complex", "imag", "hermitian", *(("boolean", "integer") if is_variable else ())):
        given = leaf.attributes.get(attribute, False)
        if given is True or (given is not False and len(given)):
            raise ModelError(
                f"the {'variable' if is_variable else 'parameter'} {leaf.name()} is {attribute}, but "
                "nearpoint takes continuous real ones only; use one of CVXPY's own solvers"
            )


def _present(node: Any) -> Any:
    """The value of an expression without variables, in the expression's shape."""
    value = node.value if node.size else np.zeros(node.shape)
    return value if sp.issparse(value) else np.reshape(value, node.shape)


def _same(new: Any, old: Any) -> bool:
    if sp.issparse(new) and sp.issparse(old):
        return not (new != old).nnz
    return not sp.issparse(new) and not sp.issparse(old) and np.array_equal(new, old)


def _hidden(constant: Any) -> list[Any]:
    """The atoms with a domain under a node that CVXPY calls constant, such as an empty one or a power of 0."""
    found, pending, seen = [], list(constant.args), set()
    while pending:
        node = pending.pop()
        if node.args and id(node) not in seen:
            seen.add(id(node))
            pending += node.args
            if not node.is_constant() and node.is_dcp() and node._domain():
                found.append(node)
    return found


def _kind_of_leaf(leaf: Any) -> tuple[Any, ...]:
    """A leaf's shape and the attributes that it has."""
    return leaf.shape, [
        name for name, given in leaf.attributes.items() if given is not None and given is not False
    ]


def _unpromoted(node: Any) -> Any:
    """An operand of an entrywise operation. A scalar stays one, since we broadcast it ourselves."""
    return node.args[0] if kind_of(node) == "Promote" else node


class Translation:
    """The nearpoint `problem` for a DCP problem, and the ties between the two.

    CVXPY evaluates each largest subexpression without variables, so any atom may stand in one. If it holds
    parameters it becomes one parameter of ours. Leaves with one `id` are one leaf, as they are to CVXPY:
    pickling makes such twins.
    """

    def __init__(self, source: Any) -> None:
        self.implied: list[Constraint] = []  # from attributes and rewrites
        self._known: dict[int, tuple[Any, Expression]] = {}  # the node is kept so that its id stays its own
        self._data: list[tuple[Any, Parameter]] = []
        self._variables: dict[int, tuple[Any, Expression]] = {}  # by CVXPY's id
        firsts: dict[int, Any] = {}
        self._twins = [(p, firsts[p.id]) for p in source.parameters() if firsts.setdefault(p.id, p) is not p]
        self._compare_twins()
        for variable in source.variables():
            self.expression(variable)
        self._objective = self.expression(source.objective.expr)
        self._constraints = [(c.id, *self.constraint(c)) for c in source.constraints]
        stated = [c.named(f"constraints[{k}]") for k, (_, c, _) in enumerate(self._constraints)]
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
        for key, constraint, convert in self._constraints:
            shares.setdefault(key, []).append(convert(np.array(constraint.dual_value)))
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
                rule = _atoms.rule_for(node)
                args = list(map(_unpromoted, node.args)) if kind_of(node) in _atoms.ENTRYWISE else node.args
                if ready:
                    built = rule(self, node, *(self._known[id(arg)][1] for arg in args))
                    self._known[id(node)] = node, fit(built, node.shape)
                else:
                    pending += [(node, True), *((arg, False) for arg in reversed(args))]
        return self._known[id(root)][1]

    def _datum(self, node: Any) -> Expression:
        if not node.parameters():
            return wrap(_present(node), f"a constant of shape {node.shape}")
        name = node.name() if isinstance(node, cp.Parameter) else f"f({node.parameters()[0].name()})"
        parameter = Parameter(node.shape, name=name, value=_present(node))
        self._data.append((node, parameter))
        return parameter

    def _add_variable(self, variable: Any) -> None:
        attributes, shape, name = variable.attributes, variable.shape, variable.name()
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
            expression = take(operations.hstack([Variable(count, name=name), 0.0]), positions, name)
        else:
            symmetric = attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]
            expression = Variable(shape, name=name, symmetric=symmetric)
        self._known[id(variable)] = self._variables[variable.id] = variable, expression
        for constraint in variable.domain:
            self.impose(constraint, f"the attributes of {name}")

    def impose(self, constraint: Any, name: str) -> None:
        """Add one of CVXPY's constraints whose dual value nobody asks for."""
        self.implied.append(self.constraint(constraint)[0].named(name))

    def constraint(self, source: Any) -> tuple[Constraint, Dual]:
        """Our constraint for one of CVXPY's."""
        kind = kind_of(source)
        if kind == "SOC":
            return self._cone(source)
        if kind == "PSD":
            return self.expression(source.args[0]) >> 0, np.asarray
        if kind == "Inequality" and (bound := self._eigenvalue_bound(*source.args)) is not None:
            return bound, lambda dual: np.reshape(np.trace(dual), source.shape)
        if kind in ("Equality", "Inequality"):
            left, right = (fit(self.expression(side), source.shape) for side in source.args)
        elif kind in ("Zero", "NonPos", "NonNeg"):
            left, right = self.expression(source.args[0]), wrap(0.0, "zero")
        else:
            raise ModelError(
                f"nearpoint cannot state CVXPY's {type(source).__name__} constraint; write it with "
                "==, <=, >> or SOC, or use one of CVXPY's own solvers"
            )
        if kind in ("Equality", "Zero"):
            return left == right, np.asarray
        return left >= right if kind == "NonNeg" else left <= right, np.asarray

    def _cone(self, source: Any) -> tuple[Constraint, Dual]:
        bounds, points = map(self.expression, source.args)
        points = points.T if source.axis == 0 else points
        rows = operations.hstack([points.reshape(bounds.size, -1), bounds.reshape(-1, 1)])
        # Ours is the outward normal with the bound last; CVXPY's points inward and has it first.
        return rows.within(NormCone(), axis=1), lambda normal: -np.roll(normal, 1, axis=1)

    def _eigenvalue_bound(self, left: Any, right: Any) -> Constraint | None:
        """lambda_max(A) <= b or b <= lambda_min(A) as one matrix inequality, which needs no new variable."""
        if kind_of(right) == "NegExpression" and kind_of(right.args[0]) == "lambda_max" and left.is_affine():
            left, right = right.args[0], -left
        if kind_of(left) != "lambda_max" or left.args[0].ndim != 2:
            return None
        if right.size != 1 or not right.is_affine() or left.is_constant():
            return None
        matrix = self.expression(left.args[0])
        if not left.args[0].is_symmetric():
            upper = np.triu_indices(matrix.shape[0], 1)
            self.implied.append((matrix[upper] == matrix.T[upper]).named("the symmetry in lambda_max"))
        return fit(self.expression(right), ()) * np.eye(matrix.shape[0]) >> matrix
