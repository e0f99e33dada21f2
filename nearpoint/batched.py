"""A problem as a function of NumPy arrays, with its derivatives: all that the PyTorch and JAX layers share.

An array's *lead* is its shape before that of its parameter or variable. Leads broadcast as NumPy's shapes do, and
each entry of the common lead is one item. So a framework's `vmap` only has to put its axis first.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.compile.convexity import NotConvex
from nearpoint.core.data import EPS, Array, Shape
from nearpoint.derivatives import arguments
from nearpoint.errors import ConvergenceWarning, ModelError, OptionError, SolveError
from nearpoint.model import traits, tree
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.problem import Problem, workings
from nearpoint.solve.batch import Batch, Held, Request, held_by
from nearpoint.solve.results import ANSWERED, settings_of
from nearpoint.solve.stack import Stack
from nearpoint.solve.threads import each_of

THREADED_SIZE = 5000  # unknowns, from which the derivatives of a batch gain from threads
ONE_SOLVE = ("callback", "verbose", "warm_start", "requires_grad")  # keywords of `solve` that a batch ignores
SECOND_DERIVATIVE = (
    "a nearpoint layer has no second derivative in its arguments; "
    "its backward pass can be differentiated only in the cotangent"
)

Leaf = Parameter | Variable


def _listed(given: Any, known: Sequence[Any], what: str) -> tuple[Any, ...]:
    if not isinstance(given, list | tuple) or not given:
        raise ModelError(
            f"{what}s of Layer must be a list of at least one of the problem's {what}s, not {given!r:.60}"
        )
    for k, leaf in enumerate(given):
        if not any(leaf is other for other in known):
            raise ModelError(f"{leaf!r:.60} is not a {what} of this problem; its {what}s are {known[:6]}")
        if any(leaf is other for other in given[:k]):
            raise ModelError(f"{what}s of Layer lists {leaf.name} twice")
    return tuple(given)


def lead_of(array: Any, rank: int) -> Shape:
    return tuple(array.shape[: array.ndim - rank])


def mapped_first(
    arrays: Sequence[Any],
    axes: Sequence[int | None],
    ranks: Sequence[int],
    move: Callable[..., Any],
    depth: int = 0,
) -> tuple[list[Any], int]:
    """A framework's arrays, with the axis that `vmap` maps in front of all leads; and the length of those leads.

    `ranks` are the arrays' own numbers of axes, and `move` is the framework's `moveaxis`.
    """
    each = list(zip(arrays, axes, ranks))
    depth = max([depth, *(a.ndim - rank - (axis is not None) for a, axis, rank in each if a is not None)])

    def moved(array: Any, axis: int, rank: int) -> Any:
        array = move(array, axis, 0)
        return array.reshape((array.shape[0], *(1,) * (depth + rank + 1 - array.ndim), *array.shape[1:]))

    return [a if a is None or axis is None else moved(a, axis, rank) for a, axis, rank in each], depth


class Batched:
    """It keeps no state between calls, and leaves the problem and its leaves as they were."""

    def __init__(
        self,
        problem: Problem,
        parameters: Sequence[Parameter],
        variables: Sequence[Variable],
        on_failure: str,
        options: Mapping[str, Any],
    ) -> None:
        if not isinstance(problem, Problem):
            raise ModelError(
                f"Layer needs a nearpoint.Problem, not {type(problem).__module__}.{type(problem).__name__}"
            )
        if on_failure not in ("raise", "nan"):
            raise ModelError(f'on_failure of Layer must be "raise" or "nan", not {on_failure!r}')
        self.problem, self.on_failure, self.options = problem, on_failure, dict(options)
        self.parameters: tuple[Parameter, ...] = _listed(parameters, problem.parameters(), "parameter")
        self.variables: tuple[Variable, ...] = _listed(variables, problem.variables(), "variable")
        self.request({}, False, 0.0)
        if workings(problem)[0].survey.whole:
            workings(problem)[0].compile(None, None)  # which refuses its derivatives

    def request(self, overrides: Mapping[str, Any], requires_grad: bool, rounding: float) -> Request:
        options = self.options | dict(overrides)
        if (asked := [name for name in ONE_SOLVE[:2] if options.get(name)]) != []:
            raise OptionError(f"a Layer solves many problems at once, and takes no {asked[0]}")
        options = {name: value for name, value in options.items() if name not in ONE_SOLVE}
        settings = settings_of(
            options.pop("tol", 1e-8), options.pop("max_iter", None), options.pop("time_limit", None)
        )
        return Request(
            options.pop("method", "auto"), settings._replace(rounding=rounding), options, requires_grad
        )

    def lead(self, shapes: Sequence[Shape]) -> Shape:
        """The common lead of arguments of these shapes."""
        if len(shapes) != len(self.parameters):
            names = ", ".join(parameter.name for parameter in self.parameters)
            raise ModelError(f"the layer takes one argument for each of {names}, but got {len(shapes)}")
        leads = []
        for parameter, shape in zip(self.parameters, shapes):
            leads.append(tuple(shape[: max(len(shape) - parameter.ndim, 0)]))
            if leads[-1] + parameter.shape != tuple(shape):
                raise ModelError(
                    f"the argument for {parameter.name} has shape {tuple(shape)}; give it the shape "
                    f"{parameter.shape}, after any leading axes of a batch"
                )
        try:
            return np.broadcast_shapes(*leads)
        except ValueError:
            named = {parameter.name: lead for parameter, lead in zip(self.parameters, leads) if lead}
            raise ModelError(
                f"the batches have different lengths, {named}; their axes must broadcast"
            ) from None

    def sides(self, transposed: bool) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        """The leaves that a product with the Jacobian takes, and those that it gives."""
        return (self.variables, self.parameters) if transposed else (self.parameters, self.variables)

    def others(self) -> Held:
        """The present values of the parameters, which stand for those that are not the layer's."""
        return held_by(workings(self.problem)[0])

    def __call__(
        self,
        arrays: Sequence[Array],
        epsilons: Sequence[float],
        requires_grad: bool,
        options: Mapping[str, Any],
        others: Held,
    ) -> Call:
        """`epsilons` are the precisions of the types that the arguments came in, or 0 for exact ones."""
        lead = self.lead([array.shape for array in arrays])
        given = {
            p: traits.mirrored(tree.traits(p), a, e) for p, a, e in zip(self.parameters, arrays, epsilons)
        }
        for parameter in self.problem.parameters():
            if parameter not in given and others[tree.store(parameter)][0] is None:
                raise ModelError(
                    f"the parameter {parameter.name} is not the layer's, and has no value; list it or set it"
                )
        count = math.prod(lead)
        shared = {p: a.reshape(p.shape) for p, a in given.items() if count != 1 and a.size == p.size}
        stacked = {
            p: np.broadcast_to(a, lead + p.shape).reshape(count, *p.shape)
            for p, a in given.items()
            if p not in shared or len(shared) == len(given)
        }

        def solved(grad: bool) -> Batch:
            # The rounding of doubles is the checker's own matter.
            request = self.request(options, grad, traits.ROUNDINGS * max(epsilons) * (max(epsilons) > EPS))
            batch = Batch(*workings(self.problem), request, stacked, shared, others)
            batch.solve_stacks()
            batch.solve_alone(keep_faults=self.on_failure == "nan", gives_up=self.on_failure == "raise")
            for fault in batch.faults.values():
                if isinstance(fault, NotConvex) and len(batch.faults) == batch.count:
                    raise fault
            return batch

        return Call(self, solved, requires_grad, lead)


