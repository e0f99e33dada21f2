"""Convex functions with their proxes, and the pieces of a compiled problem: arrays in, arrays out."""
