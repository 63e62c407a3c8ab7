title: The battery of a Sungrow SH inverter
sources:
  - https://github.com/openWB/core/blob/HEAD/packages/modules/devices/sungrow/sungrow_sh/bat.py
  - https://github.com/mkaiser/Sungrow-SHx-Inverter-Modbus-Home-Assistant/blob/HEAD/modbus_sungrow.yaml
  - https://github.com/evcc-io/evcc/blob/HEAD/templates/definition/meter/sungrow-hybrid.yaml
note: >-
  This template has not run on hardware.
  Older firmware lacks register 5213.
word_order: low-first
write_function: 6
p_kw: {address: 5213, type: int32, table: input, unit: W}
soc: {address: 13022, type: uint16, table: input, scale: 0.001}
modes: {address: 13049, value: 2, released: 0}
direction: {address: 13050, charge: 0xAA, discharge: 0xBB, idle: 0xCC}
charge_kw: {address: 13051, type: uint16, unit: W}
discharge_kw: {address: 13051, type: uint16, unit: W}
