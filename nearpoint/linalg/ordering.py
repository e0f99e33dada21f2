"""Orders of elimination for the graph of a KKT matrix.

A library's search takes as long as ten factorisations. On chains, stages and bands, with or without a few dense rows, a
breadth-first order is as good and costs a tenth of that. So it goes first, and is kept unless its exact count is high.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray
from nearpoint.core.jit import lean_kernel
from nearpoint.core.limits import stoppable
from nearpoint.linalg.fill import HUB as DENSE
from nearpoint.linalg.fill import ORDERING, Tree, elimination_tree

HUB, LEAST_HUB = 10, 30  # a node with so many times the median degree, and at least this one, goes last
SLOW_HUB = 3  # times √size neighbours, which would slow minimum degree
ENTRY_WORK = 10  # multiplications that an entry of the factor costs by itself
LONG, LONG_SPEED = 24, 4  # past this many entries, a column is in a supernode and is so much quicker
CALL_WORK = 2e6  # and that the call of a library's ordering does
SEARCHES = 2  # times its own cost that a better order must be able to save
LEAST_WORK = 25  # for each link, which even the best order leaves
BETTER = 1.8  # by which another order must win, since the runs of a band are quicker than scattered entries
MOST_SEARCHED = 1250  # work for each node, past which minimum degree may take seconds that no limit can stop
MESH = 1 / 4  # the most links that end at nodes of a high degree, in a graph that counts as a mesh
HUB_MARK = 3  # above those of the two sweeps


class Graph(NamedTuple):
    """Each node's neighbours, and the numbers of the edges that lead to them."""

    pointers: Array
    neighbours: Array
    edges: Array


class Order(NamedTuple):
    nodes: Array  # as they are eliminated
    tree: Tree
    work: float  # of a factorisation, in multiplications on short columns


def graph_of(size: int, left: Array, right: Array) -> Graph:
    graph = Graph(np.zeros(size + 2, np.intp), *np.empty((2, 2 * len(left)), np.intp))
    _link(left, right, *graph)
    return graph._replace(pointers=graph.pointers[:-1])


@lean_kernel
def _link(left: Array, right: Array, pointers: Array, neighbours: Array, edges: Array) -> None:
    for k in range(len(left)):
        pointers[left[k] + 2] += 1
        pointers[right[k] + 2] += 1
    for node in range(2, len(pointers)):
        pointers[node] += pointers[node - 1]
    for k in range(len(left)):
        for node, other in ((left[k], right[k]), (right[k], left[k])):
            neighbours[pointers[node + 1]], edges[pointers[node + 1]] = other, k
            pointers[node + 1] += 1


def order_of(graph: Graph, most_work: float, uses: float) -> Order | None:
    """For a bipartite graph whose columns come before its rows. None if no order is found within `most_work`.

    The search goes on while it could save `uses` factorisations more than it costs. On a mesh, minimum degree is
    as quick as COLAMD and no worse.
    """
    degrees, best = np.diff(graph.pointers), None
    is_hub = degrees > LEAST_HUB
    is_mesh = degrees @ is_hub <= MESH * len(graph.neighbours)
    if is_hub.any():
        is_hub &= degrees > HUB * np.median(degrees)
    search = SEARCHES * (ORDERING * (len(graph.neighbours) + len(degrees)) + CALL_WORK)
    for ordered in (_breadth_first, _side_by_side, _minimum_degree):
        if ordered is _side_by_side and best is not None and is_mesh:
            continue
        if ordered is _minimum_degree and (
            best is None or (best.work > MOST_SEARCHED * len(degrees) and not is_mesh)
        ):
            break
        nodes, most = ordered(graph, is_hub), most_work if best is None else best.work / BETTER
        tree = elimination_tree(graph.pointers, graph.neighbours, nodes, LONG_SPEED * most)
        if tree is not None and (work := _work(tree.counts)) <= most:
            best = Order(nodes, tree, work)
        if best is not None and uses * (best.work - LEAST_WORK * len(graph.neighbours)) <= search:
            break
    return best


def _work(counts: Array) -> float:
    return float(counts @ (np.minimum(counts, counts / LONG_SPEED + LONG) / 2 + ENTRY_WORK))


