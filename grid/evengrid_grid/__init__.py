"""Grid files, the network and the state that they lead to, the limits that judge those, and the solvers.

Nothing is imported here, because agents use `minimax` and `newton`, and must not pay for pydantic or numpy.
"""
