"""From a compiled form to iterates. `method.py` says what a method is, and each family has a folder.

The methods of the five papers:

- Wang and Pong's Dykstra-type method: `sweeps/dykstra.py`, with its step in `sweeps/steps.py`.
- Pang's SHQP on the dual: `sweeps/shqp.py`, `sweeps/simultaneous.py` and `sweeps/accelerated.py`.
- Pang's distributed Dykstra: `distributed/method.py`, with its step on level sets in `sweeps/cuts.py`.
- Pang's Newton-like SHQP for nonconvex sets: `nonconvex/newton_shqp.py`.
- Hu and Liu's PALM-I: `palm/method.py`.
"""
