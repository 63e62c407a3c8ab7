"""The simulated plant behind Modbus registers, to rehearse with. Only `server` has sockets, on loopback."""
