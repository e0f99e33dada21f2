"""Scaling a conic form by its cones' automorphisms, so that an answer which was found once has entries of one size.

An engine's own equilibration sees the data, and not the answer. [[x, 1], [1, y]] ⪰ 0 with y ≤ 1e8 has plain data,
and an answer whose x lies below the engine's tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import Cones, ConicForm, triangle_places
from nearpoint.core.data import Array, SparseArray, block_diagonal, last_norms
from nearpoint.sets import PSD, ExpCone, PowerCone, Set
from nearpoint.sets.interface import Automorphism, RotatedCone, hooks, turned

UNEVEN = 30.0  # factors within this of 1 are left to the engine
WIDEST = 1e12  # the most that one solve can tell of an entry's size
VIOLATED = 1e-9  # a cone that is missed by more in its own scaling was too small for the engine to see


def automorphism(
    form: ConicForm, v: Array, z: Array, by_dual: bool, size: float
) -> tuple[list[SparseArray], float]:
    """Factors whose product maps the cones onto themselves, and balances the slacks at v, or else the multipliers z.

    Applied in turn, they keep what cancels exactly. With them comes the most by which they scale an entry.
    `size` is that of the value, or NaN.
    """
    firsts = np.cumsum([0, *(cone.size * cone.number for cone in form.cones)])
    turn = block_diagonal([_turn(cone) for cone in form.cones])
    rows, side, z = turn @ form.matrix, turn @ form.side, turn @ z
    slacks, terms = side - rows @ v, np.abs(side) + abs(rows) @ np.abs(v)
    # An entry that is small, and whose multiplier is not large to match, is a 0 that the engine has not reached.
    noise = np.nan_to_num(np.minimum(size / np.abs(z), 1.0))
    parts, spread = [], 1.0
    for cone, first, last in zip(form.cones, firsts, firsts[1:]):
        if cone.kind in ("zero", "nonnegative") or cone.size < 2:
            parts.append(sp.eye_array(last - first, format="csr"))
            continue
        each = [a[first:last].reshape(cone.number, cone.size) for a in (slacks, terms, noise, z)]
        found = _of_multipliers(cone, each[3]) if by_dual else _of_slacks(cone, *each[:3])
        spread = max(spread, found.factors.max(), 1 / found.factors.min())
        parts.append(found.as_map().sparse)
    return [turn, block_diagonal(parts), turn.T.tocsr()], spread


def _turn(cone: Cones) -> SparseArray:
    """A second-order cone (t, x, s) goes to light-cone coordinates. Every product is stated with its a − b last."""
    if cone.kind != "second_order" or cone.size < 2:
        return sp.eye_array(cone.size * cone.number, format="csr")
    n, firsts = cone.size, np.arange(cone.number)[:, None]
    # The entries of x move up by one, and the last two rows are those of `turned` on (s, t).
    entries = np.concatenate([np.ones(n - 2), turned(np.eye(2))[:, ::-1].ravel()])
    columns = n * firsts + np.concatenate([np.arange(1, n - 1), [0, n - 1, 0, n - 1]])
    ends = (n + 2) * firsts + np.concatenate([np.arange(1, n - 1), [n, n + 2]])
    return sp.csr_array((np.tile(entries, cone.number), columns.ravel(), np.append(0, ends)))


def _as_set(cone: Cones, parts: Sequence[Array]) -> tuple[Set, Sequence[Array]]:
    if cone.kind == "semidefinite":
        n = math.isqrt(2 * cone.size)
        return PSD(), [part[:, triangle_places(n)] * np.where(np.eye(n), 1.0, 0.5**0.5) for part in parts]
    if cone.kind == "power":
        return PowerCone(cone.alpha), parts
    return RotatedCone() if cone.kind == "second_order" else ExpCone(), parts


def _as_rows(cone: Cones, found: Automorphism) -> Automorphism:
    if cone.kind != "semidefinite":
        return found
    j, i = np.tril_indices(found.factors.shape[1])
    return Automorphism(found.factors[:, i, j])


def _of_slacks(cone: Cones, *parts: Array) -> Automorphism:
    region, (slacks, terms, noise) = _as_set(cone, parts)
    cone_hooks, nothing = hooks(region), np.zeros(slacks.shape)
    least = np.maximum(terms if cone.kind == "second_order" else terms / WIDEST**0.5, 1 / WIDEST)
    is_violated = cone_hooks.violation(slacks, nothing, terms, nothing, least).excess > VIOLATED
    found = cone_hooks.automorphism(
        slacks, np.where(is_violated.reshape(-1, *[1] * (slacks.ndim - 1)), least, np.maximum(least, noise))
    )
    assert found is not None
    return _as_rows(cone, found)


def _of_multipliers(cone: Cones, z: Array) -> Automorphism:
    least = np.maximum(last_norms(z)[:, None] / WIDEST, 1 / WIDEST) + 0 * z
    if cone.kind == "exponential":
        a, _, c = (np.abs(z) + least).T
        return Automorphism(np.column_stack([a, a, c]), np.log(c / a))
    region, parts = _as_set(cone, (z, least))
    found = hooks(region).automorphism(*parts)
    assert found is not None
    return _as_rows(cone, found.inverse())


def column_scales(form: ConicForm, v: Array, size: float) -> Array:
    """For each variable, the least change that moves a cone by 1, a row by its terms, or the value by `size`."""
    is_curved = np.repeat(
        [c.kind not in ("zero", "nonnegative") for c in form.cones], [c.size * c.number for c in form.cones]
    )
    sizes = abs(sp.csr_array(form.matrix))
    terms = np.abs(form.side) + sizes @ np.abs(v)
    in_cones, in_rows = (
        (sp.diags_array(weights) @ sizes).max(axis=0).toarray()
        for weights in (
            1.0 * is_curved,
            ~is_curved * (np.diff(sizes.indptr) > 1) / np.where(terms > 0, terms, np.inf),
        )
    )
    scaling = 1 / np.where(
        in_cones > 0, in_cones, np.where(in_rows > 0, in_rows, 1 / np.maximum(np.abs(v), 1.0))
    )
    return np.fmin(scaling, np.sqrt(size / form.quadratic.diagonal()))
