"""A convex problem as a JAX function.

Two primitives serve every transform. `nearpoint_solve` gives the answers. `nearpoint_product` takes the same
arguments and then tangents or cotangents, in which it is linear, so it is its own derivative and its own transpose.
Both are pure functions that run on the host. Outside `jit` they are simply called, so nothing is compiled.
"""

from __future__ import annotations

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.batched import SECOND_DERIVATIVE, Batched, Call, Leaf, lead_of, mapped_first
from nearpoint.core.data import Array, Shape
from nearpoint.core.extras import require
from nearpoint.core.memo import Memo
from nearpoint.model import tree
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.problem import Problem
from nearpoint.solve.batch import Held

if TYPE_CHECKING:
    import jax
else:
    jax = require("jax", "jax")

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

__all__ = ["Layer"]

KEPT = 64  # forward passes that wait for their derivatives; an older one is solved again

Likes = tuple[
    tuple[Shape, Any] | None, ...
]  # the lead and the dtype of each result, or None if it is not wanted


class Layer:
    """The answer of a convex problem, as a function of its `parameters` that works under JAX's transforms.

    Axes before a parameter's own are a batch, and broadcast between the arguments. An item with no answer raises
    `SolveError`; with `on_failure="nan"` it gives NaN and adds nothing to any gradient. Other keywords, here or in
    a call, go to `solve`.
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
        self._batched, self._uses = Batched(problem, parameters, variables, on_failure, options), Memo()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_uses": Memo()}

    def __call__(self, *arguments: Any, **options: Any) -> tuple[Any, ...]:
        """An array for each of the `variables`, with the arguments' dtype."""
        arrays, others = [jax.numpy.asarray(argument) for argument in arguments], self._batched.others()
        self._batched.lead([array.shape for array in arrays])
        real = jax.numpy.finfo(jax.numpy.result_type(float, *arrays)).dtype
        arrays = [a if jax.numpy.issubdtype(a.dtype, jax.numpy.inexact) else a.astype(real) for a in arrays]
        # While it is the same object, JAX finds the programs that it has compiled.
        inputs = [*options.values(), *(given.value for given in others.values())]
        use = self._uses.get(real, inputs, lambda: _Use(self._batched, options, others, real), list(options))
        return tuple(_solve.bind(*_varying_alike(arrays), use=use, grad=False))


def _varying_alike(arrays: Sequence[Any]) -> list[Any]:
    """Under `shard_map`, an argument that the devices share must be marked as each one's own, to get their sum."""
    if len(arrays) < 2 or not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return list(arrays)
    nothing = jax.lax.stop_gradient(sum(array.ravel()[:0].real.sum(dtype="int32") for array in arrays))
    return [jax.numpy.where(nothing == 0, array, jax.numpy.zeros((), array.dtype)) for array in arrays]


