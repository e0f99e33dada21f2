"""Rewrites of a convex program, each with the maps that carry a candidate there and back. They know no method."""
