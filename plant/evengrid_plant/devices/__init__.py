"""How what feeds or draws on a bus behaves over time. `evengrid_grid.devices` has each kind's rules."""
