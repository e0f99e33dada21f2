"""What `jit` teaches Numba, through its extension interface. It is imported when the first kernel is called."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, compiler, cpu_options, registry, targetconfig
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

# Reassociation lets sums vectorise; infinities and NaN keep their meaning.
FASTMATH = {"reassoc", "contract"}


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a kernel, and optimised there."""

    references: dict[str, int]  # the size of what each such argument points to

    def add_ir_module(self, module: Any) -> None:
        """No store changes a reference's fields. Unless LLVM is told so, a loop reads each address again after each."""
        for argument in (argument for function in module.functions for argument in function.args):
            if argument.name in self.references:
                argument.attributes.add("noalias")
                argument.attributes.dereferenceable = self.references[argument.name]
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def teach(function: Callable[..., Any]) -> None:
    """Let kernels call a Python function.

    Numba's `register_jitable` optimises and assembles a function again in each of its callers, at every level.
    For a solver five calls deep, that doubles the wait at its first use.
    """

    @functools.cache
    def compiled(arguments: tuple[Any, ...], allocates: bool) -> Any:
        target, flags = registry.cpu_target.target_context, compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model = allocates, "numpy"
        flags.fastmath = cpu_options.FastMathOptions(FASTMATH)
        part = _Part(target.codegen(), function.__name__)
        part.references = {
            f"arg.{name}": target.get_abi_sizeof(target.get_value_type(kind.target))
            for name, kind in zip(function.__code__.co_varnames, arguments)
            if isinstance(kind, Reference)
        }
        return compiler.compile_extra(
            target.typing_context, target, function, arguments, None, flags, {}, part
        )

    @infer_global(function)
    class Call(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return compiled(
                tuple(map(types.unliteral, arguments)), targetconfig.ConfigStack().top().nrt
            ).signature

    @extending.lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = compiled(signature.args, context.enable_nrt)
        context.add_linking_libs([found.library])
        return context.call_internal(builder, found.fndesc, signature, arguments)


@extending.intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.gep(data, [context.cast(builder, arguments[1], index, types.intp)])
        address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        how = number(0), number(3), number(1)  # to read, to keep, and as data
        builder.call(hint, [builder.bitcast(place, address), *how])

    return types.void(array, index), generate


class Reference(types.Type):  # type: ignore[misc]
    """The address of a named tuple. A field that is a named tuple too is read as its address."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        found = self.target[self.target.fields.index(name)]
        return Reference(found) if isinstance(found, types.BaseNamedTuple) else found


@extending.register_model(Reference)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name)


@extending.lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name))
    return place if isinstance(kind.field(name), Reference) else builder.load(place)


@extending.intrinsic  # type: ignore[untyped-decorator]
def by_reference(typing: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        assert not context.enable_nrt, "a field is read without counting the reference"
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(fields)(fields), generate
