"""Expression nodes as records. The operation names belong to the file format and never change."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.functions.base import Function
from nearpoint.functions.catalogue import NAMES, SAVED
from nearpoint.model import tree
from nearpoint.model.atoms import Apply, Callback, Formula, QuadForm
from nearpoint.model.expression import Expression
from nearpoint.model.functions import quad_form
from nearpoint.model.leaves import Constant, Named, Parameter, Variable, wrap
from nearpoint.model.linear import Add, Concatenate, Convolve, Mapped, MatMul, Multiply, Take
from nearpoint.storage.values import Reader, Writer, earlier, field, named, shape_of, typed

# The number of operands, or None for any, and the builder.
Decoder = tuple[int | None, Callable[[Any, list[Expression], Reader], Expression]]

PLAIN: dict[str, Any] = {
    "multiply": Multiply,
    "matmul": MatMul,
    "convolve": Convolve,
    "concatenate": Concatenate,
}
MARKS = ("integer", "boolean")  # which a variable may have for only some entries
TRAITS = ("nonneg", "nonpos", "symmetric", "PSD", "NSD", "complex", "hermitian", "pos", "neg", *MARKS)
_NAMES = {kind: name for name, kind in PLAIN.items()}


def encode(node: Expression, numbers: dict[Expression, int], out: Writer) -> dict[str, Any]:
    """A node's record. `numbers` gives the position of each of its operands."""
    operation, details = _describe(node, numbers, out)
    return {
        "op": operation,
        "shape": list(node.shape),
        "args": [numbers[a] for a in tree.operands(node)],
        **details,
    }


def _declaration(leaf: Named) -> dict[str, Any]:
    traits = tree.traits(tree.shown(leaf))
    return {"name": leaf.name, **{trait.lower(): trait in traits for trait in TRAITS}}


def _describe(node: Expression, numbers: dict[Expression, int], out: Writer) -> tuple[str, dict[str, Any]]:
    match node:
        case Variable():
            start = (
                tree.held(node)
                if tree.held(node) is not None and np.isfinite(tree.held(node)).all()
                else None
            )
            sides = [None if side is None else numbers[side] for side in tree.bounds(node)]
            marks = {
                trait: bool(mask.all()) or out.array(np.flatnonzero(mask), "integers")
                for trait, mask in zip(MARKS, tree.marks(node))
                if mask is not None
            }
            return "variable", {
                **_declaration(node),
                **marks,
                "bounds": sides,
                "value": out.value(start, node.name),
            }
        case Parameter():
            value = out.value(tree.as_given(node), f"the parameter {node.name}")
            return "parameter", {**_declaration(node), "value": value}
        case Constant():
            return "constant", {
                "value": out.value(tree.as_given(node), f"the constant of shape {node.shape}")
            }
        case Add():
            return "add" if node.sign > 0 else "subtract", {}
        case Take():
            index = node.picks
            stored = out.array(index, "integers") if isinstance(index, np.ndarray) else index
            return "take", {"index": stored, "label": node.label}
        case Mapped() if node.operation in _DECODERS:
            return node.operation, {"axis": int(node.axis), "label": node.label}
        case QuadForm():
            return "quad_form", {"assume_psd": node.assume_psd}
        case Formula():
            from nearpoint.storage import formulas

            return "formula", formulas.encode(node)
        case Callback():
            raise ValueError(
                f"{node} is an nr.function of Python callables, and a file holds no code; "
                "write it with nr.formula or the built-in functions"
            )
    kind = node.kind if isinstance(node, Apply) else type(node)
    name = NAMES[node.kind].saved if isinstance(node, Apply) else _NAMES.get(kind)
    if name is None:
        raise ValueError(f"{node} is a {kind.__name__}, which the file format does not have")
    return name, {}


def decode(record: Any, nodes: list[Expression], source: Reader) -> Expression:
    """The node of a record, whose operands are among `nodes`."""
    count, build = _decoder(field(record, "op"))
    args = [earlier(nodes, k, "node") for k in field(record, "args", list)]
    if count is not None and len(args) != count:
        raise ValueError(f"{record['op']} takes {count} operands, not {len(args)}")
    shape = shape_of(record)
    # Only a sparse leaf may have a shape too large to allocate, and only a product may then use it.
    if not (record["op"] in ("constant", "parameter") and _is_sparse(field(record, "value"))):
        source.reserve(shape)
    node = _variable(record, nodes, source) if build is _variable else build(record, args, source)
    if node.shape != shape:
        raise ValueError(f"{record['op']} declares the shape {shape}, but has the shape {node.shape}")
    if not tree.takes_maps(node):
        for arg in args:
            source.fit(arg.shape)
    return node


def _decoder(operation: Any) -> Decoder:
    if isinstance(operation, str) and operation in SAVED:
        return 1 + SAVED[operation].data_count, _function
    return named(_DECODERS, operation, "operation")


def _is_sparse(value: Any) -> bool:
    return isinstance(value, dict) and "indptr" in value


def _leaf(kind: type[Variable | Parameter], record: Any, value: Any, **more: Any) -> Expression:
    """The record of a complex leaf is that of its store."""
    flags = {
        trait: typed(record.get(trait.lower(), False), bool, f'"{trait.lower()}"')
        for trait in TRAITS
        if trait not in more
    }
    is_stacked = flags["complex"] and not flags["hermitian"]
    leaf = tree.store(kind(shape_of(record)[is_stacked:], field(record, "name", str), **flags, **more))
    leaf.value = value
    return leaf


