"""A convex problem as a PyTorch layer.

Two functions serve every transform. `_Solve` gives the answers, and a tensor that numbers its items. `_Product` is
linear: it applies those items' Jacobians or their transposes, and is its own derivative. The numbers carry each
item's identity through `vmap`, and a derivative that reaches them is a true second one.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.batched import SECOND_DERIVATIVE, Batched, Call, Leaf, lead_of, mapped_first
from nearpoint.core.data import Array, Shape
from nearpoint.core.extras import require
from nearpoint.errors import ModelError
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.problem import Problem

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

__all__ = ["Layer"]


@dataclasses.dataclass(frozen=True)
class _Like:
    """A tensor that is to be made."""

    lead: Shape
    dtype: Any
    device: Any

    def made(self, array: Array) -> Any:
        tensor = torch.from_numpy(array)
        return (tensor if self.dtype.is_complex else tensor.real).to(self.dtype).to(self.device)


def _likes(tensors: Sequence[Any], leaves: Sequence[Leaf]) -> list[_Like | None]:
    """None for what has no derivative."""
    return [
        _Like(lead_of(t, leaf.ndim), t.dtype, t.device) if t is not None and _is_inexact(t) else None
        for t, leaf in zip(tensors, leaves)
    ]


def _is_inexact(tensor: Any) -> bool:
    return bool(tensor.is_floating_point() or tensor.is_complex())


def _array(tensor: Any) -> Array:
    """A copy, so that a later change of the tensor in place cannot reach the backward pass."""
    kind = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().cpu().to(kind, copy=True).resolve_conj().resolve_neg().numpy()


def _wants_derivatives(tensors: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _used(ctx: Any) -> tuple[Call, Any]:
    """The forward pass and its items, for a backward one. The graph lets go of it as it does of saved tensors."""
    (items,), call = ctx.saved_tensors, ctx.call
    if not torch._C._autograd._get_current_graph_task_keep_graph():
        ctx.call = None
    return call, items


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(batched: Batched, grad: bool, options: Sequence[Any], *tensors: Any) -> tuple[Any, ...]:
        kinds = [tensor.dtype.to_real() if _is_inexact(tensor) else None for tensor in tensors]
        epsilons = [0.0 if kind is None else torch.finfo(kind).eps for kind in kinds]
        call = batched(list(map(_array, tensors)), epsilons, grad, dict(options), batched.others())
        real = functools.reduce(torch.promote_types, list(filter(None, kinds)) or [torch.get_default_dtype()])
        device = next((t.device for t in tensors if t.device.type != "cpu"), tensors[0].device)
        outputs, call.outputs = call.outputs, []
        types = [torch.promote_types(real, torch.complex64) if np.iscomplexobj(a) else real for a in outputs]
        items = torch.arange(call.batch.count, dtype=torch.float64, device="cpu").reshape(call.lead)
        return call, items, *(_Like((), kind, device).made(array) for array, kind in zip(outputs, types))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Any]) -> None:
        (batched, _, _, *tensors), (ctx.call, items, *outputs) = inputs, output
        ctx.sources, ctx.targets = _likes(tensors, batched.parameters), _likes(outputs, batched.variables)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(items)
        ctx.save_for_forward(items)

    @staticmethod
    def backward(ctx: Any, _: None, on_items: Any, *cotangents: Any) -> tuple[Any, ...]:
        if on_items is not None:
            raise NotImplementedError(SECOND_DERIVATIVE)
        call, items = _used(ctx)
        wanted = [
            like if is_needed else None for like, is_needed in zip(ctx.sources, ctx.needs_input_grad[3:])
        ]
        return None, None, None, *_Product.apply(call, True, wanted, items, *cotangents)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        (items,) = ctx.saved_tensors
        return (
            None,
            torch.zeros_like(items),
            *_Product.apply(ctx.call, False, ctx.targets, items, *tangents[3:]),
        )

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[Any], batched: Batched, grad: bool, options: Sequence[Any], *tensors: Any
    ) -> tuple[Any, ...]:
        moved, _ = mapped_first(tensors, axes[3:], [p.ndim for p in batched.parameters], torch.movedim)
        found = _Solve.apply(batched, grad or _wants_derivatives(moved), options, *moved)
        return found, (None, *(0 for _ in found[1:]))


class _Product(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(
        call: Call, transposed: bool, wanted: Sequence[_Like | None], items: Any, *tensors: Any
    ) -> tuple[Any, ...]:
        arrays = [None if tensor is None else _array(tensor) for tensor in tensors]
        found = call.product(
            transposed, _array(items).astype(np.intp), arrays, [w.lead if w else None for w in wanted]
        )
        return tuple(like and like.made(array) for like, array in zip(wanted, found))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Any]) -> None:
        ctx.call, ctx.transposed, ctx.targets, items, *tensors = inputs
        ctx.sources = _likes(tensors, ctx.call.layer.sides(ctx.transposed)[0])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(items)
        ctx.save_for_forward(items)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        call, items = _used(ctx)
        wanted = [
            like if is_needed else None for like, is_needed in zip(ctx.sources, ctx.needs_input_grad[4:])
        ]
        found = (
            _Product.apply(call, not ctx.transposed, wanted, items, *cotangents) if any(wanted) else wanted
        )
        # Autograd hands this to `_Solve` only if it is asked for a derivative in the arguments.
        return None, None, None, torch.zeros_like(items), *found

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        if tangents[3] is not None:
            raise NotImplementedError(SECOND_DERIVATIVE)
        return _Product.apply(ctx.call, ctx.transposed, ctx.targets, *ctx.saved_tensors, *tangents[4:])  # type: ignore[no-any-return]

    @staticmethod
    def vmap(
        info: Any,
        axes: Sequence[Any],
        call: Call,
        transposed: bool,
        wanted: Sequence[_Like | None],
        *tensors: Any,
    ) -> tuple[Any, ...]:
        (sources, targets), count = call.layer.sides(transposed), info.batch_size
        ranks, depth = (
            [0, *(leaf.ndim for leaf in sources)],
            max((len(w.lead) for w in wanted if w), default=0),
        )
        moved, depth = mapped_first(tensors, axes[3:], ranks, torch.movedim, depth)
        wide = [
            w and dataclasses.replace(w, lead=(count, *(1,) * (depth - len(w.lead)), *w.lead)) for w in wanted
        ]
        found = zip(_Product.apply(call, transposed, wide, *moved), wanted, targets)
        outputs = tuple(
            like and tensor.reshape(count, *like.lead, *leaf.shape) for tensor, like, leaf in found
        )
        return outputs, tuple(like and 0 for like in wanted)


class Layer(torch.nn.Module):  # type: ignore[misc]
    """The answer of a convex problem, as a differentiable function of its `parameters`.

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
        super().__init__()
        self._batched = Batched(problem, parameters, variables, on_failure, options)

    def forward(self, *arguments: Any, **options: Any) -> tuple[Any, ...]:
        """A tensor for each of the `variables`, with the arguments' dtype and device."""
        if torch.compiler.is_compiling():  # which would trace into NumPy
            return torch.compiler.disable(self._solve)(arguments, options)  # type: ignore[no-any-return]
        return self._solve(arguments, options)

    def _solve(self, arguments: Sequence[Any], options: Mapping[str, Any]) -> tuple[Any, ...]:
        for argument in arguments:
            if not isinstance(argument, torch.Tensor) or argument.layout != torch.strided:
                raise ModelError(f"the layer takes dense tensors, not {argument!r:.60}; use torch.as_tensor")
        self._batched.lead([argument.shape for argument in arguments])
        found = _Solve.apply(self._batched, _wants_derivatives(arguments), tuple(options.items()), *arguments)
        return tuple(found[2:])

    def extra_repr(self) -> str:
        leaves = self._batched.parameters, self._batched.variables
        return " -> ".join(", ".join(leaf.name for leaf in group) for group in leaves)
