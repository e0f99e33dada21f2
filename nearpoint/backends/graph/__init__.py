"""Dykstra's method on a graph: nodes, the shards that hold them, and how shards are reached."""
