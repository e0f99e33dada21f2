"""Jobs with whole numbers. Each makes its data, and returns a function from a modeling module to its model."""

import numpy as np

JOBS = {}


def job(peer):
    def noted(make):
        JOBS[make.__name__] = make, peer
        return make

    return noted


def market(rng, n, factors=4):
    """Loadings, each asset's own risk, and the weights of an index."""
    loadings = 0.08 * rng.standard_normal((factors, n)) + 0.15 * (np.arange(factors) == 0)[:, None]
    return loadings, rng.uniform(0.1, 0.35, n), rng.dirichlet(np.full(n, 2.0))


def table(rng, n):
    """Cells, and margins that whole numbers near them can meet."""
    cells = rng.lognormal(2, 1.5, (n, n))
    rows, columns = np.round(cells.sum(axis=1)), np.round(cells.sum(axis=0))
    excess = columns.sum() - rows.sum()
    columns[: int(abs(excess))] -= np.sign(excess)
    return cells, rows, columns


@job("SCIP")
def published_table(rng):
    cells, rows, columns = table(rng, 15)

    def state(m):
        X = m.Variable(cells.shape, integer=True)
        return m.sum_squares(X - cells), [m.sum(X, axis=1) == rows, m.sum(X, axis=0) == columns, X >= 0]

    return state


@job("HIGHS")
def three_way_table(rng):
    cells = rng.lognormal(1, 1, (6, 6, 6))
    eye, ones = np.eye(6), np.ones((1, 6))
    sums = np.vstack(
        [
            np.kron(np.kron(*three[:2]), three[2])
            for three in ((ones, eye, eye), (eye, ones, eye), (eye, eye, ones))
        ]
    )
    margins = sums @ cells.ravel()

    def state(m):
        x = m.Variable(cells.size, integer=True)
        return m.norm1(x - cells.ravel()), [sums @ x >= np.floor(margins), sums @ x <= np.ceil(margins)]

    return state


@job("HIGHS")
def depots(rng):
    sites, shops = rng.random((20, 2)), rng.random((50, 2))
    distances, demand = np.linalg.norm(sites[:, None] - shops, axis=2), rng.uniform(5, 35, 50)
    capacity, rent = rng.uniform(80, 250, 20), rng.uniform(40, 120, 20)

    def state(m):
        flow, is_open = m.Variable((20, 50), nonneg=True), m.Variable(20, boolean=True)
        rules = [m.sum(flow, axis=0) == demand, m.sum(flow, axis=1) <= m.multiply(capacity, is_open)]
        return m.sum(m.multiply(distances, flow)) + rent @ is_open, rules

    return state


@job("HIGHS")
def batches(rng):
    demand, setup = rng.integers(0, 60, (4, 16)), rng.uniform(80, 300, 4)

    def state(m):
        made, runs = m.Variable((4, 16), nonneg=True), m.Variable((4, 16), boolean=True)
        stock = m.cumsum(made - demand, axis=1)
        rules = [stock >= 0, made <= 1000 * runs, m.sum(made, axis=0) <= 260]
        return m.sum(stock) + m.sum(setup @ runs), rules

    return state


@job("HIGHS")
def projects(rng):
    needs = rng.integers(1, 100, (4, 40))
    worth = needs.mean(axis=0) + rng.uniform(0, 50, 40)

    def state(m):
        taken = m.Variable(40, boolean=True)
        return -worth @ taken, [needs @ taken <= needs.sum(axis=1) // 3]

    return state


@job("HIGHS")
def sensors(rng):
    sees, price = rng.random((200, 150)) < 0.05, rng.uniform(1, 10, 150)
    sees[np.arange(200), rng.integers(0, 150, 200)] = True

    def state(m):
        placed = m.Variable(150, boolean=True)
        return price @ placed, [sees.astype(float) @ placed >= 1]

    return state


@job("HIGHS")
def few_names(rng):
    loadings, own, index = market(rng, 20)
    returns = rng.standard_normal((40, 4)) @ loadings + own * rng.standard_normal((40, 20))

    def state(m):
        w, held = m.Variable(20, nonneg=True), m.Variable(20, boolean=True)
        return m.norm1(returns @ (w - index)), [m.sum(w) == 1, w <= held, m.sum(held) <= 4]

    return state


@job("HIGHS")
def boilers(rng):
    most, price = rng.uniform(20, 120, 8), rng.uniform(25, 70, 8)
    load = most.sum() * (0.45 + 0.3 * np.sin(np.arange(36) / 4) + 0.04 * rng.standard_normal(36))

    def state(m):
        heat, lit = m.Variable((36, 8)), m.Variable((36, 8), boolean=True)
        rules = [heat <= lit @ np.diag(most), heat >= lit @ np.diag(most / 3), m.sum(heat, axis=1) == load]
        return m.sum(heat @ price) + 400 * m.sum(lit) + 900 * m.sum(m.abs(lit[1:] - lit[:-1])), rules

    return state


@job("SCIP")
def lots(rng):
    (loadings, own, index), price = market(rng, 25), rng.uniform(500, 4000, 25)
    covariance = loadings.T @ loadings + np.diag(own**2)

    def state(m):
        count = m.Variable(25, integer=True)
        w = m.multiply(price / 1e5, count)
        return 1e4 * m.quad_form(w - index, covariance), [
            count >= 0,
            price @ count <= 1e5,
            price @ count >= 0.99e5,
        ]

    return state


@job("SCIP")
def least_holdings(rng):
    loadings, own, index = market(rng, 24)

    def state(m):
        w, held = m.Variable(24), m.Variable(24, boolean=True)
        risk = m.sum_squares(loadings @ (w - index)) + m.sum_squares(m.multiply(own, w - index))
        return 1e4 * risk, [m.sum(w) == 1, w >= 0.06 * held, w <= 0.2 * held]

    return state


@job("SCIP")
def risk_cap(rng):
    (loadings, own, _), gain = market(rng, 24), rng.uniform(2, 10, 24)
    root = np.vstack([loadings, np.diag(own)])

    def state(m):
        w, held = m.Variable(24, nonneg=True), m.Variable(24, boolean=True)
        return -gain @ w, [m.sum(w) <= 1, w <= 0.4 * held, m.sum(held) <= 5, m.norm(root @ w) <= 0.13]

    return state


@job("SCIP")
def symbols(rng):
    channel = rng.standard_normal((20, 16))
    heard = channel @ rng.integers(-2, 3, 16) + 1.2 * rng.standard_normal(20)

    def state(m):
        sent = m.Variable(16, integer=True)
        return m.sum_squares(channel @ sent - heard), [sent >= -2, sent <= 2]

    return state


@job("SCIP")
def jumps(rng):
    seen = np.repeat(rng.normal(0, 2, 4), 6) + 0.5 * rng.standard_normal(24)

    def state(m):
        level, breaks = m.Variable(24), m.Variable(23, boolean=True)
        return m.sum_squares(level - seen), [m.abs(level[1:] - level[:-1]) <= 12 * breaks, m.sum(breaks) <= 3]

    return state
