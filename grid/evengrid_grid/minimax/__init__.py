"""The paper's minimax flow problem (Problem 6.3): one bus's arithmetic, and two central solvers.

Choose the suppliers' set-points, within their limits, for the lowest worst loading J of the controllable
lines. The frequency offset w must stay in the grid's band. Among equals, the least redispatch wins.

The exact method searches over J and w with cutting planes (`level_search`). Each trial is one sweep of the
tree (`bus_sweep`), in which every subtree sends its parent a few numbers (`subtree`). Agents run those three
modules, so they load neither pydantic nor numpy. `solver` runs the same sweeps without messages, and
`linear_program` checks them with HiGHS. docs/exact.md has the proof.
"""
