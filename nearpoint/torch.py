"""A convex problem as a PyTorch layer."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.batched import Batched
from nearpoint.data import Array
from nearpoint.errors import ModelError
from nearpoint.extras import require
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.problem import Problem

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

__all__ = ["Layer"]


def _array(tensor: Any) -> Array:
    """A copy, so that a later change of the tensor in place cannot reach the backward pass."""
    kind = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().cpu().to(kind, copy=True).resolve_conj().resolve_neg().numpy()


def _tensor(array: Array, real: Any, device: Any) -> Any:
    kind = torch.promote_types(real, torch.complex64) if np.iscomplexobj(array) else real
    return torch.from_numpy(array).to(kind).to(device)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(
        ctx: Any, batched: Batched, grad: bool, options: Mapping[str, Any], *tensors: Any
    ) -> tuple[Any, ...]:
        call = ctx.call = batched(list(map(_array, tensors)), grad, options, batched.others())
        ctx.kinds = [(tensor.dtype, tensor.device) for tensor in tensors]
        ctx.set_materialize_grads(False)
        kinds = [kind.to_real() for kind, _ in ctx.kinds if kind.is_floating_point or kind.is_complex]
        real = functools.reduce(torch.promote_types, kinds) if kinds else torch.get_default_dtype()
        device = next((device for _, device in ctx.kinds if device.type != "cpu"), tensors[0].device)
        return tuple(_tensor(output, real, device) for output in call.outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        found = ctx.call.gradients([None if tensor is None else _array(tensor) for tensor in cotangents])
        gradients = [
            _tensor(array if kind.is_complex else array.real, kind.to_real(), device) if is_needed else None
            for array, (kind, device), is_needed in zip(found, ctx.kinds, ctx.needs_input_grad[3:])
        ]
        return None, None, None, *gradients


class Layer(torch.nn.Module):  # type: ignore[misc]
    """The answer of a convex problem, as a differentiable function of its `parameters`.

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
        grad = torch.is_grad_enabled() and any(argument.requires_grad for argument in arguments)
        return _Solve.apply(self._batched, grad, options, *arguments)  # type: ignore[no-any-return]

    def extra_repr(self) -> str:
        leaves = self._batched.parameters, self._batched.variables
        return " -> ".join(", ".join(leaf.name for leaf in own) for own in leaves)
