"""pandapower nets, from their JSON or from the object."""
