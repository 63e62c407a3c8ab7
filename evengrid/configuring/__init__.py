"""From a grid and a run's settings to what each process is told."""
