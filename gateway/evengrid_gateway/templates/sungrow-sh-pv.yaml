title: The PV of a Sungrow SH inverter
sources:
  - https://github.com/evcc-io/evcc/blob/HEAD/templates/definition/meter/sungrow-hybrid.yaml
  - https://github.com/mkaiser/Sungrow-SHx-Inverter-Modbus-Home-Assistant/blob/HEAD/modbus_sungrow.yaml
note: >-
  This template has not run on hardware.
  It reads the DC power, and does not limit it.
word_order: low-first
p_kw: {address: 5016, type: uint32, table: input, unit: W}
