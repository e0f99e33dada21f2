"""What it costs to factorise maps, from the symbolic fill of their saddle system."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.linalg.fill import ORDERING, Fill, envelope, in_order
from nearpoint.linalg.ordering import by_sides
from nearpoint.maps.base import LinearMap

TRIVIAL = 1e6  # multiplications, which are not worth an ordering
COUNTED, MOST_FILL = 2e7, 50  # counting stops past so many entries and so many times the matrix's own
CORE = 10  # a dense core may take this many times the work of reaching it
NARROW = 3  # an envelope with at most so many times the matrix's entries is taken as it is
GREEDY = 0.6  # a solver's ordering mixes rows and columns, and needs about this share of the work of ours


def dense_fill(m: int, n: int) -> Fill:
    """For a full m × n matrix: the longer side is eliminated, which leaves a dense square."""
    short, long = min(m, n), max(m, n)
    return Fill(short * (long + short / 2), short**2 * (long / 2 + short / 6))


def fill_of(parts: Sequence[LinearMap], n: int) -> Fill:
    """For the saddle system of explicit maps with n columns, one above another."""
    m, entries = sum(part.shape[0] for part in parts), sum(part.entries for part in parts)
    dense = dense_fill(m, n)
    if dense.work <= TRIVIAL or entries > m * n / 2:
        return dense
    matrix = sp.vstack([part.sparse for part in parts], format="csr")
    by_row, by_column = (
        np.diff(matrix.indptr).astype(float),
        np.bincount(matrix.indices, minlength=n).astype(float),
    )
    for cliques, side in ((float(by_row @ by_row) / 2, n), (float(by_column @ by_column) / 2, m)):
        if (
            side**3 / 6 <= CORE * cliques + ORDERING * entries and cliques < dense.work
        ):  # no ordering could save much
            return Fill(entries + side**2 / 2, cliques + side**3 / 6)
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=(m, n))
    back = pattern.T.tocsr()
    links = np.r_[back.indices + n, pattern.indices], np.r_[back.indptr, pattern.indptr[1:] + back.nnz]
    graph = sp.csr_array((np.ones(2 * back.nnz), *links), shape=(m + n, m + n))
    if (band := envelope(graph)).entries <= NARROW * (entries + m + n):
        return band
    order = by_sides(pattern, np.diff(graph.indptr))
    if (found := in_order(graph, order, max(COUNTED, MOST_FILL * entries))) is None:
        side = min(m, n)
        return Fill(entries + side**2 / 2, side**3 / 6)
    return found._replace(work=GREEDY * found.work)
