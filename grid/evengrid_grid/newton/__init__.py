"""One bus's arithmetic in the newton law. Agents and `solve` both run it, so it does without numpy.

The problem
-----------
Minimise, in this order: overload above 1; voltage outside its band; loading above the limit; cost. Each
line and each bus has a slack of its own, and `weights` prices the slacks so that the order holds.

The grid obeys the branch-flow equations. For a bus that sends (P, Q) up its line, with v its squared
voltage and l = (P^2 + Q^2) / v the squared current,

    the parent receives   (P - r l, Q - x l),
    the parent's v is     turns (v - 2 (r P + x Q) + (r^2 + x^2) l).

The method
----------
A primal-dual interior-point method. Every bound gets a logarithmic barrier of strength mu (`barrier`),
and Newton's method follows the optimum as mu falls (`course`).

A Newton step's linear system is a tree. All that a subtree and the rest of the grid share is four numbers
at the bus where they meet: the price of P, the price of Q, the step in v, and the step in the level J that
minimax lowers. So a subtree's whole `Answer` is a symmetric 4x4 matrix and a right-hand side. That has a
second column, the coefficient of mu, so that the root can choose mu after it has heard from everyone.

- Inward, the answers of a bus's devices (`device_block`) and children add up. The bus eliminates its own
  line's unknowns (`line_block`), and gives its parent the answer that remains.
- The root (`root_block`), which holds the voltage, chooses mu and solves for its four numbers.
- Outward, each bus gets its parent's four numbers, works out its own, and takes its step (`elimination`).

Every unknown of a line is a change from what its meter showed, so no load need be known.

The formulas use nothing but arithmetic. An agent gives them floats, and `solve` arrays of all buses at once.
"""
