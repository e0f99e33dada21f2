"""Numerical routines on plain arrays, each written once."""
