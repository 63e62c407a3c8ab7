"""The simulated plant: its equipment, its physics and its meters, and the process that runs them live."""
