"""The exact law: the optimum of the paper's model, solved in rounds of sweeps."""
