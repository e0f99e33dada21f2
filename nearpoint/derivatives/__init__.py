"""Derivatives of a convex answer in the parameters, from the optimality conditions of the model as it was written."""
