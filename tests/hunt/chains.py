"""Random chains of linear operations over every type of matrix, against the maps written out by NumPy."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import nearpoint as nr
from hunt.judge import NEWTON, SWEEPS, Case, Hand, Rule, Untrusted, clarabel, pick, some_method, wobble, worst

FORMATS = [
    f"{layout}_{kind}"
    for layout in ("csr", "csc", "coo", "dia", "lil", "bsr")
    for kind in ("array", "matrix")
]
STORES = ("dense", "fortran", "strided", "integer", "parameter", "unsorted", "duplicates", "operator")


class Chain(NamedTuple):
    """An expression, and NumPy's values for it at the origin and at each unit vector of the unknowns."""

    text: str
    expression: Any
    values: list

    def then(self, name, ours, numpys=None):
        values = [np.asarray((numpys or ours)(value)) for value in self.values]
        return Chain(f"{self.text}.{name}", ours(self.expression), values)

    def written_out(self):
        origin, *rest = (value.ravel() for value in self.values)
        return np.array(rest).T - origin[:, None], origin


class Maker:
    def __init__(self, rng, roots):
        self.rng, self.pool, self.earlier = rng, list(roots), {}
        self.most = max(40, 3 * len(roots[0].values))

    def data(self, shape, stores=("dense", "dense", "integer", "parameter")):
        """A store's name, an array, and that array as the user holds it."""
        rng, store = self.rng, pick(self.rng, *stores)
        a = rng.integers(1, 4, shape) * rng.choice([-1, 1], shape) * np.ones(shape)
        a = a if store == "integer" else a * rng.uniform(0.3, 0.7, shape)
        if store == "parameter":
            parameter = nr.Parameter(shape, value=a)
            self.earlier[parameter] = rng.normal(size=shape) * (rng.random(shape) < pick(rng, 0.5, 1))
            return store, a, parameter
        if store in ("dense", "fortran", "integer"):
            return (
                store,
                a,
                np.array(a, np.int8 if store == "integer" else float, order="CF"[store == "fortran"]),
            )
        if store == "strided":
            return store, a, np.repeat(a[::-1], 2, axis=1)[::-1, ::2]
        a = a * (rng.random(shape) < (0.6 if a.size < 400 else 0.1))
        if store == "operator":
            return store, a, LinearOperator(shape, matvec=a.__matmul__, rmatvec=a.T.__matmul__, dtype=float)
        if store in FORMATS:
            with warnings.catch_warnings(action="ignore", category=sp.SparseEfficiencyWarning):
                return store, a, getattr(sp, store)(a)
        times = 2 if store == "duplicates" else 1
        columns = [rng.permutation(np.repeat(np.flatnonzero(row), times)) for row in a]
        entries = np.concatenate([row[own] / times for row, own in zip(a, columns)])
        starts = np.cumsum([0, *map(len, columns)])
        return store, a, sp.csr_array((entries, np.concatenate(columns), starts), shape)

    def matrix(self, shape):
        return self.data(shape, pick(self.rng, STORES, STORES, FORMATS))

    def step(self, chain):
        rng, shape = self.rng, chain.values[0].shape
        size, axis = int(np.prod(shape)), int(rng.integers(len(shape)))
        length, rows = shape[axis], int(rng.integers(2, max(7, shape[0])))

        def both(name, *args, **options):
            ours, numpys = getattr(nr, name), getattr(np, name)
            label = f"{name}({', '.join(map(str, [*args, *options.values()]))})"
            return chain.then(
                label, lambda e: ours(e, *args, **options), lambda u: numpys(u, *args, **options)
            )

        def using(name, datum, ours, numpys=None):
            store, plain, held = datum
            return chain.then(
                f"{name}({store})", lambda e: ours(held, e), lambda u: (numpys or ours)(plain, u)
            )

        def joined(name, ours, numpys, other):
            values = [numpys([u, v]) for u, v in zip(chain.values, other.values)]
            return Chain(
                f"{name}({chain.text}, {other.text})", ours([chain.expression, other.expression]), values
            )

        def index():
            keys = {
                "repeats": rng.integers(-length, length, length + 1),
                "permutation": rng.permutation(length),
                "mask": (rng.random(length) < 0.6) | (np.arange(length) == 0),
                "reversed": slice(None, None, -1),
                "every other": slice(None, None, 2),
                "tail": slice(length // 2, None),
            }
            name = pick(rng, *keys)
            key = (slice(None),) * axis + (keys[name],)
            if len(shape) == 2 and rng.random() < 0.25:
                name, key = "pairs", tuple(rng.integers(side, size=rows) for side in shape)
            return chain.then(f"index({name})", lambda e: e[key])

        def stack():
            name = pick(rng, "hstack", "vstack")
            fitting = [other for other in self.pool if other.values[0].shape == shape]
            other = pick(rng, chain.then("neg", lambda e: -e), *fitting)
            return joined(name, getattr(nr, name), getattr(np, name), other)

        def add():
            other = pick(rng, *self.pool).then("vec", nr.vec, np.ravel)
            key = rng.integers(other.values[0].size, size=pick(rng, shape, shape[-1:]))
            other = other.then("take", lambda e: 0.7 * e[key])
            return joined("add", lambda pair: pair[0] + pair[1], lambda pair: pair[0] + pair[1], other)

        def convolve():
            mode, kernel = (
                pick(rng, "full", "same", "valid"),
                tuple(min(side, pick(rng, 2, 3)) for side in shape),
            )
            ours, numpys = (
                (lambda k, e: nr.convolve(k, e, mode)),
                (lambda k, u: scipy.signal.convolve(u, k, mode)),
            )
            return using(f"convolve {mode}", self.data(kernel), ours, numpys)

        def kron():
            datum = self.data((2,) * len(shape), ("dense", "parameter", *["csr_array"] * (len(shape) - 1)))
            if rng.random() < 0.5:
                return using("kron", datum, nr.kron, np.kron)
            return using("kron on the right", datum, lambda k, e: nr.kron(e, k), lambda k, u: np.kron(u, k))

        sides = [(k, size // k) for k in range(2, size) if size % k == 0]
        spread = pick(rng, shape, shape, shape[-1:], (), (shape[0], 1) if len(shape) == 2 else (2, *shape))
        steps = [
            *[lambda: using("left", self.matrix((rows, shape[0])), lambda a, e: a @ e)] * 4,
            *[lambda: using("right", self.matrix((shape[-1], rows)), lambda a, e: e @ a)] * 2,
            *[lambda: using("multiply", self.data(spread), nr.multiply, np.multiply)] * 3,
            lambda: using("divide", self.data(spread, ["dense"]), lambda a, e: e / a),
            lambda: using("subtract from", self.data(spread), lambda a, e: a - e),
            lambda: both("reshape", pick(rng, (size,), *sides), order=pick(rng, "C", "F")),
            lambda: both("cumsum", axis=pick(rng, axis, None)),
            *[index, index, stack, add, convolve, kron],
        ]
        if length > 2:
            steps.append(lambda: both("diff", pick(rng, 1, 2), axis=axis))
        if len(shape) == 2 or size < 6:
            steps.append(lambda: both("diag", pick(rng, 0, 0, 1, -1) if min(shape) > 1 else 0))
        if len(shape) == 2:
            steps += [
                *[lambda: chain.then("T", lambda e: e.T)] * 2,
                *[lambda: both(pick(rng, "sum", "mean"), axis=axis, keepdims=pick(rng, True, False))] * 2,
                lambda: using("multiply", self.data(shape, [*FORMATS, "unsorted"]), nr.multiply, np.multiply),
            ]
        return pick(rng, *steps)()

    def chain(self):
        """A chain that starts from a variable or from a part of an earlier one, and is not constant."""
        chain = pick(self.rng, *self.pool)
        for _ in range(self.rng.integers(1, 5)):
            before = dict(self.earlier)
            longer = self.step(chain)
            if longer.values[0].size <= self.most and np.abs(longer.written_out()[0]).max() > 1e-3:
                self.pool.append(chain := longer)
            else:
                self.earlier = before
        return chain


def unknowns(rng):
    """The variables, a chain for each, and for each the entries that are its unknowns."""
    shapes = [
        pick(rng, (3,), (5,), (8,), (2, 3), (4, 3), (3, 3), (4, 4)) for _ in range(pick(rng, 1, 1, 2, 3))
    ]
    shapes = [pick(rng, (120,), (15, 12))] if rng.random() < 0.02 else shapes
    symmetric = [shape == shape[:1] * 2 and rng.random() < 0.6 for shape in shapes]
    free = [
        np.triu(np.ones(shape, bool)) if own else np.ones(shape, bool)
        for shape, own in zip(shapes, symmetric)
    ]
    ends = np.cumsum([mask.sum() for mask in free])
    roots = []
    for name, mask, own, end in zip("xyz", free, symmetric, ends):
        values = np.zeros((ends[-1] + 1, *mask.shape))
        values[1:, mask] = np.eye(ends[-1])[:, end - mask.sum() : end]
        values = np.maximum(values, values.transpose(0, 2, 1)) if own else values
        variable = nr.Variable(mask.shape, name=name, symmetric=own)
        roots.append(Chain(f"{name}{list(mask.shape)}{' symmetric' * own}", variable, list(values)))
    return roots, free


def flat(L, e):
    return nr.vec(e) if L is nr else e


def term(rng, chain):
    """A name, and a term of the objective as a function of the language and the chain's expression."""
    matrix, origin = chain.written_out()
    scale = np.linalg.norm(matrix, axis=1).max()
    data = origin + scale * rng.normal(size=len(origin))
    terms = {
        "squares": lambda L, r: L.sum_squares(r) / scale**2,
        "1-norm": lambda L, r: L.sum(L.abs(r)) / scale,
        "2-norm": lambda L, r: L.norm(flat(L, r), 2) / scale,
        "huber": lambda L, r: L.sum(L.huber(r / scale, 0.5)),
        "max": lambda L, r: L.max(r) / scale,
        "linear": lambda L, r: L.sum(r) / scale,
    }
    name = pick(rng, "squares", "squares", *terms)
    return name, lambda L, e: terms[name](L, e - data.reshape(e.shape))


def rule(rng, chain, inside):
    """A name, and a constraint that holds at `inside`. For nearpoint it is stated; else it is a `Rule`."""
    matrix, origin = chain.written_out()
    lengths, at = np.linalg.norm(matrix, axis=1), matrix @ inside + origin
    scale, p = lengths.max(), pick(rng, 1, 2, 2, "inf")
    room = scale * rng.uniform(0.02, 0.4, len(at))
    radius = Hand.norm(room, p)
    name = pick(rng, "<=", "<=", ">=", "==", "==", "abs", "norm", "squares", "max", "Box", "Ball")
    singular = np.linalg.svd(matrix, compute_uv=False) / scale
    clear = np.all((singular > 1e-4) | (singular < 1e-14)) and lengths.min() > 1e-4 * scale
    if name == "==" and not (clear and np.sum(singular > 1e-4) < len(inside)):
        name = "<="  # rounding could decide the rank of these equations, or they leave nothing to find

    def made(L, e):
        centre, width = at.reshape(e.shape), room.reshape(e.shape)
        if L is nr and name == "Box":
            return e.within(nr.sets.Box(centre - width, centre + width))
        if L is nr and name == "Ball":
            return e.within(nr.sets.Ball(centre, radius, np.inf if p == "inf" else p))
        if name in ("<=", ">=", "=="):
            parts = e, name, centre + {"<=": 1, ">=": -1, "==": 0}[name] * width, scale
        elif name in ("abs", "Box"):
            parts = L.abs(e - centre), "<=", width, scale
        elif name in ("norm", "Ball"):
            parts = L.norm(flat(L, e - centre), p), "<=", radius, max(radius, scale)
        elif name == "squares":
            parts = L.sum_squares(e - centre), "<=", room @ room, max(room @ room, scale**2)
        else:
            parts = L.max(e - centre), "<=", room[0], scale
        left, relation, right, size = parts
        return Rule(*parts).stated() if L is nr else Rule(left / size, relation, right / size)

    return name + f" {p}" * (name in ("norm", "Ball")), made


def case(seed):
    rng = np.random.default_rng([4, seed])
    roots, free = unknowns(rng)
    maker, n = Maker(rng, roots), len(roots[0].values) - 1
    inside, near = rng.uniform(-0.5, 0.5, n), rng.random() < 0.75
    terms = [
        (c := maker.chain(), *term(rng, c)) for _ in range(pick(rng, 0, 0, 1) if near else pick(rng, 1, 2))
    ]
    rules = [(c := maker.chain(), *rule(rng, c, inside)) for _ in range(pick(rng, 1, 1, 2, 3))]
    text = "; ".join(f"{name} of {chain.text}" for chain, name, _ in terms + rules)
    targets = [2 * rng.normal(size=mask.shape) for mask in free]
    weights = [pick(rng, 1, 1, 3, 0.1) for _ in free]

    def model(L, w=None):
        def of(chain):
            if L is nr:
                return chain.expression
            matrix, origin = chain.written_out()
            return matrix @ w + origin

        parts = [made(L, of(chain)) for chain, _, made in terms]
        constraints = [made(L, of(chain)) for chain, _, made in rules]
        for e, target, weight in zip(map(of, roots), targets, weights):
            if near:
                parts.append(weight * L.sum_squares(e - target.reshape(e.shape)))
            else:
                box = [Rule(e, ">=", -1), Rule(e, "<=", 1)]
                constraints += [side.stated() for side in box] if L is nr else box
        return sum(parts[1:], parts[0]), constraints

    w = cp.Variable(n)
    price = clarabel(*model(cp, w))
    best, held = model(Hand, w.value)
    if (error := worst(held)) > 1e-7:
        raise Untrusted(f"the reference is violated by {error:.1e}")
    slack = price * (2 * error + 1e-9) + (
        1e-8 if near else wobble(lambda w: model(Hand, w)[0], w.value, np.full(n, 1e-9))
    )
    objective, constraints = model(nr)
    problem = nr.Problem(nr.Minimize(objective), constraints)

    def measure(result):
        points = [result[root.expression] for root in roots]
        value, held = model(Hand, np.concatenate([point[mask] for point, mask in zip(points, free)]))
        return value, worst(held + [Rule(u, "==", u.T) for u, mask in zip(points, free) if not mask.all()])

    used = {id(p) for p in problem.parameters()}
    earlier = {p: old for p, old in maker.earlier.items() if id(p) in used}
    batch = bool(earlier) and rng.random() < 0.3
    text = f"{'projection' if near else 'boxed'}{', batch' * batch}; {text}"
    method = some_method(rng, problem, 0.5, (*NEWTON, *SWEEPS, *["qp"] * 8))  # qp writes the maps out
    return Case(text, problem, measure, best, slack, method, earlier=earlier, batch=batch, solution=w.value)
