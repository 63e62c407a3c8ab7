"""What feeds or draws on a bus, one module a kind. `device` is what every kind must offer."""
