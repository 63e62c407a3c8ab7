"""The newton law: the AC optimum from neighbours' messages. `evengrid_grid.newton` has the mathematics."""
