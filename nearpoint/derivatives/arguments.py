"""What users hand to `vjp` and `jvp` and get back, and what a model's real leaves make of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, as_array, as_complex, is_operator
from nearpoint.core.labels import compare_labels, labels_of
from nearpoint.derivatives.sensitivity import Sensitivity
from nearpoint.errors import ModelError
from nearpoint.maps import as_map
from nearpoint.model import traits, tree
from nearpoint.model.leaves import Named, Parameter, Variable

N = TypeVar("N", bound=Named)


def _read(given: Any, stores: Sequence[N], call: str, kind: str) -> dict[N, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"{call} needs a mapping from {kind}s to arrays, not {type(given).__name__}")
    found = {}
    for key, value in given.items():
        matches = [s for s in stores if (s.name == key if isinstance(key, str) else tree.shown(s) is key)]
        if len(matches) != 1:
            cause = f"names several {kind}s" if matches else f"is not a {kind} of this problem"
            raise ModelError(f"in {call}, {key!r} {cause}; its {kind}s are {[s.name for s in stores[:10]]}")
        found[matches[0]] = _entries(matches[0], value, f"the array for {matches[0].name} in {call}")
    return found


def _entries(store: Named, value: Any, what: str) -> Any:
    leaf = tree.shown(store)
    if isinstance(leaf, Parameter) and leaf is store and (is_operator(value) or sp.issparse(value)):
        entries: Any = as_map(value, what)
    else:
        entries = (as_array if leaf is store else as_complex)(value, what)
        entries = entries.reshape(leaf.shape) if entries.size == leaf.size == 1 else entries
    if entries.shape != leaf.shape:
        raise ModelError(f"{what} has shape {entries.shape}, but {leaf.name} has shape {leaf.shape}")
    compare_labels((*labels_of(value), *(tree.declared_labels(leaf) or tree.labels(store))))
    if leaf is not store:
        return traits.packed(entries, tree.traits(leaf))
    return _symmetric(leaf, entries) if isinstance(entries, np.ndarray) else entries


def _symmetric(leaf: Named, entries: Any) -> Any:
    if "symmetric" not in tree.traits(leaf) or entries is None:
        return entries
    return (entries + (entries.T if entries.ndim == 2 else entries.mT)) / 2


def _copies(store: Named) -> Array:
    """How many entries of the user's leaf each entry of its store stands for."""
    return 2 - np.eye(store.shape[-1]) if "hermitian" in tree.traits(tree.shown(store)) else 1.0


def _shown(store: Named, entries: Any) -> Any:
    if tree.shown(store) is store:
        return entries[()] if isinstance(entries, np.ndarray) else entries
    return np.array(tree.unpacked(store, entries))[()]


def vjp(sensitivity: Sensitivity, cotangents: Any) -> dict[Parameter, Any]:
    given = _read(cotangents, sensitivity.answer.outline.variables, "vjp", "variable")
    found = sensitivity.vjp({store: _copies(store) * entries for store, entries in given.items()})
    return {
        tree.shown(p): _shown(p, _symmetric(p, g) if tree.shown(p) is p else g / _copies(p))
        for p, g in found.items()
    }


def jvp(sensitivity: Sensitivity, changes: Any, variables: Sequence[Any] = ()) -> dict[Variable, Array]:
    """If `variables` are given, only those must be unique."""
    outline = sensitivity.answer.outline
    found = sensitivity.jvp(
        _read(changes, outline.parameters, "jvp", "parameter"),
        list(map(tree.store, variables)) or outline.variables,
    )
    return {tree.shown(store): _shown(store, entries) for store, entries in found.items()}
