"""Dykstra's method on a graph of nodes, in one process or on a cluster."""