def _variable(record: Any, nodes: list[Expression], source: Reader) -> Expression:
    """It has no operands, but its bounds may be any of the earlier nodes."""
    value = source.value(field(record, "value"))
    source.spend("entries in all variables", math.prod(shape_of(record)), source.limit)
    if sp.issparse(value):
        raise ValueError("the value of a variable must be dense")
    sides = [
        None if k is None else earlier(nodes, k, "node")
        for k in typed(record.get("bounds", []), list, '"bounds"')
    ]
    marks = {
        trait: _marked(record, record[trait], source)
        for trait in MARKS
        if isinstance(record.get(trait), dict)
    }
    return _leaf(
        Variable, record, value, **marks, bounds=sides if any(side is not None for side in sides) else None
    )


def _marked(record: Any, entries: Any, source: Reader) -> Any:
    shape = shape_of(record)
    return np.unravel_index(
        source.positions(entries, math.prod(shape_of(entries)), math.prod(shape), "whole entries"), shape
    )


def _parameter(record: Any, args: list[Expression], source: Reader) -> Expression:
    return _leaf(Parameter, record, source.value(field(record, "value")))


def _constant(record: Any, args: list[Expression], source: Reader) -> Expression:
    return wrap(source.value(field(record, "value")), "the constant")


def _plain(record: Any, args: list[Expression], source: Reader) -> Expression:
    if not args:
        raise ValueError(f"{record['op']} has no operands")
    node: Expression = PLAIN[record["op"]](*args)
    return node


def _add(record: Any, args: list[Expression], source: Reader) -> Expression:
    return Add(args[0], args[1], 1.0 if record["op"] == "add" else -1.0)


def _take(record: Any, args: list[Expression], source: Reader) -> Expression:
    shape, index, width = shape_of(record), field(record, "index"), args[0].size
    size = math.prod(shape)
    if isinstance(index, dict):
        index = source.positions(index, size, width, '"index"')
    elif not (size == width if index is None else type(index) is int and size == 1 and 0 <= index < width):
        raise ValueError(f"the index {index!r:.40} does not take the shape {shape} from {width} entries")
    return Take(args[0], shape, index, field(record, "label", str))


def _along(record: Any, args: list[Expression], source: Reader) -> Expression:
    operation, axis, given = record["op"], field(record, "axis", int), args[0].shape
    if not 0 <= axis < len(given) or (operation == "diag" and len(given) != 1):
        raise ValueError(f"{operation} cannot act along axis {axis} of the shape {given}")
    n = given[axis]
    middle = {"sum": (1,), "cumsum": (n,), "diff": (max(n - 1, 0),), "diag": (n, n)}[operation]
    shape = (*given[:axis], *middle, *given[axis + 1 :])
    if operation == "sum" and math.prod(shape) == math.prod(shape_of(record)):
        shape = shape_of(record)  # axes of length 1 may be kept or dropped
    return Mapped(args[0], shape, operation, axis, field(record, "label", str))


def _function(record: Any, args: list[Expression], source: Reader) -> Expression:
    operation, kind, (arg, *data) = record["op"], SAVED[record["op"]], args
    shape = arg.shape if kind.traits.entrywise else shape_of(record)
    size = math.prod(shape)
    run = arg.size // size if size else 0
    if run * size != arg.size or not (data or kind.suits(run)):
        raise ValueError(f"{operation} cannot reduce the shape {arg.shape} to {shape}")
    if kind.data_by_run:
        if data[0].has_variables or np.broadcast_shapes(data[0].shape, shape) != shape:
            raise ValueError(f"{operation} of the shape {arg.shape} cannot take {data[0]} as its data")
    elif data and not _suits(kind, run, data):
        given = ", ".join(map(str, data))
        raise ValueError(f"{operation} of the shape {arg.shape} cannot take {given} as its number")
    return Apply(kind, shape, *args)


def _suits(kind: type[Function], run: int, data: list[Expression]) -> bool:
    if kind.data_by_entry:
        return isinstance(data[0], Constant) and kind.suits(run, *tree.data(data[0]).ravel().tolist())
    if not kind.parametric and not all(isinstance(datum, Constant) and not datum.shape for datum in data):
        return False
    if any(datum.has_variables or datum.size != 1 for datum in data):
        return False
    if any(tree.has_parameters(datum) for datum in data):
        return True  # the constructor checks each value that it is given
    return kind.suits(run, *(float(tree.data(datum).item()) for datum in data))


def _quad_form(record: Any, args: list[Expression], source: Reader) -> Expression:
    source.fit(args[0].shape)
    return quad_form(args[0], args[1], field(record, "assume_psd", bool))


def _formula(record: Any, args: list[Expression], source: Reader) -> Expression:
    from nearpoint.storage import formulas

    return formulas.decode(record, args, source)


# The operations that are not functions. A function declares its own name.
_DECODERS: dict[str, Decoder] = {
    **dict.fromkeys(PLAIN, (2, _plain)),
    **dict.fromkeys(("sum", "cumsum", "diff", "diag"), (1, _along)),
    **dict.fromkeys(("add", "subtract"), (2, _add)),
    "variable": (0, _variable),
    "parameter": (0, _parameter),
    "constant": (0, _constant),
    "concatenate": (None, _plain),
    "take": (1, _take),
    "quad_form": (2, _quad_form),
    "formula": (None, _formula),
}
