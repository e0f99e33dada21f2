"""What it costs to factorise maps."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.maps.base import LinearMap


def envelope_work(parts: list[LinearMap], n: int) -> float:
    """About how many multiplications a saddle system of explicit maps with n columns takes to factorise.

    It is the work on the envelope in reverse Cuthill-McKee order, which a good ordering only improves on.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows = sum(part.shape[0] for part in parts)
    dense = min(n, rows) ** 2 * (max(n, rows) / 4 + min(n, rows) / 3)
    if not parts or sum(part.entries for part in parts) > n * rows / 8:
        return dense
    matrix = sp.vstack([part.sparse for part in parts], format="csr")
    graph = sp.block_array([[sp.eye_array(n), matrix.T], [matrix, sp.eye_array(rows)]], format="csr")
    ordinary = np.flatnonzero(np.diff(graph.indptr) <= 10 * (n + rows) ** 0.5)  # the rest are ordered last
    hubs, graph = n + rows - len(ordinary), graph[ordinary][:, ordinary]
    if not len(ordinary):
        return dense
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = (place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1]) + hubs).astype(float)
    # Eliminating the rows first leaves a dense matrix of side n at worst, and the other way round.
    return min(float(widths @ widths), min(n, rows) ** 3 / 3 + float(graph.nnz))
