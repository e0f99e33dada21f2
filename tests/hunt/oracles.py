"""The restated models, with each block of inequalities behind an oracle that gives some of its violated rows."""

import numpy as np

import nearpoint as nr
from hunt import restated
from hunt.judge import Rule, pick


class Hidden(Rule):
    """left ≤ right, stated as left − right in the nonpositive orthant. `size` is the most rows that it gives."""

    def stated(self):
        most = self.size

        def separate(point):
            rows = np.flatnonzero(point > 0)[:most]
            return (np.eye(len(point))[rows], 0.0) if len(rows) else None

        return (self.left - self.right).within(nr.sets.FromSeparation(separate))


class Behind(restated.Restated):
    def rows(self, a, relation, b):
        rule = super().rows(a, relation, b)
        if relation == "==":
            return rule
        left, right = (rule.left, rule.right) if relation == "<=" else (rule.right, rule.left)
        return Hidden(left, "<=", right, pick(self.rng, 1, 2, None))


def case(seed):
    rng = np.random.default_rng([11, seed])
    n, goal, kinds, fate = restated.draw(rng)
    return restated.restate(
        nr, rng, seed, (n, goal, list(dict.fromkeys(["rows", *kinds])), fate), kind=Behind
    )
