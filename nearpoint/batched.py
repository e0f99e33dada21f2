"""A problem as a function of NumPy arrays, with its gradient: all that the PyTorch and JAX layers share."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.compile.convexity import NotConvex
from nearpoint.data import Array, Shape
from nearpoint.errors import ConvergenceWarning, ModelError, OptionError, SolveError
from nearpoint.model import tree
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.problem import Problem, workings
from nearpoint.solve.batch import Batch, Held, Request, held_by
from nearpoint.solve.results import ANSWERED, settings_of
from nearpoint.solve.threads import each_of

THREADED_SIZE = 5000  # unknowns, from which the gradients of a batch gain from threads
ONE_SOLVE = ("callback", "verbose", "warm_start", "requires_grad")  # keywords of `solve` that a batch ignores


def _listed(given: Any, own: Sequence[Any], what: str) -> tuple[Any, ...]:
    if not isinstance(given, list | tuple) or not given:
        raise ModelError(
            f"{what}s of Layer must be a list of at least one of the problem's {what}s, not {given!r:.60}"
        )
    for k, leaf in enumerate(given):
        if not any(leaf is other for other in own):
            raise ModelError(f"{leaf!r:.60} is not a {what} of this problem; its {what}s are {own[:6]}")
        if any(leaf is other for other in given[:k]):
            raise ModelError(f"{what}s of Layer lists {leaf.name} twice")
    return tuple(given)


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
        self._request({}, False)

    def _request(self, overrides: Mapping[str, Any], requires_grad: bool) -> Request:
        options = self.options | dict(overrides)
        if (asked := [name for name in ONE_SOLVE[:2] if options.get(name)]) != []:
            raise OptionError(f"a Layer solves many problems at once, and takes no {asked[0]}")
        options = {name: value for name, value in options.items() if name not in ONE_SOLVE}
        settings = settings_of(
            options.pop("tol", 1e-8), options.pop("max_iter", None), options.pop("time_limit", None)
        )
        return Request(options.pop("method", "auto"), settings, options, requires_grad)

    def batch_shape(self, shapes: Sequence[Shape]) -> Shape:
        """(count,) if some arguments of these shapes are batches, and else ()."""
        if len(shapes) != len(self.parameters):
            names = ", ".join(parameter.name for parameter in self.parameters)
            raise ModelError(f"the layer takes one argument for each of {names}, but got {len(shapes)}")
        counts = {}
        for parameter, shape in zip(self.parameters, shapes):
            if shape != parameter.shape:
                if shape[1:] != parameter.shape or not shape:
                    raise ModelError(
                        f"the argument for {parameter.name} has shape {shape}; give it the shape {parameter.shape}, "
                        "or one more leading axis for a batch"
                    )
                counts[parameter.name] = shape[0]
        if len(set(counts.values())) > 1:
            raise ModelError(f"the batches have different lengths, {counts}; give each the same length")
        return tuple(counts.values())[:1]

    def others(self) -> Held:
        """The present values of the parameters, which stand for those that are not the layer's."""
        return held_by(workings(self.problem)[0])

    def __call__(
        self, arrays: Sequence[Array], requires_grad: bool, options: Mapping[str, Any], others: Held
    ) -> Call:
        lead = self.batch_shape([array.shape for array in arrays])
        given = dict(zip(self.parameters, arrays))
        for parameter in self.problem.parameters():
            if parameter not in given and others[tree.store(parameter)][0] is None:
                raise ModelError(
                    f"the parameter {parameter.name} is not the layer's, and has no value; list it or set it"
                )
        stacked = {p: a if lead else a[None] for p, a in given.items() if not lead or a.shape != p.shape}
        shared = {p: a for p, a in given.items() if p not in stacked}
        batch = Batch(*workings(self.problem), self._request(options, requires_grad), stacked, shared, others)
        batch.solve_stacks()
        batch.solve_alone(keep_faults=self.on_failure == "nan", gives_up=self.on_failure == "raise")
        return Call(self, batch, bool(lead))


