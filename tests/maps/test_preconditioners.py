import numpy as np
import scipy.sparse.linalg as spla

from nearpoint.linalg.fill import Fill
from nearpoint.maps import as_map
from nearpoint.maps.preconditioners import System


def test_a_matrix_free_map_is_written_out_once_the_diagonal_has_had_its_steps():
    n = 300
    twice = np.linalg.matrix_power(np.tri(n), 2)
    operator, normal = as_map(spla.aslinearoperator(twice), "map"), twice.T @ twice + np.eye(n)
    system = System([(operator, np.ones(n))], None, 0.0, np.ones(n), normal.diagonal())
    (first, _), *_, (last, _) = system.inverses(lambda: Fill(np.inf, np.inf))
    right = np.cos(np.arange(n))
    assert not operator.explicit and np.allclose(first(right), right / normal.diagonal())
    np.testing.assert_allclose(last(right), np.linalg.solve(normal, right), atol=1e-5)