class Call:
    """One forward pass. `outputs` has an array for each of the layer's variables.

    A framework cannot always tell that derivatives will be wanted. If they were not foreseen, it is solved again.
    """

    def __init__(self, layer: Batched, solved: Callable[[bool], Batch], grad: bool, lead: Shape) -> None:
        self.layer, self._solved, self.lead = layer, solved, lead
        batch = self.batch = solved(grad)
        outputs: list[Array] = [np.full((batch.count, *v.shape), np.nan, _kind(v)) for v in layer.variables]
        for first, stack in batch.stacks:
            points, kept = stack.points(), np.flatnonzero(stack.passed)
            for output, variable in zip(outputs, layer.variables):
                output[first + kept] = points[variable][kept]
        for k, result in batch.alone.items():
            if result.status in ANSWERED and k not in batch.unfinished:
                for output, variable in zip(outputs, layer.variables):
                    output[k] = result[variable]
            elif layer.on_failure == "raise":
                conflict = f"; these clash: {', '.join(result.conflict)}" if result.conflict else ""
                raise SolveError(
                    f'{self._name(k)} ended with status {result.status!r}{conflict}; with on_failure="nan" it would '
                    "give NaN and no gradient",
                    result,
                )
        self.outputs = [output.reshape(lead + v.shape) for output, v in zip(outputs, layer.variables)]

    def _name(self, k: int) -> str:
        index = tuple(map(int, np.unravel_index(k, self.lead)))
        return f"item {index if len(index) > 1 else k} of the batch" if index else "the layer's problem"

    def product(
        self, transposed: bool, items: Array, arrays: Sequence[Array | None], leads: Sequence[Shape | None]
    ) -> list[Array | None]:
        """The Jacobians' products with tangents of the parameters, or `transposed` with the variables' cotangents.

        `items` says whose Jacobian each entry of the lead takes. Each result is summed down to its own lead, and is
        left out if that is None. An array of None stands for 0.
        """
        if not self.batch.request.requires_grad:
            self.batch = self._solved(True)
        sources, targets = self.layer.sides(transposed)
        given = {leaf: array for leaf, array in zip(sources, arrays) if array is not None}
        wanted = {leaf: lead for leaf, lead in zip(targets, leads) if lead is not None}
        whole = np.broadcast_shapes(
            items.shape, *wanted.values(), *(lead_of(a, s.ndim) for s, a in given.items())
        )
        seeds = {leaf: _Spread(array, leaf, whole) for leaf, array in given.items()}
        totals = {
            leaf: _Spread(np.zeros(lead + leaf.shape, _kind(leaf)), leaf, whole)
            for leaf, lead in wanted.items()
        }
        items = np.broadcast_to(items, whole).ravel()
        for places in _rounds(items) if given else ():
            if transposed:
                places = self._in_stacks(items[places], places, seeds, totals)
            self._alone(transposed, items[places], places, seeds, totals)
        return [totals[leaf].array if leaf in totals else None for leaf in targets]

    def _in_stacks(self, items: Array, places: Array, seeds: Spreads, totals: Spreads) -> Array:
        """Add the gradients that the stacks can verify. Returns the places that are left."""

        def pulled_back(job: tuple[int, Stack, Array]) -> tuple[int, Array, dict[Any, Array]]:
            first, stack, inside = job
            rows, cotangents = items[inside] - first, {}
            for variable, seed in seeds.items():
                cotangents[variable] = np.zeros((len(stack.passed), *variable.shape))
                cotangents[variable][rows] = seed.at(places[inside])
            found, verified = stack.vjp(cotangents)
            for part in found.values():
                verified &= np.isfinite(part).all(axis=1)
            return first, inside[(stack.passed & verified)[rows]], found

        jobs = [
            (first, stack, inside)
            for first, stack in self.batch.stacks
            if len(inside := np.flatnonzero((first <= items) & (items < first + len(stack.passed))))
        ]
        is_left = np.ones(len(items), bool)
        is_threaded = len(jobs) > 1 and not self.batch.survey.has_user_code()
        for first, inside, found in each_of(pulled_back, jobs, is_threaded):
            is_left[inside] = False
            for parameter, total in totals.items():
                if parameter in found:
                    part = found[parameter][items[inside] - first].reshape(len(inside), *parameter.shape)
                    total.add(
                        places[inside],
                        (part + part.mT) / 2 if "symmetric" in tree.traits(parameter) else part,
                    )
        return places[is_left]

    def _alone(self, transposed: bool, items: Array, places: Array, seeds: Spreads, totals: Spreads) -> None:
        batch = self.batch
        batch.solve_alone([k for k in items.tolist() if k not in batch.alone and k not in batch.faults])
        jobs = [(k, place) for k, place in zip(items.tolist(), places) if k in batch.alone]
        is_threaded = sum(v.size for v in batch.survey.variables) >= THREADED_SIZE and not batch.calls_user
        work = functools.partial(self._of_item, transposed, seeds, totals)
        for (_, place), found in zip(jobs, each_of(work, jobs, is_threaded)):
            for leaf, total in totals.items() if found else ():
                total.flat[total.index[place]] += found[leaf]

    def _of_item(
        self, transposed: bool, seeds: Spreads, totals: Spreads, job: tuple[int, int]
    ) -> Mapping[Any, Any]:
        (k, place), result = job, self.batch.alone[job[0]]
        item_seeds = {leaf: seed.at(place) for leaf, seed in seeds.items()}
        if result.status not in ANSWERED or not any(seed.any() for seed in item_seeds.values()):
            return {}
        if not all(np.isfinite(seed).all() for seed in item_seeds.values()):
            return dict.fromkeys(totals, np.nan)  # as any other layer would
        try:
            return (
                result.vjp(item_seeds)
                if transposed
                else arguments.jvp(result._differentiable("jvp"), item_seeds, list(totals))
            )
        except SolveError as error:
            if self.layer.on_failure == "raise":
                raise SolveError(f"for {self._name(k)}, {error}", result) from None
            warnings.warn(
                f"{self._name(k)} adds nothing to the gradients: {error}", ConvergenceWarning, stacklevel=2
            )
            return {}


class _Spread:
    """An array of a leaf's values, seen from each place of a lead that its own broadcasts to."""

    def __init__(self, array: Array, leaf: Leaf, whole: Shape) -> None:
        lead = lead_of(array, leaf.ndim)
        self.array, self.flat = array, array.reshape(math.prod(lead), *leaf.shape)
        self.index = np.broadcast_to(np.arange(len(self.flat)).reshape(lead), whole).ravel()

    def at(self, places: Array) -> Array:
        return self.flat[self.index[places]]

    def add(self, places: Array, parts: Array) -> None:
        if len(self.flat) == len(self.index):
            self.flat[places] = parts
        elif len(self.flat) == 1:
            self.flat += parts.sum(axis=0)
        else:
            np.add.at(self.flat, self.index[places], parts)


Spreads = Mapping[Any, _Spread]


def _rounds(items: Array) -> Iterator[Array]:
    """The places, in groups in which no item comes twice."""
    order = np.argsort(items, kind="stable")
    repeats = np.arange(len(items)) - np.searchsorted(items[order], items[order])
    return (order[repeats == count] for count in range(repeats.max(initial=-1) + 1))


def _kind(leaf: Leaf) -> type:
    return complex if tree.is_complex(leaf) else float