class Call:
    """One forward pass. `outputs` has an array for each of the layer's variables."""

    def __init__(self, layer: Batched, batch: Batch, has_axis: bool) -> None:
        self.layer, self.batch, self.has_axis = layer, batch, has_axis
        for fault in batch.faults.values():
            if isinstance(fault, NotConvex) and len(batch.faults) == batch.count:
                raise fault
        outputs: list[Array] = [np.full((batch.count, *v.shape), np.nan, _kind(v)) for v in layer.variables]
        for first, solved in batch.stacks:
            points, kept = solved.points(), np.flatnonzero(solved.passed)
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
        self.outputs = [output if has_axis else output[0, ...] for output in outputs]

    def _name(self, k: int) -> str:
        return f"item {k} of the batch" if self.has_axis else "the layer's problem"

    def gradients(self, cotangents: Sequence[Array | None]) -> list[Array]:
        """For each argument, from a cotangent of each output that was used."""
        batch, layer = self.batch, self.layer
        seeds = {
            v: g.reshape(batch.count, *v.shape) for v, g in zip(layer.variables, cotangents) if g is not None
        }
        totals: dict[Parameter, Array] = {
            p: np.zeros((batch.count, *p.shape) if p in batch.stacked else p.shape, _kind(p))
            for p in layer.parameters
        }
        unverified = [
            k for first, solved in batch.stacks for k in self._add_stack(first, solved, seeds, totals)
        ]
        batch.solve_alone([k for k in unverified if k not in batch.alone])
        in_stacks = {first + int(k) for first, solved in batch.stacks for k in np.flatnonzero(solved.passed)}
        positions = [
            k
            for k, result in batch.alone.items()
            if result.status in ANSWERED and (k not in in_stacks or k in unverified)
        ]
        is_threaded = sum(v.size for v in batch.survey.variables) >= THREADED_SIZE and not batch.calls_user
        each = each_of(
            lambda k: self._of_item(k, {v: g[k] for v, g in seeds.items()}), positions, is_threaded
        )
        for k, found in zip(positions, each):
            for parameter, total in totals.items() if found else ():
                total[k if parameter in batch.stacked else ...] += found[parameter]
        return [total if self.has_axis else total[0, ...] for total in totals.values()]

    def _add_stack(
        self, first: int, solved: Any, seeds: Mapping[Any, Array], totals: Mapping[Any, Array]
    ) -> list[int]:
        """Returns the items whose gradients could not be verified."""
        span = slice(first, first + len(solved.passed))
        found, verified = solved.sensitivity.vjp({v: g[span] for v, g in seeds.items()})
        for part in found.values():
            verified &= np.isfinite(part).all(axis=1)
        kept = np.flatnonzero(solved.passed & verified)
        for parameter, total in totals.items():
            if parameter in found:
                own = found[parameter][kept].reshape(len(kept), *parameter.shape)
                own = (own + own.mT) / 2 if "symmetric" in tree.traits(parameter) else own
                if parameter in self.batch.stacked:
                    total[first + kept] = own
                else:
                    total += own.sum(axis=0)
        return (first + np.flatnonzero(solved.passed & ~verified)).tolist()

    def _of_item(self, k: int, seeds: Mapping[Variable, Array]) -> Mapping[Parameter, Any]:
        if not all(np.isfinite(seed).all() for seed in seeds.values()):
            return dict.fromkeys(self.layer.parameters, np.nan)  # as any other layer would
        try:
            return self.batch.alone[k].vjp(seeds) if any(seed.any() for seed in seeds.values()) else {}
        except SolveError as error:
            if self.layer.on_failure == "raise":
                raise SolveError(f"for {self._name(k)}, {error}", self.batch.alone[k]) from None
            warnings.warn(
                f"{self._name(k)} adds nothing to the gradients: {error}", ConvergenceWarning, stacklevel=2
            )
            return {}


def _kind(leaf: Parameter | Variable) -> type:
    return complex if tree.is_complex(leaf) else float
