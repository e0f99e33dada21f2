"""What a variable or a parameter may be declared to be, and how a complex one keeps its entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, largest
from nearpoint.core.labels import entry_text
from nearpoint.errors import ModelError
from nearpoint.maps import Matrix

Traits = frozenset[str]
# Those that each entry has by itself, with the test for one that lacks it.
ENTRYWISE: dict[str, Callable[[Array], Array]] = {
    "pos": lambda entries: entries <= 0,
    "neg": lambda entries: entries >= 0,
    "nonneg": lambda entries: entries < 0,
    "nonpos": lambda entries: entries > 0,
    "boolean": lambda entries: (entries != 0) & (entries != 1),
    "integer": lambda entries: entries != np.round(entries),
}
SLACK = 1e-8  # of its largest entry, by which a parameter may miss being symmetric
ROUNDINGS = (
    8  # of its own type's precision, by which a value may miss being symmetric, or consistent with others
)


def traits_of(name: str, shape: Shape, **flags: Any) -> Traits:
    """The flags that are set, with those that they imply."""
    found = {trait for trait, flag in flags.items() if flag}
    if not found:
        return frozenset()
    found |= {f"non{other}" for sign, other in (("pos", "neg"), ("neg", "pos")) if sign in found}
    if "hermitian" in found:
        found.add("complex")
    if found & {"PSD", "NSD"}:
        found.add("hermitian" if "complex" in found else "symmetric")
    if "complex" in found and (
        clash := found & {"nonneg", "nonpos", "symmetric", "bounds", "integer", "boolean"}
    ):
        raise ModelError(
            f"{name} cannot have both complex entries and {min(clash)}; write a constraint instead"
        )
    if (square := found & {"symmetric", "hermitian"}) and (len(shape) < 2 or shape[-1] != shape[-2]):
        raise ModelError(f"{name} has shape {shape}; a {min(square)} variable must be square")
    return frozenset(found)


def mirrored(traits: Traits, value: Array, precision: float) -> Array:
    """The matrices of a stack, made exactly symmetric or Hermitian where only their rounding keeps them from it."""
    if not traits & {"symmetric", "hermitian"} or not value.size:
        return value
    with np.errstate(invalid="ignore"):
        skew = (value - value.mT.conj()) / 2
        misses, sizes = (np.abs(part).max(axis=(-2, -1), keepdims=True) for part in (skew, value))
        return np.where(2 * misses <= ROUNDINGS * precision * sizes, (value + value.mT.conj()) / 2, value)


def check(traits: Traits, value: Any, name: str, labels: tuple[Any, ...] = ()) -> None:
    """Refuse a parameter's value that lacks a trait. Definiteness is tested where it matters, in `quad_form`."""
    matrix = value.matrix if isinstance(value, Matrix) else value
    entries = matrix.data if sp.issparse(matrix) else matrix
    if not isinstance(entries, np.ndarray) or not entries.size:
        return
    for trait, is_wrong in ENTRYWISE.items():
        if trait in traits and (wrong := is_wrong(entries)).any():
            where = entry_text(int(wrong.argmax()), wrong.shape, labels) if entries is matrix else ""
            given = f"{entries.flat[wrong.argmax()]:g}{where}"
            raise ModelError(f"the parameter {name} is declared {trait}, but was given {given}")
    for trait in traits & {"symmetric", "hermitian"}:
        transposed = matrix.T if matrix.ndim == 2 else matrix.mT
        if abs(matrix - transposed.conj()).max() > SLACK * largest(np.abs(entries)):
            raise ModelError(f"the parameter {name} is declared {trait}, but its value is not")


def packed(value: Array, traits: Traits) -> Array:
    """Both parts along a first axis. A Hermitian matrix has its imaginary part below the diagonal instead."""
    if "hermitian" not in traits:
        return np.stack([value.real, value.imag])
    mean = (value + value.mT.conj()) / 2
    return np.triu(mean.real) + np.tril(mean.imag, -1)


def unpacked(entries: Array, traits: Traits) -> Array:
    """The inverse of `packed`, read-only."""
    if "hermitian" in traits:
        below = np.tril(entries, -1)
        entries = np.triu(entries) + np.triu(entries, 1).mT, below - below.mT
    value = np.asarray(entries[0] + 1j * entries[1])
    value.flags.writeable = False
    return value