def _breadth_first(graph: Graph, is_hub: Array) -> Array:
    """The columns in the reverse order of Cuthill and McKee, and each row just before its first column."""
    nodes, queue = np.empty((2, len(is_hub)), np.intp)
    _search(graph.pointers, graph.neighbours, np.where(is_hub, HUB_MARK, 0), queue, nodes)
    return nodes


@lean_kernel
def _search(pointers: Array, neighbours: Array, marks: Array, queue: Array, nodes: Array) -> None:
    first = end = count = 0
    for root in range(len(marks)):
        for sweep in range(1, 3 if marks[root] == 0 else 1):  # the second starts where the first has ended
            queue[first], head, end = root if sweep == 1 else queue[end - 1], first, first + 1
            marks[queue[first]] = sweep
            while head < end:
                for p in range(pointers[queue[head]], pointers[queue[head] + 1]):
                    if marks[neighbours[p]] < sweep:
                        queue[end], marks[neighbours[p]], end = neighbours[p], sweep, end + 1
                head += 1
        first = end
    for place in range(end - 1, -1, -1):
        node = queue[place]
        for p in range(pointers[node], pointers[node + 1]):
            if neighbours[p] > node and marks[neighbours[p]] == 2:
                nodes[count], marks[neighbours[p]], count = neighbours[p], 0, count + 1
        if marks[node] == 2:
            nodes[count], marks[node], count = node, 0, count + 1
    for node in range(len(marks)):
        if marks[node] == HUB_MARK:
            nodes[count], count = node, count + 1


def _side_by_side(graph: Graph, is_hub: Array) -> Array:
    size, (pointers, neighbours, _) = len(is_hub), graph
    n = int(neighbours[pointers[-1] // 2 :].max(initial=0)) + 1  # the second half of the links are the rows'
    first = pointers[n]
    links = np.ones(len(neighbours) - first), neighbours[first:], pointers[n:] - first
    return by_sides(sp.csr_array(links, shape=(size - n, n)), np.diff(pointers))


def by_sides(pattern: SparseArray, degrees: Array) -> Array:
    """The columns and rows: first the side whose elimination joins fewer, then the other, then the hubs."""
    (m, n), ordinary = pattern.shape, degrees <= DENSE * len(degrees) ** 0.5
    columns, rows = np.flatnonzero(ordinary[:n]), np.flatnonzero(ordinary[n:])
    core = pattern if len(rows) + len(columns) == m + n else pattern[rows][:, columns]
    by_row, by_column = np.diff(core.indptr).astype(float), np.bincount(core.indices).astype(float)
    cost = ORDERING * (core.nnz + m + n) + max(by_row @ by_row, by_column @ by_column)
    if by_row @ by_row <= by_column @ by_column:
        first, second = n + rows, columns[stoppable(cost, _colamd, core)]
    else:
        first, second = columns, n + rows[stoppable(cost, _colamd, core.T)]
    return np.concatenate([first, second, np.flatnonzero(~ordinary)])


def _colamd(pattern: SparseArray) -> Array:
    """COLAMD's order for patternᵀ pattern. SciPy offers it only within a factorisation, which here drops all."""
    from scipy.sparse.linalg import spilu

    m, n = pattern.shape
    if not pattern.nnz:
        return np.arange(n)
    square = sp.block_array([[sp.eye_array(n), None], [1e-9 * pattern, sp.eye_array(m)]], format="csc")
    factors = spilu(square, 0.5, 1, permc_spec="COLAMD", diag_pivot_thresh=0.0, panel_size=1, relax=1)
    return np.argsort(factors.perm_c[:n])


def _minimum_degree(graph: Graph, is_hub: Array) -> Array:
    """SciPy offers it only within a factorisation, which here drops all. Only the largest hubs go last."""
    from scipy.sparse.linalg import spilu

    degrees, size = np.diff(graph.pointers), len(is_hub)
    is_hub = is_hub & (degrees > SLOW_HUB * size**0.5)
    kept = np.flatnonzero(~is_hub)
    links = sp.csc_array(
        (np.ones(len(graph.neighbours)), graph.neighbours, graph.pointers), shape=(size, size)
    )
    matrix = (links[kept][:, kept] if is_hub.any() else links) + size * sp.eye_array(len(kept), format="csc")
    options = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
    steps = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c
    return np.concatenate([kept[np.argsort(steps)], np.flatnonzero(is_hub)])
