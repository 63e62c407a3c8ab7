title: Sungrow SG inverter
sources:
  - https://github.com/evcc-io/evcc/blob/HEAD/templates/definition/meter/sungrow-inverter.yaml
  - https://github.com/Artic0din/sungrow-sg5-price-curtailment
  - https://github.com/bohdan-s/SunGather/blob/HEAD/SunGather/registers-sungrow.yaml
note: >-
  This template has not run on hardware.
word_order: low-first
write_function: 6
p_kw: {address: 5030, type: uint32, table: input, unit: W}
# While the switch is off, the inverter discards a limit. So it is a mode, which is written first.
modes: {address: 5006, value: 0xAA}
limit_kw: {address: 5007, type: uint16, unit: percent, scale: 0.1}
