"""Methods that hand a whole polyhedron to a QP solver."""
