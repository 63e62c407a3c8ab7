title: KEBA KeContact P30
sources:
  - https://github.com/evcc-io/evcc/blob/HEAD/charger/keba-modbus.go
  - https://github.com/OpenEMS/openems/tree/HEAD/io.openems.edge.evse.chargepoint.keba
  - https://github.com/GernotAlthammer/KEBA-Modbus-TCP
note: >-
  This template has not run on hardware.
  It leaves the station's failsafe as it is.
unit: 255
write_function: 6
write_every_s: 5
p_kw: {address: 1020, type: uint32, unit: W, scale: 0.001}
limit_kw: {address: 5004, type: uint16, unit: A, scale: 0.001, least: 6, write_only: true}