class _Use:
    """A layer with its options, and the other parameters as they were at the tracing, like any other constant."""

    def __init__(self, batched: Batched, options: Mapping[str, Any], others: Held, real: Any) -> None:
        self.batched, self.options, self.others = batched, options, others
        self.ranks = [parameter.ndim for parameter in batched.parameters]
        self.kinds = [
            jax.numpy.result_type(real, 1j) if tree.is_complex(v) else real for v in batched.variables
        ]
        # A compiled program can hand on only arrays, so a forward pass waits here, under its arguments' bytes.
        self._calls: collections.OrderedDict[Hashable, Call] = collections.OrderedDict()
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return ",".join(variable.name for variable in self.batched.variables)

    def lead(self, arguments: Sequence[Any]) -> Shape:
        return self.batched.lead([argument.shape for argument in arguments])

    def answers(self, arguments: Sequence[Any]) -> Likes:
        return tuple((self.lead(arguments), kind) for kind in self.kinds)

    def _key(self, arguments: Sequence[Array]) -> Hashable:
        """The same whatever axes of length 1 a transform has added."""
        whole = self.lead(arguments)
        leads = ((1,) * len(whole) + lead_of(a, rank) for a, rank in zip(arguments, self.ranks))
        sizes = ([n for n, full in zip(lead[::-1], whole[::-1]) if full != 1] for lead in leads)
        return tuple((a.dtype, *lead, a.tobytes()) for a, lead in zip(arguments, sizes))

    def _solved(self, arguments: Sequence[Array], grad: bool) -> Call:
        epsilons = [float(jax.numpy.finfo(argument.dtype).eps) for argument in arguments]
        return self.batched(list(map(_double, arguments)), epsilons, grad, self.options, self.others)

    def solve(self, *arguments: Array, grad: bool) -> list[Array]:
        call = self._solved(arguments, grad)
        if grad:
            key = self._key(arguments)
            with self._lock:
                self._calls[key] = call
                if len(self._calls) > KEPT:
                    self._calls.popitem(last=False)
        return [output.astype(kind) for output, kind in zip(call.outputs, self.kinds)]

    def product(
        self, *operands: Array, transposed: bool, given: tuple[bool, ...], wanted: Likes
    ) -> list[Array]:
        """JAX's cotangents are the conjugates of gradients."""
        arguments, rest = operands[: len(self.ranks)], map(_double, operands[len(self.ranks) :])
        key, lead, turned = (
            self._key(arguments),
            self.lead(arguments),
            _conjugate if transposed else np.asarray,
        )
        with self._lock:
            call = self._calls.pop(key, None)
        found = (call or self._solved(arguments, True)).product(
            transposed,
            np.arange(math.prod(lead)).reshape(lead),
            [turned(next(rest)) if is_given else None for is_given in given],
            [like and like[0] for like in wanted],
        )
        each = ((np.asarray(turned(array)), like[1]) for array, like in zip(found, wanted) if like)
        return [(array if np.dtype(kind).kind == "c" else array.real).astype(kind) for array, kind in each]


def _conjugate(array: Array) -> Array:
    return array.conj()


def _double(array: Array) -> Array:
    return np.array(array, complex if np.iscomplexobj(array) else float)


def _avals(like: Any, wanted: Likes, leaves: Sequence[Leaf]) -> list[Any]:
    """They vary over the same devices as `like` does."""
    each = ((result[0] + leaf.shape, np.dtype(result[1])) for result, leaf in zip(wanted, leaves) if result)
    return [
        like.update(shape=shape, dtype=dtype, weak_type=False, sharding=_whole(like)) for shape, dtype in each
    ]


def _whole(like: Any) -> Any:
    return like.sharding.update(spec=jax.sharding.PartitionSpec())


def _on_host(name: str, method: Callable[..., list[Array]], avals: Callable[..., list[Any]]) -> Any:
    """A primitive that calls a method of its `use`."""

    def host(options: Mapping[str, Any], *operands: Any) -> list[Array]:
        keywords = {name: value for name, value in options.items() if name != "use"}
        return method(options["use"], *map(np.asarray, operands), **keywords)

    def eagerly(*operands: Any, **options: Any) -> list[Any]:
        placed = (a for a in operands if isinstance(a, jax.Array) and a.committed and len(a.devices()) == 1)
        device = next((array.device for array in placed), None)
        return [jax.device_put(array, device) for array in host(options, *operands)]

    def compiled(*operands: Any, **options: Any) -> Any:
        shapes = [
            jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals(*map(jax.typeof, operands), **options)
        ]
        return jax.pure_callback(functools.partial(host, options), shapes, *operands)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(avals)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled, multiple_results=True))
    return primitive


def _solve_avals(*arguments: Any, use: _Use, grad: bool) -> list[Any]:
    return _avals(arguments[0], use.answers(arguments), use.batched.variables)


def _product_avals(*operands: Any, use: _Use, transposed: bool, given: Any, wanted: Likes) -> list[Any]:
    return _avals(operands[0], wanted, use.batched.sides(transposed)[1])


