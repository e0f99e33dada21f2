"""Functions with prox maps, and the pieces that a compiled problem is made of."""
