"""The AC plant behind Modbus registers, to rehearse with. Only `server` has sockets, all on loopback."""
