"""The paper's minimax flow problem (Problem 6.3): one bus's arithmetic, and two central solvers.

Choose the suppliers' set-points, within their limits, for the lowest worst loading J of the controllable
lines. The frequency offset w must stay in the grid's band. Among equals, the least redispatch wins.

The exact method searches over J and w with cutting planes (`level_search`). Each trial is one sweep of the
tree (`bus_sweep`), in which every subtree sends its parent a few numbers (`subtree`). Agents run those three
modules, so they load neither pydantic nor numpy. `solver` runs the same sweeps without messages, and
`linear_program` checks them with HiGHS.

The sweep
---------
At a trial (J, w), a bus can inject anything in [min - load - w droop, max - load - w droop].

- Inward, it adds its children's intervals to its own, which gives [L, H], and clips that to +-J capacity if
  its line is controllable. A line needs L <= J capacity and H >= -J capacity, and the root L <= 0 <= H. With
  the slopes of L and H, each of these is a cut J >= a + b w. Only the most demanding travels on.
- The root takes the least J that its cuts allow for any w in the band, until a trial violates none.
- Outward, a bus splits the difference between its assigned and its preferred export over itself and its
  children, by their room in that direction. An external grid's leeway is used first.
- If J is above 1, the lines of the deciding cut are pinned, w stays, and the next level is sought among the
  rest. A line through which the suppliers' limits alone force an overload is held at that flow.

Set-points move only when all levels are found. Held lines cost no sweeps, and every other level about two.
So a limit far below what a large grid can keep delays all relief by hundreds of sweeps.

Why it is exact
---------------
The intervals are right. By induction, the exports that a subtree can manage are a sum of intervals,
intersected with what its line allows. So (J, w) is feasible just if none is empty and the root's holds 0.

Every cut is valid. L is built from affine functions by sums and maxima, and H by sums and minima. Fixing the
branch of each clip gives an affine function that is nowhere above L, or nowhere below H. A condition on that
function is weaker than the true one, so every feasible (J, w) obeys it.

The search ends at the optimum. Each trial minimises J over valid cuts, so it is a lower bound. An infeasible
one yields a new cut, of which there are finitely many, and a feasible lower bound is the optimum.

Pinning is sound. A tight cut says that an area's suppliers at their limits, with its boundary lines at
J capacity, just meet its load. So those lines carry exactly that in every optimal dispatch.

Holding is sound, since no dispatch loads a held line less. It turns free once J capacity passes its flow,
which bends the cuts the other way. So the search keeps a bracket, halves it where a cut asks too much, and
ends on a feasible trial with a tight cut.

The redispatch is least. By induction, a subtree's least redispatch for an export x is a constant plus the
distance from x to its preferred export, widened by its leeway. Sums and clips keep that form, and any split
that uses all leeway first and moves all parts the same way attains it. The root's constant is convex and
piecewise linear in w, so under a limit the same cutting planes minimise it.
"""
