"""The control laws, one module or folder each. `evengrid_grid.controllers` registers them."""
