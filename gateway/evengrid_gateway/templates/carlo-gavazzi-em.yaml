title: Carlo Gavazzi EM330, EM340, ET330, ET340 or EM24 Ethernet
sources:
  - https://github.com/volkszaehler/mbmd/blob/HEAD/meters/rs485/carlogavazzi-ex3x0.go
  - https://github.com/nmakel/sdm_modbus/blob/HEAD/src/sdm_modbus/carlogavazzi.py
  - https://github.com/OpenEMS/openems/tree/HEAD/io.openems.edge.meter.carlo.gavazzi.em300
  - https://github.com/victronenergy/dbus-modbus-client/blob/HEAD/carlo_gavazzi.py
note: >-
  This template has not run on hardware.
  Set the meter to measure both directions.
word_order: low-first
join_reads: true
p_kw: {address: 0x28, type: int32, table: input, unit: W, scale: 0.1}
q_kvar: {address: 0x2C, type: int32, table: input, scale: 0.0001}
voltage_v:
  - {address: 0, type: int32, table: input, scale: 0.1}
  - {address: 2, type: int32, table: input, scale: 0.1}
  - {address: 4, type: int32, table: input, scale: 0.1}
current_a:
  - {address: 12, type: int32, table: input, scale: 0.001}
  - {address: 14, type: int32, table: input, scale: 0.001}
  - {address: 16, type: int32, table: input, scale: 0.001}
phase_kw:
  - {address: 18, type: int32, table: input, scale: 0.0001}
  - {address: 20, type: int32, table: input, scale: 0.0001}
  - {address: 22, type: int32, table: input, scale: 0.0001}
phase_kvar:
  - {address: 30, type: int32, table: input, scale: 0.0001}
  - {address: 32, type: int32, table: input, scale: 0.0001}
  - {address: 34, type: int32, table: input, scale: 0.0001}
