"""Projections in the geometry of an entropy."""
