"""Rows that only repeat the edge of a domain, as `w >= 0` does beside `log(w)`.

A function whose slope is infinite at its edge holds its operand off that edge, so such a row never binds. Under a
tiny weight the gap is too small for a solve to see, and the row takes a share of the function's multiplier. It would
then count as rigid, and the derivative in that weight would be 0.
"""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import EPS, Array
from nearpoint.derivatives.kkt import LinearisedKkt
from nearpoint.maps import LinearMap
from nearpoint.model import tree
from nearpoint.model.atoms import Apply

SAME = 1e3 * EPS  # two rows of length 1 are the same if their products with a probe and with x differ by less


def without_edges(kkt: LinearisedKkt) -> LinearisedKkt:
    """The same conditions, with such rows left out and their multipliers given to the functions."""
    answer, probe = kkt.answer, np.random.default_rng(0).standard_normal(kkt.width)
    multipliers, slopes = list(answer.multipliers), dict(answer.slopes)
    idle = [np.zeros(len(rows.scale), bool) for rows in kkt.rows]
    held = [np.flatnonzero(rows.touching & ~rows.group.equal) for rows in kkt.rows]
    for atom in answer.slopes if any(map(len, held)) else ():
        if not (isinstance(atom, Apply) and len(steep := _steep_entries(kkt, atom))):
            continue
        operator, operand = kkt.through[atom], np.ravel(kkt.tape.values[atom.operand])
        keys = _keys(operator, steep, probe)
        steep, keys = steep[np.argsort(keys)], np.sort(keys)
        for k, (rows, index) in enumerate(zip(kkt.rows, held)):
            index = index[~idle[k][index]]
            keys_of_rows = -_keys(rows.map, index, probe)
            nearest = np.minimum(np.searchsorted(keys, keys_of_rows - SAME), len(keys) - 1)
            entries, ratios = steep[nearest], 1 / (rows.scale[index] * operator.row_norms[steep[nearest]])
            slack = -np.ravel(kkt.tape.values[rows.group.root])[index]
            rounding = SAME * rows.map.absolute.matvec(np.abs(answer.x / answer.scaling))[index]
            same = (np.abs(keys[nearest] - keys_of_rows) <= SAME) & (
                np.abs(slack - ratios * operand[entries]) <= rounding
            )
            moved = np.bincount(entries[same], (ratios * multipliers[k][index])[same], len(operand))
            slopes[atom] = slopes[atom] - moved.reshape(slopes[atom].shape)
            idle[k][index[same]] = True
            multipliers[k] = np.where(idle[k], 0.0, multipliers[k])
    if not any(map(np.any, idle)):
        return kkt
    return LinearisedKkt(answer._replace(multipliers=multipliers, slopes=slopes, idle=idle))


def _keys(operator: LinearMap, index: Array, probe: Array) -> Array:
    return operator.matvec(probe)[index] / operator.row_norms[index]


def _steep_entries(kkt: LinearisedKkt, atom: Apply) -> Array:
    """Those of an affine operand that must not be negative, and in which the slope at 0 is infinite."""
    if atom not in kkt.through or not tree.is_affine(atom.operand):
        return np.zeros(0, np.intp)
    function = atom.function(kkt.tape.operands(atom)[1:])
    lowest = np.broadcast_to((function.limits(atom.run) or [-np.inf])[0], atom.run)
    is_steep = np.zeros((atom.size, atom.run), bool)
    for k in np.flatnonzero(lowest == 0):
        runs = np.ones(is_steep.shape)
        runs[:, k] = 0.0
        is_steep[:, k] = np.isinf(function.gradients(runs)[:, k])
    return np.flatnonzero(is_steep.ravel() & (kkt.through[atom].row_norms > 0))
