"""Multipliers whose rows are independent.

Where more rows meet at the answer than hold it, a change of their sides is a kink. Each vertex of the multipliers'
polyhedron gives the derivative on one side of it, and a mean of all the rows gives none.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, largest
from nearpoint.derivatives.kkt import LinearisedKkt
from nearpoint.model import tree


def at_vertex(kkt: LinearisedKkt) -> list[Array] | None:
    """The least multipliers with the same Aᵀy, by the simplex method. Those of curved rows stay."""
    from scipy.optimize import linprog

    multipliers = [np.where(rows.touching, y, 0.0) for rows, y in zip(kkt.rows, kkt.answer.multipliers)]
    chosen = [
        (rows, y, np.flatnonzero(rows.touching))
        for rows, y in zip(kkt.rows, multipliers)
        if rows.touching.any() and rows.map.explicit and tree.is_affine(rows.group.root)
    ]
    if not chosen:
        return None
    scale = np.concatenate([rows.scale[index] for rows, _, index in chosen])
    normals = (sp.diags_array(scale) @ sp.vstack([rows.map.sparse[index] for rows, _, index in chosen])).T
    equal = np.concatenate([rows.group.equal[index] for rows, _, index in chosen])
    given = np.concatenate([y[index] for _, y, index in chosen]) / scale
    given = np.where(equal, given, np.maximum(given, 0.0))
    size, sides = largest(given) or 1.0, np.column_stack([np.where(equal, -np.inf, 0.0), np.inf + given])
    found = linprog(1.0 * ~equal, A_eq=normals, b_eq=normals @ given / size, bounds=sides, method="highs-ds")
    if found.status:
        return None
    ends = np.cumsum([len(index) for *_, index in chosen])[:-1]
    for (_, y, index), part in zip(chosen, np.split(found.x * size * scale, ends)):
        y[index] = part
    return multipliers
