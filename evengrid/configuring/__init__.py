"""From a grid and a run's settings to the configuration of each process."""
