title: Eastron SDM630
sources:
  - https://github.com/volkszaehler/mbmd/blob/HEAD/meters/rs485/sdm.go
  - https://github.com/nmakel/sdm_modbus/blob/HEAD/src/sdm_modbus/sdm.py
note: >-
  This template has not run on hardware.
join_reads: true
p_kw: {address: 0x34, type: float32, table: input, unit: W}
q_kvar: {address: 0x3C, type: float32, table: input, scale: 0.001}
voltage_v:
  - {address: 0, type: float32, table: input}
  - {address: 2, type: float32, table: input}
  - {address: 4, type: float32, table: input}
current_a:
  - {address: 6, type: float32, table: input}
  - {address: 8, type: float32, table: input}
  - {address: 10, type: float32, table: input}
phase_kw:
  - {address: 12, type: float32, table: input, scale: 0.001}
  - {address: 14, type: float32, table: input, scale: 0.001}
  - {address: 16, type: float32, table: input, scale: 0.001}
phase_kvar:
  - {address: 24, type: float32, table: input, scale: 0.001}
  - {address: 26, type: float32, table: input, scale: 0.001}
  - {address: 28, type: float32, table: input, scale: 0.001}
