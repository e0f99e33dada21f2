"""Variables, expressions, functions and constraints. This layer knows no method."""

from nearpoint.model import expression  # noqa: F401  (first, for it imports the rest in the right order)
