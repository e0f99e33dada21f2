"""Semismooth Newton methods for convex problems."""
