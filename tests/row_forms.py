"""Row forms written by hand. The kernel's formulas run on them as plain Python."""

import numpy as np

from nearpoint.core.row_form import RowForm
from nearpoint.verify import backward

# The multiplier's bounds, and the softness.
KINDS = {
    "squares": (-np.inf, np.inf, 0.5),
    "below": (0, np.inf, 0),
    "zero": (-np.inf, np.inf, 0),
    "abs": (-1, 1, 0),
    "cone": (-np.inf, np.inf, 0),
}


def form_of(matrix, offsets, *kinds, cost=0.0):
    """One kind for all rows, or one for each. The last rows may make one cone."""
    m, n = np.shape(matrix)
    kinds = kinds * m if len(kinds) == 1 else kinds
    cones = np.array([kinds.index("cone"), m] if "cone" in kinds else [m])
    numbers = np.ravel(matrix), offsets, cost + np.zeros(n), [0], *zip(*map(KINDS.get, kinds))
    return RowForm(
        n * np.arange(m + 1), np.tile(np.arange(n), m), cones, *(np.array(a, float) for a in numbers)
    )


def passes_backward(form, x, y, tol=1e-8):
    space = np.zeros((2, len(y))), np.zeros((2, len(x)))
    with np.errstate(all="ignore"):
        return backward.certify(form, np.array(x, float), np.array(y, float), *space, tol, np.zeros(5))


def refutes(form, y, tol=1e-8):
    return backward.refutes(form, np.array(y, float), np.zeros((2, len(form.cost))), tol)
