"""The gateway, which connects the agents to real devices in place of the simulated plant.

Three seams keep a make or a protocol apart from the control:

- A **point map** (`point_map`) says where a device or a line's meter is read and written. It is made of the
  `sunspec`, `modbus`, `mqtt` and `ocpp` `entries` in the site's file, which may name `templates`.
- A **driver** (`driver`) polls one device or meter and checks its readings. It speaks through a protocol
  adapter for each entry: `sunspec.adapter`, `ocpp.adapter`, or the register and topic adapters in
  `adapters`. Those on Modbus use any `modbus.port.ModbusPort`, of which `modbus.connection` has one.
- A **control point** (`control_points`) is one thing that can be set on a device, such as its power limit,
  with its enable flag, revert timer and fallback value. Each adapter describes its device in these terms.

Readings go up:       adapter -> driver -> `device` -> `estimation` -> `bus` -> the agent's meter message
Set-points go down:   `bus` -> `device` -> `commands` (limits) -> `writer` (timing) -> adapter

The `guard` checks the readings against the file and against each move, and holds the devices at their
fallback while they disagree.

So a new protocol needs a class in `entries`, an adapter, and a case in `driver.adapter_for`.

`core.Gateway` runs one cycle of all this without I/O, and `shell` gives it sockets and a clock. `monitor`
joins the gateways' reports for operators, and `emulator` serves a simulated site as Modbus devices
and OCPP chargers.
"""
