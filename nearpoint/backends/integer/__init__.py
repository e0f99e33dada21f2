"""Whole numbers: a reformulation, good first points, and the engines that branch."""