_solve = _on_host("nearpoint_solve", _Use.solve, _solve_avals)
_product = _on_host("nearpoint_product", _Use.product, _product_avals)


def _applied(
    use: _Use, transposed: bool, arguments: Sequence[Any], seeds: Sequence[Any], wanted: Likes
) -> list[Any]:
    """The product's results that are wanted. A seed of None or a symbolic 0 is left out."""
    given = tuple(seed is not None and not isinstance(seed, ad.Zero) for seed in seeds)
    operands = (*arguments, *(seed for seed, is_given in zip(seeds, given) if is_given))
    return list(_product.bind(*operands, use=use, transposed=transposed, given=given, wanted=wanted))


def _placed(values: Sequence[Any], flags: Sequence[Any]) -> list[Any]:
    """The values where the flags are set, and None elsewhere."""
    rest = iter(values)
    return [next(rest) if flag else None for flag in flags]


def _solve_jvp(
    arguments: Sequence[Any], tangents: Sequence[Any], *, use: _Use, grad: bool
) -> tuple[Any, Any]:
    answers = _solve.bind(*arguments, use=use, grad=True)
    return answers, _applied(use, False, arguments, tangents, use.answers(arguments))


def _product_jvp(operands: Sequence[Any], tangents: Sequence[Any], **options: Any) -> tuple[Any, Any]:
    use, count = options["use"], len(options["use"].ranks)
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[:count]):
        raise NotImplementedError(SECOND_DERIVATIVE)
    seeds = _placed(tangents[count:], options["given"])
    moved = _applied(use, options["transposed"], operands[:count], seeds, options["wanted"])
    return _product.bind(*operands, **options), moved


def _product_transpose(
    cotangents: Sequence[Any],
    *operands: Any,
    use: _Use,
    transposed: bool,
    given: tuple[bool, ...],
    wanted: Likes,
) -> list[Any]:
    count, seeds = len(use.ranks), _placed(operands[len(use.ranks) :], given)
    likes = tuple(
        (lead_of(seed.aval, leaf.ndim), seed.aval.dtype) if ad.is_undefined_primal(seed) else None
        for seed, leaf in zip(seeds, use.batched.sides(transposed)[0])
    )
    found = _placed(
        _applied(use, not transposed, operands[:count], _placed(cotangents, wanted), likes), likes
    )
    return [None] * count + [cotangent for cotangent, is_given in zip(found, given) if is_given]


def _solve_batch(arguments: Sequence[Any], axes: Sequence[Any], *, use: _Use, grad: bool) -> tuple[Any, Any]:
    moved, _ = mapped_first(arguments, axes, use.ranks, jax.numpy.moveaxis)
    return _solve.bind(*moved, use=use, grad=grad), [0] * len(use.kinds)


def _product_batch(
    operands: Sequence[Any], axes: Sequence[Any], *, use: _Use, transposed: bool, given: Any, wanted: Likes
) -> tuple[Any, Any]:
    (sources, targets), leads = use.batched.sides(transposed), [like[0] for like in wanted if like]
    count = next(array.shape[axis] for array, axis in zip(operands, axes) if axis is not None)
    ranks = use.ranks + [leaf.ndim for leaf, is_given in zip(sources, given) if is_given]
    moved, depth = mapped_first(operands, axes, ranks, jax.numpy.moveaxis, max(map(len, leads), default=0))
    wide = tuple(like and ((count, *(1,) * (depth - len(like[0])), *like[0]), like[1]) for like in wanted)
    found = _product.bind(*moved, use=use, transposed=transposed, given=given, wanted=wide)
    shapes = [like[0] + leaf.shape for like, leaf in zip(wanted, targets) if like]
    return [array.reshape(count, *shape) for array, shape in zip(found, shapes)], [0] * len(found)


ad.primitive_jvps[_solve], ad.primitive_jvps[_product] = _solve_jvp, _product_jvp
ad.primitive_transposes[_product] = _product_transpose
batching.primitive_batchers[_solve], batching.primitive_batchers[_product] = _solve_batch, _product_batch
