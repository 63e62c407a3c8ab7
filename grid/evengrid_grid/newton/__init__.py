"""The newton law's AC optimal power flow: its problem, one bus's arithmetic, and a central solver.

The problem
-----------
Minimise, in this order: overload above 1; voltage outside its band; loading above the limit; cost. Each
line and each bus has soft constraints of its own, whose penalties (`problem.Weights`) keep that order.

Two rules act on the prices alone, and make the KKT matrix unsymmetric. Losses count like curtailment and do
not decide which of equal devices yields (`LineBlock._add_losses`). Under equal sharing, the place along a
feeder does not either (`sharing`).

The grid obeys the branch-flow equations. For a bus that sends (P, Q) up its line, with v its squared
voltage and l = (P^2 + Q^2) / v the squared current,

    the parent receives   (P - r l, Q - x l),
    the parent's v is     turns (v - 2 (r P + x Q) + (r^2 + x^2) l).

The method
----------
A primal-dual interior-point method. Every inequality gets a logarithmic barrier with parameter mu, and
Newton's method on the KKT conditions follows the central path as mu falls (`barrier`).

The KKT matrix (`kkt`) has the shape of the tree. A subtree is coupled to the rest of the grid by only four
unknowns, at the bus where they meet: the prices of P and Q (the multipliers of its power balance), v, and
the level J that minimax lowers. So its Schur complement is a 4x4 matrix with a right-hand side.
That has a second column, the coefficient of mu, so that the root can choose mu after hearing from everyone.

- Inward, a bus adds up the KKT blocks of its devices (`device_block`) and its line (`line_block`) and its
  children's Schur complements. It eliminates its own unknowns, and sends its parent the result (`schur`).
- The root (`root_block`), which holds the voltage, chooses mu and solves for the step in J.
- Outward, each bus gets the steps of its parent's four unknowns, back-substitutes, and takes its step.
- At the solution, the multipliers tell which limits bind and why each device has moved (`multipliers`).

Every unknown of a line is a change from what its meter showed, so no load need be known.

Three phases
------------
On an unbalanced site each phase of a line is such a line, with the positive-sequence impedance, and a device
sees its phases' prices in equal parts. Two further blocks join the phases: the mutual impedance, which the
neutral's current meets (`mutual_block`), and the limits on several phases together (`combined_block`). A
transformer's winding mixes the coupling unknowns (`coupling`), which are now ten. Meters give no angles, so
each bus takes its phases as 120 degrees apart, and the next solve corrects what that misses.

Agents run the blocks on floats (`three_phase_line`). `solver` runs the same blocks on arrays of all buses at
once (`stacking`), with one sparse factorisation (`kkt_system`), or by phase with dense ones (`dense_system`).
`batch` does so for many time steps at once. Only those five modules may load numpy.
"""
