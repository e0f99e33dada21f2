"""The bridge from CVXPY. Importing it adds `problem.solve(method="nearpoint")` to CVXPY's problems."""

from nearpoint.core.extras import require

require("cvxpy", "cvxpy")

from nearpoint.cvxpy._solve import solve  # noqa: E402

__all__ = ["solve"]
