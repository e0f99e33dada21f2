"""A convex problem as a JAX function."""

from __future__ import annotations

import collections
import functools
import itertools
import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.batched import Batched, Call
from nearpoint.data import Array, Shape
from nearpoint.extras import require
from nearpoint.model import tree
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.problem import Problem

if TYPE_CHECKING:
    import jax
else:
    jax = require("jax", "jax")

__all__ = ["Layer"]

KEPT = 64  # forward passes that wait for their backward ones; an older one is solved again


class _Passes:
    """A compiled program can hand on only arrays, so a forward pass is left here under a number."""

    def __init__(self) -> None:
        self._calls: collections.OrderedDict[int, Call] = collections.OrderedDict()
        self._numbers, self._lock = itertools.count(), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Passes, ()

    def keep(self, call: Call) -> int:
        with self._lock:
            self._calls[number := next(self._numbers) % 2**31] = call
            if len(self._calls) > KEPT:
                self._calls.popitem(last=False)
        return number

    def take(self, number: int) -> Call | None:
        with self._lock:
            return self._calls.pop(number, None)


class Layer:
    """The answer of a convex problem, as a function of its `parameters` that works under `jit`, `vmap` and `grad`.

    An argument with one more leading axis than its parameter is a batch, which shares the other arguments. An item
    with no answer raises `SolveError`; with `on_failure="nan"` it gives NaN and adds nothing to any gradient. Other
    keywords, here or in a call, go to `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Sequence[Parameter],
        variables: Sequence[Variable],
        *,
        on_failure: str = "raise",
        **options: Any,
    ) -> None:
        self._batched, self._passes = Batched(problem, parameters, variables, on_failure, options), _Passes()

    def __call__(self, *arguments: Any, **options: Any) -> tuple[Any, ...]:
        """An array for each of the `variables`, with the arguments' dtype."""
        arrays = [jax.numpy.asarray(argument) for argument in arguments]
        lead = self._batched.batch_shape([array.shape for array in arrays])
        real = jax.numpy.finfo(jax.numpy.result_type(float, *arrays)).dtype
        arrays = [a if jax.numpy.issubdtype(a.dtype, jax.numpy.inexact) else a.astype(real) for a in arrays]
        return _Use(self._batched, self._passes, options, real, lead).function()(*arrays)  # type: ignore[no-any-return]


class _Use:
    """One use of a layer. Its host functions take arrays with any leading axes, of which `vmap` adds more."""

    def __init__(
        self, batched: Batched, passes: _Passes, options: Mapping[str, Any], real: Any, lead: Shape
    ) -> None:
        self.batched, self.passes, self.options, self.lead = batched, passes, options, lead
        self.kinds = [
            jax.numpy.result_type(real, 1j) if tree.is_complex(v) else real for v in batched.variables
        ]
        self.others = batched.others()  # as they were when the function was traced, like any other constant
        self.ranks: list[int] = []

    def function(self) -> Any:
        @jax.custom_vjp  # type: ignore[untyped-decorator]
        def solve(*arrays: Any) -> tuple[Any, ...]:
            return self._forward(arrays, False)[1:]

        def forward(*arrays: Any) -> tuple[Any, ...]:
            number, *outputs = self._forward(arrays, True)
            return tuple(outputs), (number, *arrays)

        def backward(kept: tuple[Any, ...], cotangents: tuple[Any, ...]) -> tuple[Any, ...]:
            shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in kept[1:]]
            return _on_host(self._gradients, shapes, *kept, *cotangents)

        solve.defvjp(forward, backward)
        return solve

    def _forward(self, arrays: Sequence[Any], grad: bool) -> tuple[Any, ...]:
        self.ranks = [array.ndim for array in arrays]
        each = zip(self.batched.variables, self.kinds)
        shapes = [
            jax.ShapeDtypeStruct((), np.int32),
            *(jax.ShapeDtypeStruct(self.lead + v.shape, k) for v, k in each),
        ]
        return _on_host(functools.partial(self._outputs, grad), shapes, *arrays)

    def _mapped(self, arrays: Sequence[Array]) -> Shape:
        """The axes that `vmap` has added."""
        return np.broadcast_shapes(*(a.shape[: a.ndim - rank] for a, rank in zip(arrays, self.ranks)))

    def _solved(self, arrays: Sequence[Array], mapped: Shape, grad: bool) -> Call:
        """Under `vmap`, all its axes and the batch's are one, and a gradient needs every argument along it."""
        flat = []
        for array, parameter, rank in zip(arrays, self.batched.parameters, self.ranks):
            array = np.array(array, complex if np.iscomplexobj(array) else float)
            if mapped and (grad or array.size != parameter.size):
                outer = array.shape[: array.ndim - rank]
                array = array.reshape(
                    *outer, *(1,) * (len(self.lead) + parameter.ndim - rank), *array.shape[len(outer) :]
                )
                array = np.broadcast_to(array, mapped + self.lead + parameter.shape).reshape(
                    -1, *parameter.shape
                )
            elif mapped:
                array = array.reshape(parameter.shape)
            flat.append(array)
        return self.batched(flat, grad, self.options, self.others)

    def _outputs(self, grad: bool, *arrays: Array) -> list[Array]:
        mapped = self._mapped(arrays)
        call = self._solved(arrays, mapped, grad)
        number = np.full(mapped, self.passes.keep(call) if grad else 0, np.int32)
        each = zip(call.outputs, self.batched.variables, self.kinds)
        return [
            number,
            *(output.reshape(mapped + self.lead + v.shape).astype(kind) for output, v, kind in each),
        ]

    def _gradients(self, number: Array, *both: Array) -> list[Array]:
        arrays, cotangents, variables = (
            both[: len(self.ranks)],
            both[len(self.ranks) :],
            self.batched.variables,
        )
        outer = [g.shape[: g.ndim - len(self.lead) - v.ndim] for g, v in zip(cotangents, variables)]
        mapped = np.broadcast_shapes(self._mapped(arrays), *outer)
        call = self.passes.take(int(number.flat[0])) if number.size else None
        if call is None or number.shape != mapped:  # as under `jacrev`, which maps the cotangents alone
            call = self._solved(arrays, mapped, True)
        # JAX's cotangents are the conjugates of gradients.
        seeds = [
            np.conj(np.broadcast_to(g, mapped + self.lead + v.shape)) for g, v in zip(cotangents, variables)
        ]
        seeds = [np.array(seed, complex if np.iscomplexobj(seed) else float) for seed in seeds]
        found = []
        for gradient, array, parameter, rank in zip(
            call.gradients(seeds), arrays, self.batched.parameters, self.ranks
        ):
            if mapped:
                gradient = gradient.reshape(mapped + self.lead + parameter.shape)
                gradient = (
                    gradient.sum(axis=len(mapped)) if self.lead and rank == parameter.ndim else gradient
                )
            found.append((gradient.conj() if np.iscomplexobj(array) else gradient.real).astype(array.dtype))
        return found


def _on_host(function: Any, shapes: Sequence[Any], *arrays: Any) -> tuple[Any, ...]:
    """Outside `jit` and `vmap` it is called directly, so that its errors arrive as they are."""
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        called = jax.pure_callback(
            lambda *given: function(*map(np.asarray, given)), list(shapes), *arrays, vmap_method="expand_dims"
        )
        return tuple(called)
    device = next(
        (a.device for a in arrays if isinstance(a, jax.Array) and a.committed and len(a.devices()) == 1), None
    )
    return tuple(jax.device_put(array, device) for array in function(*map(np.asarray, arrays)))
