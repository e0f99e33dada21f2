"""Projections of images and volumes, in fused passes over buffers that are reused."""
